//! The list of conversations, and the page of one.

use maud::{Markup, html};

use super::layout::{self, Pane, TimeForm, avatar, time};
use super::visit::{PROOF, SignedIn};
use super::{Result, bubble, icons};
use crate::endpoint::{
    ContactState, Conversation, Direction, MAX_FILE_SIZE, MAX_UNREAD, MessagePage, Paging,
};

pub(super) async fn front_page(person: &SignedIn<'_>) -> Result {
    let position = person.web.endpoint.latest_event(&person.access).await?;
    layout::inside(
        person,
        position,
        Pane { title: person.words.get("app"), content: None, open: None },
    )
    .await
}

pub(super) async fn list(person: &SignedIn<'_>, open: Option<i64>) -> Result<Markup> {
    let SignedIn { web, visit, words, access, .. } = person;
    let conversations = web.endpoint.conversations(access).await?;
    if conversations.is_empty() {
        return Ok(html! {
            div.empty {
                h2 { (words.get("no-contacts")) }
                p { (words.get("no-contacts-more")) }
                a.button.primary href=(visit.url("/new")) { (words.get("add-contact")) }
            }
        });
    }
    Ok(
        html! { ul.rows { @for each in &conversations { li { (row(person, each, open == Some(each.id))) } } } },
    )
}

fn row(
    SignedIn { visit, words, .. }: &SignedIn<'_>,
    conversation: &Conversation,
    is_open: bool,
) -> Markup {
    let Conversation { id, contact, unread, last, .. } = conversation;
    let shown_count =
        if *unread < MAX_UNREAD { unread.to_string() } else { format!("{}+", MAX_UNREAD - 1) };
    html! {
        a.row.unread[*unread > 0] href=(visit.url(&format!("/chat/{id}"))) aria-current=[is_open.then_some("page")] {
            (avatar(conversation))
            span.name { bdi { (contact.name) } }
            @if let Some(last) = last { (time(last.sent_at, TimeForm::Short)) }
            span.preview {
                @match (contact.state, last) {
                    (ContactState::Invited, _) => i { (words.get("state-invited")) },
                    (ContactState::Blocked, _) => i { (words.get("state-blocked")) },
                    (ContactState::Lapsed, _) => i { (words.get("state-lapsed")) },
                    (ContactState::Active, None) => i { (words.get("no-messages")) },
                    (ContactState::Active, Some(last)) => {
                        @if last.direction == Direction::Out { (bubble::state(words, last, false)) }
                        span.cut dir="auto" { (bubble::summary(words, last)) }
                    }
                }
            }
            @if *unread > 0 {
                span.count { span aria-hidden="true" { (words.digits(&shown_count)) } span.unseen { (words.counting("unread", (*unread).into())) } }
            }
        }
    }
}

/// What a conversation's page shows besides its messages. An open page is loaded again when it changes.
pub(super) fn standing(Conversation { contact, .. }: &Conversation) -> String {
    let changed_at = contact.safety_number_changed_at.map_or(0, |time| time.unix());
    format!("{} {changed_at} {}", contact.state as u8, contact.name)
}

pub(super) async fn page(person: &SignedIn<'_>, id: i64) -> Result {
    let SignedIn { web, visit, words, access, .. } = person;
    let query = visit.query(&["before", "after", "at"])?;
    let paging = (query.text("before").map(Paging::Before))
        .or(query.text("after").map(Paging::After))
        .or(query.text("at").map(Paging::UpTo))
        .unwrap_or(Paging::Latest);
    let position = web.endpoint.latest_event(access).await?;
    let conversation = web.endpoint.conversation(access, id).await?;
    let MessagePage { messages, has_older, has_newer } =
        web.endpoint.conversation_page(access, id, &paging).await?;
    if conversation.unread > 0 && !has_newer {
        // A full disk must not keep anyone from reading.
        web.endpoint.mark_read(access, id, position).await.ok();
    }
    let (here, name, found) =
        (visit.url(&format!("/chat/{id}")), &conversation.contact.name, query.text("at"));
    let content = html! {
        header.bar {
            (layout::back_link(person, "/"))
            a.who href=(visit.url(&format!("/contact/{id}"))) title=(words.get("contact-details")) {
                (avatar(&conversation)) h1 { bdi { (name) } }
            }
        }
        @if matches!(conversation.contact.state, ContactState::Active | ContactState::Lapsed) {
            a.skip href="#text" { (words.get("skip-to-writing")) }
        }
        div #scroller tabindex="0" role="region" aria-label=(words.get("app")) {
            div #history data-standing=(standing(&conversation)) {
                @if let Some(first) = messages.first().filter(|_| has_older) {
                    a #older .button href={ (here) "?before=" (first.id) } { (words.get("older")) }
                } @else {
                    p.aside { (words.naming("conversation-start", name)) }
                }
                div #messages { @for message in &messages { (bubble::render(person, id, message, found.as_ref() == Some(&message.id))) } }
                @if let Some(last) = messages.last().filter(|_| has_newer) {
                    a #newer .button href={ (here) "?after=" (last.id) } { (words.get("newer")) }
                }
            }
        }
        (footer(person, &conversation))
    };
    layout::inside(
        person,
        position,
        Pane { title: name.clone(), content: Some(content), open: Some(id) },
    )
    .await
}

/// What stands in the way of writing, and the means to write.
fn footer(person: &SignedIn<'_>, conversation: &Conversation) -> Markup {
    let (Conversation { id, contact, .. }, words) = (conversation, person.words);
    let details = person.visit.url(&format!("/contact/{id}"));
    let notice = |text: &Markup, action: &str| html! { p.notice { (text) " " a href=(details) { (words.get(action)) } } };
    let named = |key: &str| html! { (words.naming(key, &contact.name)) };
    html! {
        footer {
            @if let Some(at) = conversation.unheeded_change {
                (notice(&words.around("safety-changed", &time(at, TimeForm::Day)), "safety-compare"))
            }
            @match contact.state {
                ContactState::Invited => (notice(&named("invited-more"), "invite-again")),
                ContactState::Blocked => (notice(&named("blocked-more"), "unblock")),
                ContactState::Lapsed => { (notice(&named("lapsed-more"), "invite-again")) (composer(person, *id)) }
                ContactState::Active => (composer(person, *id)),
            }
        }
    }
}

fn composer(person: &SignedIn<'_>, id: i64) -> Markup {
    let SignedIn { visit, words, .. } = person;
    html! {
        form #composer method="post" action=(visit.url(&format!("/chat/{id}/text"))) data-max-size=(MAX_FILE_SIZE) {
            input type="hidden" name=(PROOF) value=(person.proof());
            p.refusal role="alert" {}
            div #picked hidden {
                img alt="" hidden;
                div {
                    p.cut dir="auto" {}
                    label.check { input #shrink type="checkbox" checked; (words.get("shrink")) }
                    progress max="1" value="0" aria-label=(words.get("uploading")) hidden {}
                }
                button #unpick .round type="button" aria-label=(words.get("cancel")) title=(words.get("cancel")) { (icons::CLOSE) }
            }
            div.line {
                input #pick type="file" multiple hidden;
                input #take type="file" accept="image/*" capture="environment" hidden;
                button.round.scripted type="button" data-opens="pick" aria-label=(words.get("attach")) title=(words.get("attach")) { (icons::ATTACH) }
                button.round.scripted.camera type="button" data-opens="take" aria-label=(words.get("camera")) title=(words.get("camera")) { (icons::CAMERA) }
                textarea #text name="text" rows="1" dir="auto" aria-label=(words.get("message")) placeholder=(words.get("message")) {}
                button.round.primary aria-label=(words.get("send")) title=(words.get("send")) { (icons::SEND) }
            }
        }
    }
}
