//! Noticing that the data folder's disk is not mounted. A new folder in its place would give the
//! gateway a new identity, on a disk that was never meant to hold its parcels.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::files;
use crate::store::StoreError;
use crate::store::error::About;

type Parser = fn(&str) -> Vec<MountPoint>;

/// The files that list what should be mounted, each with its parser. The second is OpenWrt's.
const TABLES: [(&str, Parser); 2] = [("/etc/fstab", in_fstab), ("/etc/config/fstab", in_uci)];

#[derive(Debug, PartialEq)]
struct MountPoint {
    path: PathBuf,
    is_bind: bool,
}

/// Fails if `folder` lies on a disk that should be mounted and is not. Call it before starting a
/// new gateway there. The folder need not exist.
pub(super) fn check_disk_is_there(folder: &Path) -> Result<(), StoreError> {
    let resolved = resolve(folder).about(folder)?;
    for (table, parse) in TABLES {
        let text = match files::optional(fs::read(table)) {
            // A sandbox that hides the table says nothing about the disk.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => None,
            read => read.about(Path::new(table))?,
        };
        for point in parse(&String::from_utf8_lossy(&text.unwrap_or_default())) {
            if point.is_above(&resolved).about(&point.path)?
                && !point.is_mounted().about(&point.path)?
            {
                let problem = format!(
                    "{table} lists a disk at {}, which is not mounted; mount it, or change data_dir",
                    point.path.display()
                );
                return Err(StoreError::file(folder, problem));
            }
        }
    }
    Ok(())
}

/// Resolves every symbolic link in a path. The path's last components need not exist, but a link
/// that leads nowhere is an error.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    for existing in path.ancestors() {
        if let Some(resolved) = files::optional(existing.canonicalize())? {
            return Ok(resolved.join(path.strip_prefix(existing).unwrap_or(Path::new(""))));
        }
        // `components` drops any final slash, which would make the system follow the link.
        if let Some(target) = files::optional(fs::read_link(existing.components().as_path()))? {
            return Err(io::Error::other(format!(
                "{} is a link to {}, which does not exist; mount its disk, or correct the link",
                existing.display(),
                target.display()
            )));
        }
    }
    Ok(path)
}

impl MountPoint {
    /// Whether the path `resolved` lies at or below this mount point.
    fn is_above(&self, resolved: &Path) -> io::Result<bool> {
        if resolved.starts_with(&self.path) {
            return Ok(true);
        }
        // The mount point can now be above the path only through a link. Errors are ignored, since
        // unrelated mount points may be dead or closed to us.
        Ok(resolve(&self.path).is_ok_and(|point| resolved.starts_with(point)))
    }

    fn is_mounted(&self) -> io::Result<bool> {
        // Looking inside the mount point triggers an automatic mount, if it has one.
        let Some(own) = files::metadata(&self.path.join("."))? else { return Ok(false) };
        let parent = fs::metadata(self.path.join(".."))?;
        let is_root = (own.dev(), own.ino()) == (parent.dev(), parent.ino());
        if is_root || own.dev() != parent.dev() {
            return Ok(true);
        }
        // The kernel's list is asked only about bind mounts, because a service's sandbox binds
        // empty mount points onto themselves.
        if !self.is_bind {
            return Ok(false);
        }
        let (list, resolved) = (fs::read("/proc/self/mountinfo")?, resolve(&self.path)?);
        let list = String::from_utf8_lossy(&list);
        Ok(list
            .lines()
            .filter_map(|line| line.split(' ').nth(4))
            .any(|at| unescape(at) == resolved))
    }
}

fn in_fstab(text: &str) -> Vec<MountPoint> {
    let entry = |line: &str| {
        let mut fields = line.split_whitespace();
        fields.next().filter(|device| !device.starts_with('#'))?;
        let path = unescape(fields.next().filter(|path| path.starts_with('/'))?);
        let mut options = fields.nth(1).unwrap_or_default().split(',');
        Some(MountPoint { path, is_bind: options.any(|option| option.ends_with("bind")) })
    };
    text.lines().filter_map(entry).collect()
}

fn in_uci(text: &str) -> Vec<MountPoint> {
    let mut sections = Vec::new();
    for line in text.lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        let value = words.get(2..).unwrap_or_default().join(" ").replace(['\'', '"'], "");
        match (&words[..], sections.last_mut()) {
            (["config", ..], _) => sections.push((None, true)),
            (["option", "target", ..], Some((target, _))) => *target = Some(value),
            (["option", "enabled", ..], Some((_, is_enabled))) => *is_enabled = value != "0",
            _ => {}
        }
    }
    let targets =
        sections.into_iter().filter_map(|(target, is_enabled)| target.filter(|_| is_enabled));
    targets.map(|path| MountPoint { path: path.into(), is_bind: false }).collect()
}

/// Decodes the octal escapes of a mount table, such as `\040` for a space.
fn unescape(field: &str) -> PathBuf {
    let mut parts = field.split('\\');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        match part.get(..3).and_then(|digits| u8::from_str_radix(digits, 8).ok()) {
            Some(byte) => bytes.extend([&[byte], &part.as_bytes()[3..]].concat()),
            None => bytes.extend([b"\\", part.as_bytes()].concat()),
        }
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn point(path: &str, is_bind: bool) -> MountPoint {
        MountPoint { path: path.into(), is_bind }
    }

    #[test]
    fn both_kinds_of_table_are_read() {
        let fstab = "# LABEL=old /old ext4\n\n/swapfile none swap sw\n  LABEL=a\t/mnt/my\\040stick/ ext4\r\n\
            /data /srv none defaults,bind 0 0";
        assert_eq!(in_fstab(fstab), [point("/mnt/my stick", false), point("/srv", true)]);
        let uci = "config global\n\toption auto_mount '1'\nconfig mount\n\toption target '/mnt/usb'\n\
            config 'mount'\n\toption\ttarget\t'/mnt/sda2'\n\toption\tenabled\t'0'\n";
        assert_eq!(in_uci(uci), [point("/mnt/usb", false)]);
    }

    #[test]
    fn a_plain_folder_is_not_mounted_and_a_link_does_not_hide_it() {
        let top = tempfile::tempdir().unwrap();
        let [usb, link] = ["usb", "link"].map(|name| top.path().join(name));
        symlink(&usb, &link).unwrap();
        for path in [link.clone(), link.join(""), link.join("below/it")] {
            assert!(resolve(&path).unwrap_err().to_string().contains("is a link to"));
        }
        fs::create_dir(&usb).unwrap();
        let (point, folder) = (MountPoint { path: usb, is_bind: false }, link.join("awalad"));
        assert!(point.is_above(&resolve(&folder).unwrap()).unwrap());
        assert!(!point.is_above(&top.path().join("usb2")).unwrap());
        assert!(!point.is_mounted().unwrap());
        assert!(MountPoint { path: "/".into(), ..point }.is_mounted().unwrap());
    }
}
