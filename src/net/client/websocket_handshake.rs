//! The client's side of a WebSocket's opening handshake (RFC 6455, section 4.1).

use hyper::{StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use super::connection::{Answer, Body, HttpConnection, RESPONSE_TIMEOUT};
use crate::config::Authority;
use crate::net::{NetError, Stream};

/// Makes the handshake on `stream`. Returns the server's response and, unless that is a refusal,
/// the upgraded stream.
pub async fn open_websocket(
    stream: Box<dyn Stream>,
    (to, path): (&Authority, &str),
    headers: &[(&str, &str)],
) -> Result<(Answer, Option<Box<dyn Stream>>), NetError> {
    let key = generate_key();
    let request = hyper::Request::get(path)
        .header(header::HOST, to.as_host_header())
        .header(header::CONNECTION, "Upgrade")
        .header(header::UPGRADE, "websocket")
        .header(header::SEC_WEBSOCKET_VERSION, "13")
        .header(header::SEC_WEBSOCKET_KEY, &key);
    let request =
        headers.iter().fold(request, |request, (name, text)| request.header(*name, *text));
    let mut connection = HttpConnection::start(stream).await?;
    let response = timeout(
        RESPONSE_TIMEOUT,
        connection.send(request.body(Body::default()).map_err(NetError::new)?),
    );
    let mut response =
        response.await.map_err(|_| NetError::new("the handshake was not answered"))??;
    let mut stream = None;
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        let proof = response.headers().get(header::SEC_WEBSOCKET_ACCEPT);
        if proof.is_none_or(|proof| *proof != derive_accept_key(key.as_bytes())) {
            return Err(NetError::new("its answer is not that of a WebSocket"));
        }
        let upgraded = hyper::upgrade::on(&mut response).await.map_err(NetError::new)?;
        stream = Some(Box::new(TokioIo::new(upgraded)) as _);
    }
    Ok((Answer::read(response).await, stream))
}
