//! The operations that read a request's body: sending, adding a contact, and sealing.
//!
//! Each makes what checks it can before it first reads, since that is when a client that has sent
//! `Expect: 100-continue` is told to go on.

use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use zeroize::Zeroizing;

use super::{Api, Call};
use crate::endpoint::{
    DEFAULT_MESSAGE_LIFETIME, Draft, MAX_CONTACT_FILE_SIZE, MAX_FILE_SIZE, MAX_MESSAGE_LIFETIME,
    MAX_TEXT_SIZE,
};
use crate::messenger::response::{Response, bad_request, json, no_content};
use crate::messenger::upload::{copy, idempotency_key};
use crate::net::{BodyReader, Problem, UploadError, read_small};
use crate::secret::passphrase;

pub(super) async fn send(api: &Api, call: Call) -> Result<Response, Problem> {
    let Call { mut caller, subject, query, head, body } = call;
    let mut draft = Draft {
        contact: subject,
        text: query.text("text"),
        file_name: query.text("filename"),
        media_type: query.media_type("type"),
        content_size: None,
        lifetime: query.seconds("ttl", MAX_MESSAGE_LIFETIME)?.unwrap_or(DEFAULT_MESSAGE_LIFETIME),
        idempotency_key: idempotency_key(&head.headers)?,
    };
    let (upload, _turn) = match (&draft.file_name, &draft.media_type) {
        (Some(_), Some(_)) => {
            return Err(bad_request("give filename or type; a service message has no file name"));
        }
        (None, _) if draft.text.is_some() => {
            return Err(bad_request(
                "text is a file's caption; without filename, send the body alone",
            ));
        }
        (None, None) => {
            draft.text = Some(read_text(body).await?);
            (api.endpoint.begin_message(&caller.access, draft).await?, None)
        }
        _ => {
            draft.content_size = body.size_hint().exact();
            let reader = BodyReader::new(body, MAX_FILE_SIZE.try_into().unwrap_or(usize::MAX))?;
            let turn = api.places.to_upload(&caller.access).await?;
            let mut upload = api.endpoint.begin_message(&caller.access, draft).await?;
            copy(reader, &mut upload).await?;
            (upload, Some(turn))
        }
    };
    caller.renew().await?;
    json(StatusCode::ACCEPTED, &upload.finish().await?)
}

pub(super) async fn add_contact(api: &Api, call: Call) -> Result<Response, Problem> {
    let Call { mut caller, subject, body, .. } = call;
    let (mut reader, mut file) = (BodyReader::new(body, MAX_CONTACT_FILE_SIZE)?, Vec::new());
    let _turn = api.places.to_upload(&caller.access).await?;
    reader.restart_clock();
    reader.fill(&mut file, usize::MAX).await?;
    caller.renew().await?;
    json(StatusCode::CREATED, &api.endpoint.add_contact(&caller.access, &subject, &file).await?)
}

pub(super) async fn seal(call: Call) -> Result<Response, Problem> {
    let Call { mut caller, body, .. } = call;
    let body = Zeroizing::new(read_small(body, passphrase::MAX_FILE_SIZE).await?);
    let passphrase = Zeroizing::new(passphrase::parse(&body).map_err(bad_request)?);
    caller.renew().await?;
    caller.endpoint.seal(&caller.access, &passphrase).await?;
    Ok(no_content())
}

async fn read_text(body: Incoming) -> Result<String, Problem> {
    const ADVICE: &str = "to send it as a file, add ?filename=NAME";
    let bytes = read_small(body, MAX_TEXT_SIZE).await.map_err(|error| match error {
        UploadError::TooLarge(_) => {
            Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("{error} for a text; {ADVICE}"))
        }
        _ => error.into(),
    })?;
    String::from_utf8(bytes).map_err(|_| bad_request(format!("the text is not UTF-8; {ADVICE}")))
}
