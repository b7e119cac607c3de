//! One message, as a conversation shows it.

use maud::{Markup, html};

use super::icons;
use super::language::Language;
use super::layout::{self, TimeForm, time};
use super::media::Medium;
use super::visit::SignedIn;
use crate::endpoint::{Direction, Failure, MessageState, MessageView};

/// `is_found` marks the message that a search has led to.
pub(super) fn render(
    person: &SignedIn<'_>,
    chat: i64,
    message: &MessageView,
    is_found: bool,
) -> Markup {
    let SignedIn { visit, words, .. } = person;
    let (id, is_own) = (&message.id, message.direction == Direction::Out);
    let action = |name: &str, label: &str| {
        layout::form(
            person,
            &format!("/chat/{chat}/{id}/{name}"),
            &html! { button.danger[name == "delete"] { (words.get(label)) } },
        )
    };
    let has_content = (message.file.is_some() || message.media_type.is_some())
        && message.state != MessageState::Receiving;
    html! {
        div.message.own[is_own].found[is_found] id={ "m-" (id) } data-number=(message.number) {
            div.bubble {
                span.unseen { @if is_own { (words.get("you")) } @else { bdi { (message.contact) } } ": " }
                (attachment(person, message))
                @if let Some(text) = &message.text { p.text dir="auto" { (text) } }
                div.status {
                    @if let Some(progress) = message.progress.filter(|_| message.error.is_none()) {
                        @let label = words.counting(if is_own { "percent-sent" } else { "percent-received" }, progress.bytes * 100 / progress.of.max(1));
                        progress max=(progress.of) value=(progress.bytes) aria-label=(label) {}
                    }
                    @if message.error.is_some() { p.failure { (words.get(failure_key(message))) } }
                    @if message.state == MessageState::Failed { (action("again", "send-again")) }
                    details.menu {
                        summary {
                            (time(message.sent_at, TimeForm::Hour))
                            @if is_own || message.state == MessageState::Receiving && message.error.is_none() { (state(words, message, true)) }
                            span.unseen { (words.get("message-options")) }
                            (icons::MORE)
                        }
                        @if is_own && message.error.is_none() { p { (words.get(&format!("{}-more", state_key(message.state)))) } }
                        div.actions {
                            @if has_content { a.button href=(visit.url(&format!("/file/{id}"))) download { (words.get("save")) } }
                            (action("delete", "delete"))
                        }
                    }
                }
            }
        }
    }
}

fn attachment(SignedIn { visit, words, .. }: &SignedIn<'_>, message: &MessageView) -> Markup {
    let (name, size) = match (&message.file, &message.media_type) {
        (Some(file), _) => (&file.name, words.size(file.size)),
        (None, Some(media_type)) if message.text.is_none() => (media_type, String::new()),
        _ => return Markup::default(),
    };
    let label = html! { span.label { span.cut dir="auto" { (name) } small { (size) } } };
    if message.state == MessageState::Receiving {
        return html! { div.attachment { div.file { (icons::FILE) (label) } } };
    }
    let [shown, saved] =
        ["media", "file"].map(|route| visit.url(&format!("/{route}/{}", message.id)));
    let medium = message.file.as_ref().and_then(Medium::of);
    html! {
        // The script shows the link in place of a picture or a player that turns out not to work.
        div.attachment.whole.shown[medium.is_some()] {
            @match medium {
                Some(Medium::Image) => a.picture href=(shown) { img src=(shown) alt=(words.naming("photo-named", name)) loading="lazy"; },
                Some(Medium::Video) => video src=(shown) controls preload="metadata" playsinline aria-label=(name) {},
                Some(Medium::Audio) => audio src=(shown) controls preload="metadata" aria-label=(name) {},
                None => {}
            }
            a.file href=(saved) download { (icons::DOWNLOAD) (label) }
        }
    }
}

/// A message's state, as a mark and in words. Where the words are not shown, they are still read out.
pub(super) fn state(words: &Language, message: &MessageView, is_spelt_out: bool) -> Markup {
    let icon = match message.state {
        MessageState::Waiting | MessageState::Receiving => icons::CLOCK,
        MessageState::Sent => icons::SENT,
        MessageState::Delivered | MessageState::Received => icons::DELIVERED,
        MessageState::Failed => icons::ALERT,
    };
    html! {
        span.state.failed[message.state == MessageState::Failed] { (icon) span.unseen[!is_spelt_out] { (words.get(state_key(message.state))) } }
    }
}

fn state_key(state: MessageState) -> &'static str {
    match state {
        MessageState::Waiting => "waiting",
        MessageState::Sent => "sent",
        MessageState::Delivered | MessageState::Received => "delivered",
        MessageState::Failed => "failed",
        MessageState::Receiving => "receiving",
    }
}

fn failure_key(message: &MessageView) -> &'static str {
    match (message.failure, message.direction) {
        (Some(Failure::Expired), Direction::In) => "failure-incomplete",
        (Some(Failure::Expired), Direction::Out) => "failure-expired",
        (Some(Failure::NoReceipt), _) => "failure-no-receipt",
        (Some(Failure::Refused), _) => "failure-refused",
        (Some(Failure::Declined), _) => "failure-declined",
        (Some(Failure::KeyChanged), _) => "failure-key-changed",
        (Some(Failure::Damaged), _) => "failure-damaged",
        (None, _) => "failed",
    }
}

/// One line that stands for a message in a list.
pub(super) fn summary(words: &Language, message: &MessageView) -> String {
    match (&message.text, &message.file) {
        (Some(text), _) => text.clone(),
        (None, Some(file)) => match Medium::of(file) {
            Some(Medium::Image) => words.get("photo"),
            Some(Medium::Video) => words.get("video"),
            Some(Medium::Audio) => words.get("audio"),
            None => file.name.clone(),
        },
        (None, None) if message.error.is_some() => words.get("failure-damaged"),
        (None, None) => words.get("file"),
    }
}
