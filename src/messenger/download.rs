//! Serves a message's content, whole or in part, as an attachment of an inert type.

use std::ops::Range;

use bytes::Bytes;
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::range::Wanted;
use super::response::{self, BINARY, Response, Source, header_value};
use crate::endpoint::{Content, ErrorKind};
use crate::net::Problem;

/// What is percent-encoded in a header's parameter (RFC 8187).
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub(super) async fn serve(content: Content, request: &Parts) -> Result<Response, Problem> {
    let (size, etag) = (content.size, format!("\"{}\"", hex::encode(content.sha256)));
    // Ranges are defined only for GET.
    let is_head = request.method == Method::HEAD;
    let wanted = if is_head { Wanted::Whole } else { Wanted::by(&request.headers, size, &etag) };
    let mut headers = vec![
        (header::ETAG, etag),
        (header::ACCEPT_RANGES, "bytes".into()),
        (header::CONTENT_DISPOSITION, disposition(content.file_name.as_deref())),
    ];
    let (status, range) = match wanted {
        Wanted::Whole => (StatusCode::OK, 0..size),
        Wanted::Part(part) => {
            let place = format!("bytes {}-{}/{size}", part.start, part.end - 1);
            headers.push((header::CONTENT_RANGE, place));
            (StatusCode::PARTIAL_CONTENT, part)
        }
        Wanted::PastTheEnd => {
            let reason = format!("the range is outside the file, which has {size} bytes");
            return Err(Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, reason)
                .with_value(header::CONTENT_RANGE, header_value(format!("bytes */{size}"))?));
        }
    };
    headers.push((header::CONTENT_LENGTH, (range.end - range.start).to_string()));
    let unsent = if is_head { 0..0 } else { range };
    let mut response = response::streamed(BINARY, Download { content, unsent }).await?;
    *response.status_mut() = status;
    for (name, value) in headers {
        response.headers_mut().insert(name, header_value(value)?);
    }
    Ok(response)
}

struct Download {
    content: Content,
    unsent: Range<u64>,
}

impl Source for Download {
    async fn next_piece(&mut self) -> Result<Option<Bytes>, Problem> {
        if self.unsent.is_empty() {
            return Ok(None);
        }
        let mut piece = self.content.read(self.unsent.start).await?;
        if piece.is_empty() {
            return Err(ErrorKind::Failed.because("a file is shorter than its record says").into());
        }
        piece.truncate((self.unsent.end - self.unsent.start).try_into().unwrap_or(usize::MAX));
        self.unsent.start += piece.len() as u64;
        Ok(Some(piece))
    }
}

/// Names the attachment twice (RFC 6266): exactly, and in harmless ASCII for clients that read only
/// the older form.
fn disposition(file_name: Option<&str>) -> String {
    let Some(name) = file_name else { return "attachment".into() };
    let is_harmless = |c: char| c.is_ascii_alphanumeric() || " .-_+()".contains(c);
    let plain: String = name.chars().map(|c| if is_harmless(c) { c } else { '_' }).collect();
    let exact = utf8_percent_encode(name, ENCODED);
    format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{exact}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_given_exactly_and_cannot_leave_its_parameter() {
        for (name, plain, exact) in [
            ("my scan.pdf", "my scan.pdf", "my%20scan.pdf"),
            ("عکس.jpg", "___.jpg", "%D8%B9%DA%A9%D8%B3.jpg"),
            ("a\"; b='%41\\/", "a__ b___41__", "a%22%3B%20b%3D%27%2541%5C%2F"),
            ("a\r\nX: \0\u{7f}", "a__X_ __", "a%0D%0AX%3A%20%00%7F"),
        ] {
            let expected = format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{exact}");
            assert_eq!(disposition(Some(name)), expected);
        }
        assert_eq!(disposition(None), "attachment");
    }
}
