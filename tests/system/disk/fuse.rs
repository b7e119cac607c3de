//! A FUSE file system whose root is a single file: the drive, for a loop device to stand on.

use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use fuser::*;

use super::drive::{BLOCK, Drive, Refused};

pub struct DriveFile(pub Arc<Mutex<Drive>>);

impl Filesystem for DriveFile {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let size = self.0.lock().unwrap().size() as u64;
        let attributes = FileAttr {
            ino,
            size,
            blocks: size / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: BLOCK.try_into().unwrap(),
            flags: 0,
        };
        reply.attr(&Duration::from_secs(3600), &attributes);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // A cache above the drive would remember what a power cut is meant to lose.
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let start = usize::try_from(offset).unwrap();
        match self.0.lock().unwrap().read(start..start + size as usize) {
            Ok(data) => reply.data(data),
            Err(Refused) => reply.error(Errno::EIO),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.0.lock().unwrap().write(offset.try_into().unwrap(), data) {
            Ok(()) => reply.written(data.len().try_into().unwrap()),
            Err(Refused) => reply.error(Errno::EIO),
        }
    }

    /// The loop device turns each flush of its cache into this.
    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        match self.0.lock().unwrap().flush() {
            Ok(()) => reply.ok(),
            Err(Refused) => reply.error(Errno::EIO),
        }
    }
}
