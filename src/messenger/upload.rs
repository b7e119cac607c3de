//! Reading a new message from a request: its content, and the key that makes repeating it safe.

use hyper::header::HeaderMap;

use super::response::bad_request;
use crate::endpoint::Upload;
use crate::net::{BodyReader, Problem};

/// How much of a file is gathered for each write.
const WRITE_SIZE: usize = 64 << 10;
const MAX_IDEMPOTENCY_KEY_LEN: usize = 255;

pub(super) async fn copy(mut reader: BodyReader, upload: &mut Upload) -> Result<(), Problem> {
    reader.restart_clock();
    let mut buffer = Vec::new();
    loop {
        let is_complete = reader.fill(&mut buffer, WRITE_SIZE).await?;
        upload.write(&buffer).await?;
        if is_complete {
            return Ok(());
        }
        buffer.clear();
    }
}

pub(super) fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>, Problem> {
    let mut values = headers.get_all("idempotency-key").iter();
    let Some(value) = values.next() else { return Ok(None) };
    match (value.to_str(), values.next()) {
        (Ok(key), None) if (1..=MAX_IDEMPOTENCY_KEY_LEN).contains(&key.len()) => {
            Ok(Some(key.into()))
        }
        _ => Err(bad_request(format!(
            "give one Idempotency-Key, of 1 to {MAX_IDEMPOTENCY_KEY_LEN} ASCII characters"
        ))),
    }
}
