//! Putting a backup's accounts in the place of those in the data folder.
//!
//! They are unpacked into a folder of their own, with a note of what is to become of the earlier
//! ones. Nothing else changes until [`IncomingAccounts::put_in_place`], which is safe to repeat.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::archive::{self, Summary};
use crate::files;
use crate::store::StoreError;
use crate::store::error::About;
use crate::store::folder::durable::{create_private_folder, remove_durably, sync_parent};
use crate::store::folder::erase::Erasure;
use crate::store::folder::messages::{MessagesFolder, SET_ASIDE};

/// What a restore does with the accounts that were in the data folder.
pub enum EarlierAccounts {
    None,
    /// The backup's accounts take their place.
    Erased,
    /// The backup has no accounts, or has flaws, so they are moved to this folder.
    SetAside(PathBuf),
}

pub struct IncomingAccounts {
    live: MessagesFolder,
    incoming: MessagesFolder,
}

impl IncomingAccounts {
    pub fn of(data_dir: &Path) -> Self {
        let live = MessagesFolder::within(data_dir);
        Self { incoming: live.incoming(), live }
    }

    /// Whether the data folder has accounts of its own.
    pub fn has_earlier(&self) -> Result<bool, StoreError> {
        Ok(files::size(&self.live.database()).about(&self.live.0)? > 0)
    }

    /// Unpacks and checks the rest of `backup`, whose path is `name`.
    pub fn unpack(&self, backup: &mut File, name: &Path) -> Result<Summary, StoreError> {
        let files = self.incoming.files();
        create_private_folder(&files).about(&files)?;
        let summary = archive::read(backup, name, Some(&self.incoming))?;
        sync_folder(&files)?;
        sync_folder(&self.incoming.0).map(|()| summary)
    }

    /// Notes what is to become of the earlier accounts. Only sound accounts may erase them.
    pub fn plan(&self, are_sound_ones_coming: bool) -> Result<EarlierAccounts, StoreError> {
        let has_earlier = self.has_earlier()?;
        if !has_earlier && !self.is_there()? {
            return Ok(EarlierAccounts::None);
        }
        create_private_folder(&self.incoming.0).about(&self.incoming.0)?;
        self.check_one_disk()?;
        if has_earlier && !are_sound_ones_coming {
            let outgoing = self.incoming.outgoing().0;
            create_private_folder(&outgoing).about(&outgoing)?;
            return self.next_aside().map(EarlierAccounts::SetAside);
        }
        leave_mark(&self.incoming.erase_mark())?;
        Ok(if has_earlier { EarlierAccounts::Erased } else { EarlierAccounts::None })
    }

    /// Carries out the plan, or what is left of it.
    pub fn put_in_place(&self) -> Result<(), StoreError> {
        let Self { live, incoming } = self;
        if !self.is_there()? {
            return Ok(());
        }
        let outgoing = incoming.outgoing();
        if files::exists(&outgoing.0).about(&outgoing.0)? {
            for part in [MessagesFolder::journal, MessagesFolder::database, MessagesFolder::files] {
                move_if_there(&part(live), &part(&outgoing))?;
            }
            move_if_there(&outgoing.0, &self.next_aside()?)?;
        }
        if files::exists(&incoming.erase_mark()).about(&incoming.0)? {
            erase(Erasure::of_messages(live))?;
            sync_folder(&live.0)?;
            remove_durably(&incoming.erase_mark())?;
        }
        if files::exists(&incoming.database()).about(&incoming.0)? {
            create_private_folder(&live.files()).about(&live.files())?;
            for name in incoming.list_files().about(&incoming.files())? {
                fs::rename(incoming.file(name), live.file(name)).about(&live.file(name))?;
            }
            sync_folder(&live.files())?;
            leave_mark(&live.restored_mark())?;
            move_if_there(&incoming.database(), &live.database())?;
        }
        self.discard()
    }

    /// Destroys whatever has been unpacked and not put in place.
    pub fn discard(&self) -> Result<(), StoreError> {
        if self.is_there()? {
            erase(Erasure::of_incoming(&self.incoming))?;
            // This succeeds only if the folder was made for the restore, and has been given nothing.
            fs::remove_dir(&self.live.0).ok();
        }
        Ok(())
    }

    fn is_there(&self) -> Result<bool, StoreError> {
        // Someone whose data folder is their home may have a file of their own called `messages`.
        let live = files::metadata(&self.live.0).about(&self.live.0)?;
        Ok(live.is_some_and(|live| live.is_dir())
            && files::exists(&self.incoming.0).about(&self.incoming.0)?)
    }

    fn next_aside(&self) -> Result<PathBuf, StoreError> {
        let last = SET_ASIDE.list(&self.live.0)?.last().map_or(0, |folder| folder.number);
        Ok(SET_ASIDE.path(&self.live.0, last.saturating_add(1)))
    }

    /// Fails if the files could not be moved into place, while the restore can still be given up.
    fn check_one_disk(&self) -> Result<(), StoreError> {
        let files = self.live.files();
        let disk = |path| files::metadata(path).about(path).map(|found| found.map(|it| it.dev()));
        match disk(&files)? {
            Some(other) if Some(other) != disk(&self.incoming.0)? => {
                let problem = "it is on another disk than the folder above it; move it back first";
                Err(StoreError::file(&files, problem))
            }
            _ => Ok(()),
        }
    }
}

fn erase(erasure: Erasure) -> Result<(), StoreError> {
    match erasure.carry_out().into_iter().find(|remnant| remnant.is_in_place) {
        Some(remnant) => Err(StoreError::file(&remnant.path, remnant.problem)),
        None => Ok(()),
    }
}

/// Moves a file or a folder, unless that has been done, and syncs the folders at both ends.
fn move_if_there(from: &Path, to: &Path) -> Result<(), StoreError> {
    if files::optional(fs::rename(from, to)).about(from)?.is_some() {
        sync_parent(to).and_then(|()| sync_parent(from)).about(to)?;
    }
    Ok(())
}

fn leave_mark(path: &Path) -> Result<(), StoreError> {
    files::open_or_create(path).and_then(|_| sync_parent(path)).about(path)
}

fn sync_folder(path: &Path) -> Result<(), StoreError> {
    files::sync(path).about(path)
}
