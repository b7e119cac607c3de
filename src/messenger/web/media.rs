//! Serves a message's file: as a download, or for a picture or a player.
//!
//! A contact chooses both the content and the name of a file. So a file is shown only if its first
//! octets are those of a format that cannot hold a script, and then under the type that we have found.
//! Every answer is sandboxed too, so even a browser that took it for a page would not give it our origin.

use hyper::header::{self, HeaderValue};

use super::Result;
use super::visit::SignedIn;
use crate::endpoint::FileView;
use crate::messenger::download;

/// A picture of more than this is left as a download, since a phone would load all of it unasked.
const MAX_PICTURE_SIZE: u64 = 25 << 20;
/// A browser that is sent to a picture's own address makes a page for it, which has to load it.
const POLICY: &str = "default-src 'none'; img-src 'self'; media-src 'self'; style-src 'unsafe-inline'; frame-ancestors 'none'; sandbox";

/// How a page offers a file, going by its name.
#[derive(Clone, Copy)]
pub(super) enum Medium {
    Image,
    Audio,
    Video,
}

impl Medium {
    pub fn of(file: &FileView) -> Option<Self> {
        match &*file.name.rsplit_once('.')?.1.to_ascii_lowercase() {
            "jpg" | "jpeg" | "png" | "gif" | "webp" | "avif" if file.size <= MAX_PICTURE_SIZE => {
                Some(Self::Image)
            }
            "mp3" | "m4a" | "aac" | "ogg" | "oga" | "opus" | "wav" | "flac" | "weba" => {
                Some(Self::Audio)
            }
            "mp4" | "m4v" | "mov" | "webm" | "3gp" => Some(Self::Video),
            _ => None,
        }
    }
}

pub(super) async fn download(person: &SignedIn<'_>, id: &str) -> Result {
    let content = person.web.endpoint.open_content(&person.access, id).await?;
    Ok(download::serve(content, &person.visit.head).await?)
}

pub(super) async fn show(person: &SignedIn<'_>, id: &str) -> Result {
    let content = person.web.endpoint.open_content(&person.access, id).await?;
    let media_type = harmless_type(&content.read(0).await?);
    let mut response = download::serve(content, &person.visit.head).await?;
    if let Some(media_type) = media_type {
        let headers = response.headers_mut();
        headers.remove(header::CONTENT_DISPOSITION);
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    }
    Ok(response)
}

fn harmless_type(start: &[u8]) -> Option<&'static str> {
    let at = |offset: usize, magic: &[u8]| {
        start.get(offset..).is_some_and(|rest| rest.starts_with(magic))
    };
    Some(match start {
        [0xff, 0xd8, 0xff, ..] => "image/jpeg",
        _ if at(0, b"\x89PNG\r\n\x1a\n") => "image/png",
        _ if at(0, b"GIF87a") || at(0, b"GIF89a") => "image/gif",
        _ if at(0, b"RIFF") && at(8, b"WEBP") => "image/webp",
        _ if at(0, b"RIFF") && at(8, b"WAVE") => "audio/wav",
        _ if at(4, b"ftypavi") => "image/avif",
        _ if at(4, b"ftypM4A") => "audio/mp4",
        _ if at(4, b"ftyp") => "video/mp4",
        [0x1a, 0x45, 0xdf, 0xa3, ..] => "video/webm",
        _ if at(0, b"OggS") => "audio/ogg",
        _ if at(0, b"fLaC") => "audio/flac",
        [0xff, 0xf1 | 0xf9, ..] => "audio/aac",
        [b'I', b'D', b'3', ..] | [0xff, 0xe0..=0xfb, ..] => "audio/mpeg",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_formats_that_cannot_hold_a_script_are_given_a_type() {
        assert_eq!(harmless_type(b"\xff\xd8\xff\xe0<script>"), Some("image/jpeg"));
        assert_eq!(harmless_type(b"\0\0\0\x20ftypisom"), Some("video/mp4"));
        for start in
            [&b"<svg xmlns"[..], b"<!doctype html>", b"%PDF-1.7", b"\xff\xfe<\0h\0", b"RIFF", b""]
        {
            assert_eq!(harmless_type(start), None, "{start:?}");
        }
    }
}
