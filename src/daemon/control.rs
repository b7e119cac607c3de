//! The control socket, over which commands reach the daemon, in lines of JSON.
//! Both ends are this program, so the protocol is not a public interface.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use super::DaemonError;
use crate::config::{Authority, ListenUrl};
use crate::message::MAX_MESSAGE_SIZE;
use crate::pki::NodeId;
use crate::store::{DataFolder, ParcelFilter, ParcelId};
use crate::transport::courier::{Order, Summary};

const SOCKET_NAME: &str = "control.sock";
/// What the kernel allows for the path of a socket.
const MAX_PATH_LEN: usize = 100;
const MAX_LINE_LEN: u64 = 1 << 20;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    /// Lets two keys register without a trace while this connection is open.
    Ping([NodeId; 2]),
    ListNodes {
        after: Option<NodeId>,
    },
    RevokeNode(NodeId),
    RestoreNode(NodeId),
    ListParcels {
        filter: ParcelFilter,
        after: ParcelId,
    },
    DeleteParcels(ParcelFilter),
    RotateKey,
    RevokeKeys,
    TrustUpstream(NodeId),
    OpenTunnel(Duration),
    /// Apart from the last, so that a gateway of an earlier release refuses only this one.
    OpenTunnelWithServices(Duration, Vec<String>),
    ListTunnels,
    CloseTunnel(String),
    /// Answered by [`SyncStep`]s.
    Sync(SyncTarget),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum SyncTarget {
    Courier(Option<Authority>),
    Stick,
}

#[derive(Serialize, Deserialize)]
pub enum SyncStep {
    Progress(Summary),
    /// Content follows it, and so does the answer, a `Result<Reply, String>`.
    Order(Order),
    Done {
        summary: Summary,
        error: Option<String>,
    },
}

/// The answer to [`Request::Ping`].
#[derive(Clone, Serialize, Deserialize)]
pub struct LocalRoute {
    pub url: ListenUrl,
    pub tls_certificate: Option<Vec<u8>>,
}

#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error("the gateway is not running on {}; start it with `awalad run` or as a service, or else run this as its user or root, with its --config", .0.display())]
    NotRunning(PathBuf),
    #[error("this user may not open {}; run the command as the gateway's user, or as root", .0.display())]
    NotPermitted(PathBuf),
    #[error("the gateway did not answer: {0}; look at its log")]
    NoAnswer(#[from] io::Error),
    #[error("{0}")]
    Failed(String),
}

/// The socket's path, and the handle on the folder that a long path is shortened through.
fn socket_path(data_dir: &Path) -> io::Result<(PathBuf, File)> {
    let (path, folder) = (data_dir.join(SOCKET_NAME), File::open(data_dir)?);
    if path.as_os_str().len() <= MAX_PATH_LEN {
        return Ok((path, folder));
    }
    Ok((format!("/proc/self/fd/{}/{SOCKET_NAME}", folder.as_raw_fd()).into(), folder))
}

pub(super) struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// The folder is locked, so any socket in it was left by a daemon that is gone.
    pub fn bind(folder: &DataFolder) -> Result<Self, DaemonError> {
        let path = folder.path().join(SOCKET_NAME);
        let bind = || {
            fs::remove_file(&path).ok();
            let (short_path, _folder) = socket_path(folder.path())?;
            let socket = UnixListener::bind(short_path)?;
            fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| socket)
        };
        let socket = bind().map_err(|error: io::Error| {
            let advice = "data_dir must be on a file system that can hold sockets";
            DaemonError::CannotListen(format!(
                "cannot create {}: {error}; {advice}",
                path.display()
            ))
        })?;
        Ok(Self { socket, path })
    }

    pub async fn accept(&self) -> io::Result<Channel> {
        Ok(Channel(BufReader::new(self.socket.accept().await?.0)))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

pub struct Channel(BufReader<UnixStream>);

impl Channel {
    pub async fn connect(data_dir: &Path) -> Result<Self, ControlError> {
        let connect = async {
            let (path, _folder) = socket_path(data_dir)?;
            UnixStream::connect(path).await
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

    pub async fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T, ControlError> {
        // A router can take minutes to make a key, or to empty a long queue.
        let is_slow =
            matches!(request, Request::RotateKey | Request::RevokeKeys | Request::DeleteParcels(_));
        self.send(request).await?;
        let answer =
            timeout(if is_slow { 30 * ANSWER_TIMEOUT } else { ANSWER_TIMEOUT }, self.receive());
        let answer: Result<T, String> = answer.await.map_err(io::Error::from)??;
        answer.map_err(ControlError::Failed)
    }

    /// Like [`Self::ask`], for a request with several answers and no deadline.
    pub async fn next_answer<T: DeserializeOwned>(&mut self) -> Result<T, ControlError> {
        self.receive::<Result<T, String>>().await?.map_err(ControlError::Failed)
    }

    pub async fn send_content(&mut self, content: &[u8]) -> io::Result<()> {
        self.send(&content.len()).await?;
        self.0.write_all(content).await
    }

    pub async fn receive_content(&mut self) -> io::Result<Bytes> {
        let len: usize = self.receive().await?;
        if len > 2 * MAX_MESSAGE_SIZE {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut content = vec![0; len];
        self.0.read_exact(&mut content).await.map(|_| content.into())
    }

    /// Waits for the other end to hang up, when it has nothing more to say.
    pub(super) async fn closed(&mut self) {
        self.0.read_u8().await.ok();
    }

    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.0.write_all(&line).await
    }

    pub(super) async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = Vec::new();
        if (&mut self.0).take(MAX_LINE_LEN).read_until(b'\n', &mut line).await? == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection"));
        }
        Ok(serde_json::from_slice(&line)?)
    }
}
