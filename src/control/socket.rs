//! The control socket: a Unix socket in the data folder, which carries lines of JSON between a
//! command and the daemon. Only the gateway's own user and root can open it.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustix::process::Pid;
use serde::Serialize;
use serde::de::DeserializeOwned;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::message::MAX_MESSAGE_SIZE;
use crate::store::DataFolder;

const SOCKET_NAME: &str = "control.sock";
/// The kernel allows little more than this for the path of a socket.
const MAX_PATH_LEN: usize = 100;
const MAX_LINE_LEN: u64 = 1 << 20;

/// Why a command got no answer from the daemon.
#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error("the gateway is not running on {}; start it with `awalad run` or as a service, or else run this as its user or root, with its --config", .0.display())]
    NotRunning(PathBuf),
    #[error("this user may not open {}; run the command as the gateway's user, or as root", .0.display())]
    NotPermitted(PathBuf),
    #[error("the gateway did not answer: {0}; look at its log")]
    NoAnswer(#[from] io::Error),
    #[error("the arguments are too long for the gateway, which takes 1 MiB at a time")]
    TooLong,
    /// The daemon refused the operation or could not perform it, for this reason.
    #[error("{0}")]
    Failed(String),
}

#[derive(Debug, thiserror::Error)]
#[error("cannot create {}: {error}; data_dir must be on a file system that can hold sockets", .path.display())]
pub struct BindError {
    path: PathBuf,
    error: io::Error,
}

/// A path to the socket that is short enough for the kernel.
struct SocketPath {
    path: PathBuf,
    /// A long path is shortened by going through this descriptor, so it must stay open.
    _folder: File,
}

impl SocketPath {
    fn within(data_dir: &Path) -> io::Result<Self> {
        let (mut path, folder) = (data_dir.join(SOCKET_NAME), File::open(data_dir)?);
        if path.as_os_str().len() > MAX_PATH_LEN {
            path = format!("/proc/self/fd/{}/{SOCKET_NAME}", folder.as_raw_fd()).into();
        }
        Ok(Self { path, _folder: folder })
    }
}

/// The daemon's listening socket. Dropping it removes the socket's file.
pub struct ControlListener {
    socket: UnixListener,
    path: PathBuf,
}

impl ControlListener {
    /// Replaces any socket that is in the folder. We hold the folder's lock, so such a socket was
    /// left by a daemon that is gone.
    pub fn bind(folder: &DataFolder) -> Result<Self, BindError> {
        let path = folder.path().join(SOCKET_NAME);
        let bind = || {
            fs::remove_file(&path).ok();
            let short = SocketPath::within(folder.path())?;
            let socket = UnixListener::bind(&short.path)?;
            fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| socket)
        };
        match bind() {
            Ok(socket) => Ok(Self { socket, path }),
            Err(error) => Err(BindError { path, error }),
        }
    }

    pub(super) async fn accept(&self) -> io::Result<ControlConnection> {
        Ok(ControlConnection(BufReader::new(self.socket.accept().await?.0)))
    }
}

impl Drop for ControlListener {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

/// Finds the daemon that listens on a folder's socket. The kernel answers, so it works even if that
/// daemon hangs. There is none to be found if it runs in another container.
pub fn listening_process(data_dir: &Path) -> Option<Pid> {
    // A link could lead to the socket of some other program.
    let file = fs::symlink_metadata(data_dir.join(SOCKET_NAME)).ok()?;
    let short = SocketPath::within(data_dir).ok().filter(|_| file.file_type().is_socket())?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None).ok()?;
    socket.set_nonblocking(true).ok()?;
    socket.connect(&SockAddr::unix(&short.path).ok()?).ok()?;
    let peer = UnixStream::from_std(OwnedFd::from(socket).into()).ok()?.peer_cred().ok()?;
    Pid::from_raw(peer.pid().filter(|pid| *pid > 0)?)
}

/// Either end of a connection between a command and the daemon.
pub(super) struct ControlConnection(BufReader<UnixStream>);

impl ControlConnection {
    pub async fn connect(data_dir: &Path) -> Result<Self, ControlError> {
        let connect = async {
            let short = SocketPath::within(data_dir)?;
            UnixStream::connect(&short.path).await
        };
        connect.await.map(|stream| Self(BufReader::new(stream))).map_err(|error| {
            match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                    ControlError::NotRunning(data_dir.into())
                }
                ErrorKind::PermissionDenied => ControlError::NotPermitted(data_dir.into()),
                _ => error.into(),
            }
        })
    }

    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.send_line(&JsonLine::of(message)?).await
    }

    pub async fn send_line(&mut self, line: &JsonLine) -> io::Result<()> {
        self.0.write_all(&line.0).await
    }

    /// Fails with [`ErrorKind::InvalidData`] if the next line is not a `T`.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        Ok(serde_json::from_slice(&self.receive_line().await?)?)
    }

    /// Receives the daemon's next answer, or the reason that it sent in place of one.
    pub async fn receive_answer<T: DeserializeOwned>(&mut self) -> Result<T, ControlError> {
        self.receive::<Result<T, String>>().await?.map_err(ControlError::Failed)
    }

    async fn receive_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        if (&mut self.0).take(MAX_LINE_LEN).read_until(b'\n', &mut line).await? == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection"));
        }
        Ok(line)
    }

    /// Sends raw bytes, after a line that gives their length.
    pub async fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.send(&bytes.len()).await?;
        self.0.write_all(bytes).await
    }

    pub async fn receive_bytes(&mut self) -> io::Result<Bytes> {
        let len: usize = self.receive().await?;
        if len > 2 * MAX_MESSAGE_SIZE {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).await.map(|_| bytes.into())
    }

    /// Waits for the other end to hang up. Call it only when that end has nothing more to send.
    pub async fn closed(&mut self) {
        self.0.read_u8().await.ok();
    }
}

/// A message that has been encoded for the socket, with its line break.
pub(super) struct JsonLine(Vec<u8>);

impl JsonLine {
    pub fn of(message: &impl Serialize) -> io::Result<Self> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        Ok(Self(line))
    }

    /// Whether the other end will read it whole.
    pub fn fits(&self) -> bool {
        self.0.len() as u64 <= MAX_LINE_LEN
    }

    /// Encodes what [`ControlConnection::receive_answer`] reads: an answer, or a reason.
    pub fn answer<T: Serialize>(answer: Result<&T, &str>) -> io::Result<Self> {
        Self::of(&answer)
    }
}
