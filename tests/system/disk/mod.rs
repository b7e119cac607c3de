//! A disk that loses unsynced writes and fails on demand: ext4, on a loop device, on a drive that
//! this process serves through FUSE.
//!
//! It is mounted in a namespace of its own. However the test ends, the namespace ends with it, and
//! the kernel then unmounts the disk and frees the loop device.
//!
//! Only other processes may touch its files. If this one were killed while it waited for the disk,
//! it would wait for ever, since it is also the one that has to answer.

mod drive;
mod fuse;

use std::fs::File;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, MutexGuard};

use fuser::{Config, Session, SessionACL};
use tempfile::TempDir;

pub use drive::Request;

use crate::namespace::Namespace;
use crate::support::{CommandOutput, Daemon};
use drive::Drive;
use fuse::DriveFile;

const SIZE: usize = 128 << 20;

pub struct Disk {
    drive: Arc<Mutex<Drive>>,
    namespace: Namespace,
    /// Holds the mount points, `drive` and `mounted`.
    folder: TempDir,
}

impl Disk {
    /// Makes a disk, formats it and mounts it.
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let namespace =
            Namespace::new("--mount", r#"cd "$1" && touch drive && mkdir mounted"#, folder.path());
        let disk = Self { drive: Arc::new(Mutex::new(Drive::new(SIZE))), namespace, folder };
        disk.serve_drive();
        // Lazy initialization is off, since it would write to the drive in the middle of a test.
        disk.shell(
            "mkfs.ext4 -q -b 4096 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 drive",
        );
        disk.mount();
        disk
    }

    /// Where a daemon finds a file or folder on the disk.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("mounted").join(name)
    }

    /// A daemon whose data folder is on the disk, under this name.
    pub fn daemon(&self, name: &str, settings: &str) -> Daemon {
        let mut daemon = Daemon::with(&format!("data_dir = {:?}\n{settings}", self.path(name)));
        daemon.wrapper = self.wrapper();
        daemon
    }

    /// What to put before a command for it to see the disk.
    pub fn wrapper(&self) -> Vec<String> {
        // A process that outlived a killed test would keep the namespace, and the loop device.
        let mortal = ["setpriv", "--pdeathsig=KILL"].map(Into::into).into();
        [self.namespace.wrapper(), mortal].concat()
    }

    pub fn remove(&self, name: &str) {
        self.shell(&format!("rm -rf mounted/{name} && sync --file-system mounted"));
    }

    /// Has the kernel forget the contents of this disk's files, so that reads reach the drive.
    pub fn drop_cache(&self) {
        self.shell(r"find mounted -type f -exec dd if={} iflag=nocache count=0 status=none \;");
    }

    /// Makes the next `count` requests of one kind fail, unless it is plugged in again before.
    pub fn fail(&self, kind: Request, count: usize) {
        self.drive().failing = Some((kind, count));
    }

    /// Lets this many flushes through, and cuts the power during the next.
    ///
    /// From then on every request fails, so whatever a daemon promises, even after the cut, it
    /// must have had on the drive before.
    pub fn cut_power_after(&self, flushes: usize) {
        self.drive().flushes_left = Some(flushes);
    }

    pub fn cut_power(&self) {
        self.drive().has_power = false;
    }

    pub fn has_power(&self) -> bool {
        self.drive().has_power
    }

    /// How many flushes the drive has ever completed.
    pub fn flushes(&self) -> usize {
        self.drive().flushes
    }

    /// How many requests the drive has ever failed while it had power.
    pub fn refusals(&self) -> usize {
        self.drive().refusals
    }

    /// Pulls the plug and puts it back, and each unsynced block survives with the probability
    /// `survival`. Nothing may be running on the disk.
    pub fn plug_in_again(&self, survival: f64) {
        self.cut_power();
        self.shell("umount mounted");
        self.drive().power_on(survival);
        self.mount();
    }

    fn mount(&self) {
        self.shell("mount -t ext4 -o loop,errors=remount-ro drive mounted");
    }

    fn serve_drive(&self) {
        let device = File::options().read(true).write(true).open("/dev/fuse");
        let device = device.expect("this test needs FUSE");
        // The library would mount it in our own namespace, so `mount` is lent the device instead.
        let mount = "mount -i -c -t fuse -o fd=0,rootmode=100000,user_id=0,group_id=0 drive drive";
        self.shell_with_input(mount, device.try_clone().unwrap().into());
        let file = DriveFile(self.drive.clone());
        let session = Session::from_fd(file, device.into(), SessionACL::All, Config::default());
        // This thread ends when the namespace does.
        std::thread::spawn(|| session.unwrap().run());
    }

    fn drive(&self) -> MutexGuard<'_, Drive> {
        self.drive.lock().unwrap()
    }

    fn shell(&self, script: &str) {
        self.shell_with_input(script, Stdio::null());
    }

    /// Runs a shell script in the namespace, beside the mount points.
    fn shell_with_input(&self, script: &str, input: Stdio) {
        let wrapper = self.wrapper();
        let mut command = Command::new(&wrapper[0]);
        command.args(&wrapper[1..]).args(["sh", "-c", &format!(r#"cd "$0" && {script}"#)]);
        let outcome = CommandOutput::of(command.arg(self.folder.path()).stdin(input));
        assert_eq!(outcome.code, Some(0), "{script}: {}", outcome.stderr);
    }
}

/// The other tests would pass on a disk that lost nothing.
#[test]
fn a_power_cut_loses_what_was_not_synced_and_nothing_else() {
    let disk = Disk::new();
    disk.shell("echo old | dd of=mounted/file bs=4096 conv=sync,fsync status=none");
    // A direct write goes past the kernel's cache, and as far as the drive's.
    let write = "echo new | dd of=mounted/file bs=4096 conv=sync,notrunc oflag=direct status=none";
    for (survival, content) in [(0.0, "old"), (1.0, "new")] {
        disk.shell(write);
        disk.plug_in_again(survival);
        disk.shell(&format!("grep -q {content} mounted/file"));
    }
}
