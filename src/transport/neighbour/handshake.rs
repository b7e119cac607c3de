//! Exchanging the two proofs that open a connection. Each is sent after its length, in two octets.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::config::Authority;
use crate::gateway::{Cause, Denial, Gateway, Greeted};
use crate::message::{Flow, MAX_PROOF_SIZE};
use crate::net::tls::ChannelBinding;
use crate::net::{Dialer, NetError, Stream, Trust, Use};
use crate::store::Neighbour;

/// Each end signs once, which takes the slowest router under a second.
const TIMEOUT: Duration = Duration::from_secs(10);

type Connection = (Box<dyn Stream>, ChannelBinding);

pub(super) async fn connect(address: &Authority) -> Result<Connection, NetError> {
    // The proofs take the place of a certificate. A proxy is for the Internet, and not for next door.
    Dialer::new(Some(Trust::Any), Use::Neighbour, None)?.open_bound(address).await
}

/// Greets whoever has answered at `address`, and returns once each end has proved who it is.
pub(super) async fn greet(
    gateway: &Gateway,
    neighbour: Arc<Neighbour>,
    (mut stream, binding): Connection,
    address: &Authority,
    flow: Flow,
) -> Result<Box<dyn Stream>, NetError> {
    let anchor = neighbour.anchor;
    let greeting =
        gateway.neighbours.greet(neighbour, flow, binding).await.map_err(NetError::new)?;
    let exchange = async {
        write(&mut stream, &greeting).await?;
        read(&mut stream).await
    };
    let reply = timeout(TIMEOUT, exchange).await.map_err(|_| "did not answer in time");
    let reply = reply.and_then(|reply| {
        reply.or(Err("did not let us in; each home must have added the other's present card, and that address must still be theirs"))
    });
    let reply = reply.map_err(|problem| NetError::new(format!("{address} {problem}")))?;
    let proved = gateway.neighbours.take_reply(anchor, reply, binding).await;
    proved.map(|()| stream).map_err(|denial| match denial.cause {
        Cause::Forbidden => {
            NetError::new(format!("{address} is not that home's neighbours.listen ({denial})"))
        }
        _ => NetError::new(denial).about(address),
    })
}

/// Answers a call. If the caller is no neighbour, it is sent nothing at all.
pub(super) async fn accept(
    gateway: &Gateway,
    stream: &mut Box<dyn Stream>,
    binding: ChannelBinding,
) -> Result<Greeted, Denial> {
    let broken = |_| Cause::Malformed.because("it did not finish the handshake");
    let exchange = async {
        let greeting = read(stream).await.map_err(broken)?;
        let greeted = gateway.neighbours.take_greeting(greeting, binding).await?;
        write(stream, &greeted.reply).await.map(|()| greeted).map_err(broken)
    };
    timeout(TIMEOUT, exchange).await.map_err(|late| broken(late.into()))?
}

async fn write(stream: &mut Box<dyn Stream>, message: &[u8]) -> io::Result<()> {
    let length = u16::try_from(message.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), message].concat()).await?;
    stream.flush().await
}

async fn read(stream: &mut Box<dyn Stream>) -> io::Result<Vec<u8>> {
    let length = stream.read_u16().await?.into();
    if length > MAX_PROOF_SIZE {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut message = vec![0; length];
    stream.read_exact(&mut message).await.map(|_| message)
}
