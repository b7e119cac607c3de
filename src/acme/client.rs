//! Carries instant-acme's requests over our own connections, so that they have the same trust, proxy and
//! limits as all others.

use std::pin::Pin;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::Request;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};

use crate::config::HttpsUrl;
use crate::net::{Answer, Dialer, NetError, request_once};

pub(super) struct AuthorityClient(pub Dialer);

impl HttpClient for AuthorityClient {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let dialer = self.0.clone();
        Box::pin(async move {
            let answer =
                send(&dialer, request).await.map_err(|error| Error::Other(error.into()))?;
            let (mut parts, ()) = hyper::Response::new(()).into_parts();
            (parts.status, parts.headers) = (answer.status, answer.headers);
            Ok(BytesResponse { parts, body: Box::new(answer.body) })
        })
    }
}

async fn send(dialer: &Dialer, request: Request<BodyWrapper<Bytes>>) -> Result<Answer, NetError> {
    let (head, body) = request.into_parts();
    let url: HttpsUrl = head.uri.to_string().parse().map_err(NetError::new)?;
    let Ok(body) = body.collect().await;
    let headers =
        head.headers.iter().filter_map(|(name, value)| Some((name.clone(), value.to_str().ok()?)));
    request_once(dialer, head.method, &url, &Vec::from_iter(headers), body.to_bytes()).await
}
