//! Which file a system call is about, read from the registers of a thread that is entering it.

use std::fmt;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::libc::{self, user_regs_struct};
use nix::unistd::Pid;

/// A backup is written under this name, with a random ending.
const PARTIAL_BACKUP: &str = ".awalad-backup";
const RANDOM_ENDING: usize = 6;

/// How a call names its file.
enum Naming {
    /// By a descriptor, in the argument with this index.
    Descriptor(usize),
    /// By a path, in the first argument.
    Path,
    /// By a folder's descriptor and a path from there, in the first two.
    PathAt,
}

/// `close` is left out, since it frees its descriptor even when it fails, and ours would not.
fn describe(number: i64) -> Option<(&'static str, Naming)> {
    use Naming::*;
    Some(match number {
        libc::SYS_access => ("access", Path),
        libc::SYS_chmod => ("chmod", Path),
        libc::SYS_copy_file_range => ("copy_file_range", Descriptor(0)),
        libc::SYS_faccessat | libc::SYS_faccessat2 => ("access", PathAt),
        libc::SYS_fallocate => ("fallocate", Descriptor(0)),
        libc::SYS_fchmod => ("fchmod", Descriptor(0)),
        libc::SYS_fchmodat => ("chmod", PathAt),
        libc::SYS_fchown => ("fchown", Descriptor(0)),
        libc::SYS_fcntl => ("fcntl", Descriptor(0)),
        libc::SYS_fdatasync => ("fdatasync", Descriptor(0)),
        libc::SYS_flock => ("flock", Descriptor(0)),
        libc::SYS_fstat => ("fstat", Descriptor(0)),
        libc::SYS_fstatfs => ("fstatfs", Descriptor(0)),
        libc::SYS_fsync => ("fsync", Descriptor(0)),
        libc::SYS_ftruncate => ("ftruncate", Descriptor(0)),
        libc::SYS_getdents64 => ("getdents", Descriptor(0)),
        libc::SYS_link => ("link", Path),
        libc::SYS_linkat => ("link", PathAt),
        libc::SYS_lseek => ("lseek", Descriptor(0)),
        libc::SYS_lstat => ("lstat", Path),
        libc::SYS_mkdir => ("mkdir", Path),
        libc::SYS_mkdirat => ("mkdir", PathAt),
        libc::SYS_mmap => ("mmap", Descriptor(4)),
        libc::SYS_newfstatat => ("fstatat", PathAt),
        libc::SYS_open => ("open", Path),
        libc::SYS_openat => ("open", PathAt),
        libc::SYS_pread64 => ("pread", Descriptor(0)),
        libc::SYS_pwrite64 => ("pwrite", Descriptor(0)),
        libc::SYS_read | libc::SYS_readv => ("read", Descriptor(0)),
        libc::SYS_readlink => ("readlink", Path),
        libc::SYS_rename => ("rename", Path),
        libc::SYS_renameat | libc::SYS_renameat2 => ("rename", PathAt),
        libc::SYS_rmdir => ("rmdir", Path),
        libc::SYS_sendfile => ("sendfile", Descriptor(1)),
        libc::SYS_stat => ("stat", Path),
        libc::SYS_statfs => ("statfs", Path),
        libc::SYS_statx => ("statx", PathAt),
        libc::SYS_unlink => ("unlink", Path),
        libc::SYS_unlinkat => ("unlink", PathAt),
        libc::SYS_write | libc::SYS_writev => ("write", Descriptor(0)),
        _ => return None,
    })
}

/// A kind of call on one file. It is the same from one run to the next.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Call {
    pub name: &'static str,
    /// Relative to the daemon's folder.
    file: String,
}

impl Call {
    /// The call that `thread` is entering, if it is about a file in `folder` other than the config.
    pub fn entered(thread: Pid, registers: &user_regs_struct, folder: &Path) -> Option<Self> {
        let (name, naming) = describe(registers.orig_rax.cast_signed())?;
        let arguments = [registers.rdi, registers.rsi, registers.rdx, registers.r10, registers.r8];
        let open_file = |descriptor| fs::read_link(format!("/proc/{thread}/fd/{descriptor}"));
        let path = match naming {
            Naming::Descriptor(index) => open_file(arguments[index]).ok()?,
            Naming::Path => read_path(thread, arguments[0])?,
            Naming::PathAt => {
                open_file(arguments[0]).unwrap_or_default().join(read_path(thread, arguments[1])?)
            }
        };
        let file = match path.strip_prefix(folder).ok()?.to_str()? {
            "awalad.toml" => return None,
            "" => ".".into(),
            file => {
                match file.strip_prefix(PARTIAL_BACKUP).and_then(|end| end.get(RANDOM_ENDING..)) {
                    Some(suffix) => format!("{PARTIAL_BACKUP}*{suffix}"),
                    None => file.into(),
                }
            }
        };
        Some(Self { name, file })
    }
}

impl fmt::Display for Call {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}({})", self.name, self.file)
    }
}

fn read_path(thread: Pid, address: u64) -> Option<PathBuf> {
    let mut bytes = [0; 1024];
    File::open(format!("/proc/{thread}/mem")).ok()?.read_at(&mut bytes, address).ok()?;
    Some(std::ffi::CStr::from_bytes_until_nul(&bytes).ok()?.to_str().ok()?.into())
}
