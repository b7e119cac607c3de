//! A PoWeb client, with a connection for each call.

use std::io;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::ClientRequestBuilder;
use tokio_tungstenite::tungstenite::{self, Message};

use super::{CLOSE_UPON_COMPLETION, COUNTERSIGNATURE_SCHEMES, STREAMING_MODE_HEADERS, media_type};
use crate::config::ListenUrl;
use crate::message::{
    Challenge, ChallengeResponse, DetachedSignature, Malformed, ParcelDelivery, Purpose,
    Registration, RegistrationRequest, Signer,
};
use crate::net::Stream;
use crate::pki::PrivateKey;

const MAX_RESPONSE_SIZE: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("the connection failed: {0}")]
    Connection(Box<dyn std::error::Error + Send + Sync>),
    #[error("the gateway answered {0}: {1:?}")]
    Refused(StatusCode, String),
    #[error("the gateway ended the collection with code {0}: {1:?}")]
    Closed(u16, String),
    #[error("a message is malformed: {0}")]
    Malformed(#[from] Malformed),
}

fn failed(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> ClientError {
    ClientError::Connection(error.into())
}

pub struct Client {
    pub url: ListenUrl,
    pub tls: Option<TlsConnector>,
}

impl Client {
    pub async fn register(&self, key: &PrivateKey) -> Result<Registration, ClientError> {
        let digest = hex::encode(key.id().0).into();
        let authorization =
            self.post("pre-registrations", media_type::KEY_DIGEST, None, digest).await?;
        let request = RegistrationRequest::sign(&authorization, key);
        Ok(Registration::decode(&self.post("nodes", media_type::REQUEST, None, request).await?)?)
    }

    pub async fn deliver(&self, parcel: Vec<u8>, signer: Signer<'_>) -> Result<(), ClientError> {
        let signature = DetachedSignature::sign(Purpose::ParcelDelivery, &parcel, signer)?;
        let authorization = format!("{} {}", COUNTERSIGNATURE_SCHEMES[0], BASE64.encode(signature));
        self.post("parcels", media_type::PARCEL, Some(authorization), parcel).await.map(drop)
    }

    /// Takes and acknowledges all that is waiting.
    pub async fn collect(&self, signer: Signer<'_>) -> Result<Vec<Vec<u8>>, ClientError> {
        let url = format!("ws://{}{}", self.url.address, self.path("parcel-collection"));
        let request = ClientRequestBuilder::new(url.parse().map_err(failed)?);
        let request = (STREAMING_MODE_HEADERS.iter())
            .fold(request, |request, name| request.with_header(*name, CLOSE_UPON_COMPLETION));
        let stream = self.connect().await.map_err(failed)?;
        let (mut socket, _) =
            tokio_tungstenite::client_async(request, stream).await.map_err(failed)?;

        let challenge = receive(&mut socket).await?.unwrap_or_default();
        let nonce = Challenge::decode(&challenge)?.nonce;
        let signature = DetachedSignature::sign(Purpose::CollectionHandshake, nonce, signer)?;
        let response = ChallengeResponse { signatures: vec![&signature] }.encode();
        socket.send(Message::binary(response)).await.map_err(failed)?;

        let mut parcels = Vec::new();
        while let Some(message) = receive(&mut socket).await? {
            let delivery = ParcelDelivery::decode(&message)?;
            parcels.push(delivery.parcel.to_vec());
            socket.send(Message::text(delivery.id)).await.map_err(failed)?;
        }
        Ok(parcels)
    }

    async fn post(
        &self,
        endpoint: &str,
        content_type: &str,
        authorization: Option<String>,
        body: Vec<u8>,
    ) -> Result<Bytes, ClientError> {
        let mut request = hyper::Request::post(self.path(endpoint))
            .header(header::HOST, self.url.address.to_string())
            .header(header::CONTENT_TYPE, content_type);
        if let Some(authorization) = authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let request = request.body(Full::new(Bytes::from(body))).map_err(failed)?;
        let stream = TokioIo::new(self.connect().await.map_err(failed)?);
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(stream).await.map_err(failed)?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await.map_err(failed)?.into_parts();
        let body =
            Limited::new(body, MAX_RESPONSE_SIZE).collect().await.map_err(failed)?.to_bytes();
        if head.status.is_success() {
            return Ok(body);
        }
        let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        Err(ClientError::Refused(
            head.status,
            problem["message"].as_str().unwrap_or_default().into(),
        ))
    }

    fn path(&self, endpoint: &str) -> String {
        format!("{}/v1/{endpoint}", self.url.prefix)
    }

    async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let socket = TcpStream::connect(self.url.address).await?;
        socket.set_nodelay(true)?;
        Ok(match &self.tls {
            Some(tls) => Box::new(tls.connect(self.url.address.ip().into(), socket).await?),
            None => Box::new(socket),
        })
    }
}

/// The next message, or nothing once the collection is complete.
async fn receive(
    socket: &mut WebSocketStream<Box<dyn Stream>>,
) -> Result<Option<Bytes>, ClientError> {
    loop {
        let message = socket.next().await.unwrap_or(Err(tungstenite::Error::ConnectionClosed));
        match message.map_err(failed)? {
            Message::Binary(bytes) => return Ok(Some(bytes)),
            Message::Close(Some(frame)) if u16::from(frame.code) != 1000 => {
                return Err(ClientError::Closed(frame.code.into(), frame.reason.to_string()));
            }
            Message::Close(_) => return Ok(None),
            _ => {}
        }
    }
}
