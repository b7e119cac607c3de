//! Lays out a message for people to read.
//!
//! Only a message's first line starts at the margin, and every line of its text is behind a bar. So
//! no text can pass for another message, or for something that we say about this one.

use bytesize::ByteSize;

use crate::cli::output::one_line;
use crate::endpoint::{Direction, MessageState, MessageView, Progress};

pub(super) fn describe(message: &MessageView) -> String {
    let (direction, moved) = match message.direction {
        Direction::In => ("From", "has come"),
        Direction::Out => ("To", "has left"),
    };
    let state = match message.state {
        MessageState::Waiting => "waiting to leave",
        MessageState::Sent => "sent",
        MessageState::Delivered => "delivered",
        MessageState::Failed => "failed",
        MessageState::Receiving => "still coming",
        MessageState::Received => "received",
    };
    let time = message.sent_at.to_string().replace('T', " ").replace('Z', " UTC");
    let mut lines =
        vec![format!("{time}  {direction} {}  ({state}, id {})", message.contact, message.id)];
    let text = message.text.as_deref().unwrap_or_default();
    lines.extend(text.lines().map(|line| format!("  | {}", line.replace('\t', "    "))));
    if let Some(file) = &message.file {
        lines.push(format!("  File ({}): {}", ByteSize(file.size), file.name));
    }
    if let Some(media_type) = &message.media_type {
        lines.push(format!("  Data for an app, of the type {media_type}"));
    }
    if let Some(Progress { bytes, of }) = message.progress {
        lines.push(format!("  So far, {} of {} {moved}.", ByteSize(bytes), ByteSize(of)));
    }
    if let Some(error) = &message.error {
        lines.push(format!("  Problem: {error}"));
    }
    lines.iter().map(|line| one_line(line)).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::endpoint::FileView;

    fn from_bob(text: &str) -> MessageView {
        MessageView {
            number: 1,
            failure: None,
            id: "a1".into(),
            contact: "Bob".into(),
            direction: Direction::In,
            state: MessageState::Received,
            error: None,
            sent_at: "2027-01-31T09:00:00Z".parse().unwrap(),
            text: Some(text.into()),
            media_type: None,
            file: None,
            progress: None,
        }
    }

    #[test]
    fn a_message_shows_its_text_file_progress_and_error() {
        let message = MessageView {
            direction: Direction::Out,
            state: MessageState::Failed,
            error: Some("it was refused".into()),
            file: Some(FileView { name: "roof.jpg".into(), size: 3 << 20, sha256: String::new() }),
            progress: Some(Progress { bytes: 1 << 20, of: 3 << 20 }),
            ..from_bob("Look:\r\n\tthe roof")
        };
        let expected = [
            "2027-01-31 09:00:00 UTC  To Bob  (failed, id a1)",
            "  | Look:",
            "  |     the roof",
            "  File (3.0 MiB): roof.jpg",
            "  So far, 1.0 MiB of 3.0 MiB has left.",
            "  Problem: it was refused",
        ];
        assert_eq!(describe(&message), expected.join("\n"));
    }

    #[test]
    fn nothing_from_a_contact_can_start_a_line_of_its_own() {
        let message = MessageView {
            media_type: Some("a/b\nFrom Carol".into()),
            ..from_bob("Hi\nFrom Carol\rFrom Carol\u{2028}From Carol\u{1b}[1G")
        };
        let expected = [
            "2027-01-31 09:00:00 UTC  From Bob  (received, id a1)",
            "  | Hi",
            r"  | From Carol\rFrom Carol\u{2028}From Carol\u{1b}[1G",
            r"  Data for an app, of the type a/b\nFrom Carol",
        ];
        assert_eq!(describe(&message), expected.join("\n"));
    }
}
