//! Whether the accounts have room for more. Nothing is ever deleted to make room.

use std::path::Path;

use bytesize::ByteSize;

use super::error::{ErrorKind, Result};
use super::records::Db;
use super::{Endpoint, blocking};
use crate::files::{DiskSpace, disk_space};
use crate::store::About;

/// The accounts leave a tenth of the disk to the queues and the rest of the system, up to this much.
const MOST_LEFT_FREE: u64 = 1 << 30;

/// The limit that is in the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shortage {
    Total,
    /// What one contact has sent may take half of the total.
    ContactShare,
    Disk,
}

/// How much room something needs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Need {
    /// Under `messenger.max_size`. A file takes all of its room with its first piece, so that two
    /// halves of files can never wait for each other.
    pub kept: u64,
    pub on_disk: u64,
}

impl Endpoint {
    /// `sender` is the contact that it comes from, if it is incoming.
    pub(super) async fn shortage(
        &self,
        db: &mut Db,
        sender: Option<i64>,
        need: Need,
    ) -> Result<Option<Shortage>> {
        let usage = db.usage(sender.unwrap_or(0)).await?;
        let max_size = *self.max_size.lock();
        if need.kept > 0 && usage.total + need.kept > max_size {
            return Ok(Some(Shortage::Total));
        }
        if need.kept > 0 && sender.is_some() && usage.from_contact + need.kept > max_size / 2 {
            return Ok(Some(Shortage::ContactShare));
        }
        let folder = self.records.folder().to_owned();
        let spare = blocking(move || spare_space(&folder).about(&folder)).await?;
        Ok((need.on_disk > spare).then_some(Shortage::Disk))
    }

    /// Fails unless there is room for an outgoing message.
    pub(super) async fn check_room(&self, db: &mut Db, need: Need) -> Result<()> {
        let reason = match self.shortage(db, None, need).await? {
            None => return Ok(()),
            Some(Shortage::Disk) => {
                "messages must leave a tenth of the disk free, or 1 GiB; free some space".into()
            }
            Some(_) => format!(
                "the accounts may keep only {}; delete messages, or raise messenger.max_size",
                ByteSize(*self.max_size.lock())
            ),
        };
        Err(ErrorKind::Full.because(format!("there is no room for it, because {reason}")))
    }
}

/// How much the accounts may still write to the disk.
fn spare_space(folder: &Path) -> std::io::Result<u64> {
    let DiskSpace { total, free, .. } = disk_space(folder)?;
    Ok(free.saturating_sub(MOST_LEFT_FREE.min(total / 10)))
}
