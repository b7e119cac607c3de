//! Keeping root's files out of a data folder that a service must be able to open.

use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;
use std::{fs, io};

use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::files;

/// The id of the group `nogroup`, for an owner that `/etc/passwd` does not list.
const NO_GROUP: u32 = 65_534;

/// If we are root and the folder is another user's, this thread and those that it starts become
/// that user. An empty folder of root's is first given to `service_user`, if there is such a user.
pub(super) fn act_as_owner(folder: &Path, service_user: Option<&str>) -> io::Result<()> {
    if !geteuid().is_root() {
        return Ok(());
    }
    let passwd = files::optional(fs::read("/etc/passwd"))?.unwrap_or_default();
    let passwd = String::from_utf8_lossy(&passwd);
    if let Some(Account { user, group, .. }) =
        accounts(&passwd).find(|account| Some(account.name) == service_user)
        && fs::metadata(folder)?.uid() == 0
        && fs::read_dir(folder)?.next().is_none()
    {
        chown(folder, Some(user), Some(group))?;
    }
    let owner = fs::metadata(folder)?.uid();
    if owner == 0 {
        return Ok(());
    }
    let group = accounts(&passwd)
        .find(|account| account.user == owner)
        .map_or(NO_GROUP, |account| account.group);
    let (user, group) = (Uid::from_raw(owner), Gid::from_raw(group));
    set_thread_groups(&[])?;
    set_thread_res_gid(group, group, group)?;
    Ok(set_thread_res_uid(user, user, user)?)
}

/// One line of `/etc/passwd`.
struct Account<'a> {
    name: &'a str,
    user: u32,
    group: u32,
}

/// Parses the text of `/etc/passwd`, since a static binary has no other way to look up a user.
fn accounts(passwd: &str) -> impl Iterator<Item = Account<'_>> {
    passwd.lines().filter_map(|line| {
        let mut fields = line.split(':');
        Some(Account {
            name: fields.next()?,
            user: fields.nth(1)?.parse().ok()?,
            group: fields.next()?.parse().ok()?,
        })
    })
}
