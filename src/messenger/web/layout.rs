//! What the pages share: the document around them, its headers, and a few small parts.

use hyper::StatusCode;
use hyper::header::{self, HeaderValue};
use maud::{DOCTYPE, Markup, html};

use super::icons::{self, Icon};
use super::language::{LANGUAGES, Language};
use super::visit::{Cookie, PROOF, SignedIn, Visit};
use super::{Result, assets, chats};
use crate::clock::Timestamp;
use crate::endpoint::Conversation;
use crate::messenger::response::{self, Response};

/// Nothing is loaded from another host, and no script or style in a page's own text is run. A photo
/// that has been picked is shown from a blob.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; \
    media-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
/// What the scripts may have to say. They find it in the page, already translated.
const SCRIPT_WORDS: [&str; 10] = [
    "delete-confirm",
    "lost",
    "not-sent",
    "copied",
    "today",
    "yesterday",
    "cannot-shrink",
    "error-too-large",
    "error-invitation-absent",
    "new-message",
];

fn document(visit: &Visit, title: &str, scripts: &[&str], body: &Markup) -> Response {
    let words = visit.words;
    let page = html! {
        (DOCTYPE)
        html lang=(words.tag) dir=(if words.is_right_to_left { "rtl" } else { "ltr" }) {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1, interactive-widget=resizes-content";
                meta name="color-scheme" content="light dark";
                title { (title) }
                link rel="icon" href=(assets::url(visit, "icon.svg"));
                link rel="stylesheet" href=(assets::url(visit, "app.css"));
                @for script in ["page.js"].iter().chain(scripts) {
                    script type="module" src=(assets::url(visit, script)) {}
                }
            }
            body {
                (body)
                template #words { @for key in SCRIPT_WORDS { span data-key=(key) { (words.get(key)) } } }
            }
        }
    };
    let mut response =
        response::whole(StatusCode::OK, "text/html; charset=utf-8", page.into_string());
    response.headers_mut().extend([
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY)),
        // With no referrer at all, a browser would hide a form's origin from us too.
        (header::REFERRER_POLICY, HeaderValue::from_static("same-origin")),
    ]);
    response
}

/// A page for someone who is not signed in, or for an error.
pub(super) fn outside(visit: &Visit, title: &str, content: &Markup) -> Response {
    let body = html! {
        main.outside {
            img.logo src=(assets::url(visit, "icon.svg")) alt="" width="64" height="64";
            (content)
        }
    };
    document(visit, title, &[], &body)
}

/// What a page for someone who is signed in shows beside the list of conversations.
pub(super) struct Pane {
    pub title: String,
    /// Absent on the front page, where the list is all that a phone shows.
    pub content: Option<Markup>,
    /// The conversation that it is about.
    pub open: Option<i64>,
}

/// `position` is the account's latest event from before anything on the page was read, so that the
/// updates which follow it miss nothing.
pub(super) async fn inside(person: &SignedIn<'_>, position: u64, pane: Pane) -> Result {
    let SignedIn { web, visit, words, access, .. } = person;
    let account = web.endpoint.account(access).await?;
    let side = html! {
        header.bar {
            @if pane.content.is_none() { h1 { bdi { (account.name) } } } @else { p.title { bdi { (account.name) } } }
            (icon_link(visit, "/search", icons::SEARCH, &words.get("search")))
            (icon_link(visit, "/settings", icons::SETTINGS, &words.get("settings")))
            (icon_link(visit, "/new", icons::ADD, &words.get("add-contact")))
        }
        div #list { (chats::list(person, pane.open).await?) }
    };
    let body = html! {
        div #app .front[pane.content.is_none()] data-root=(visit.url("")) data-position=(position)
            data-open=[pane.open] data-account=(account.id) data-proof=(person.proof()) {
            aside #top aria-label=(words.get("way-title")) {
                p #lost role="alert" {}
                div #way { (web.way_out.bar(person).await?) }
                p #announcement .unseen aria-live="polite" {}
            }
            @if let Some(content) = &pane.content {
                main.pane { (content) }
                nav.side aria-label=(words.get("conversations")) { (side) }
            } @else {
                main.side { (side) }
                div.pane.blank aria-hidden="true" { img src=(assets::url(visit, "icon.svg")) alt="" width="96" height="96"; }
            }
        }
    };
    // Each page renews the cookie, which would otherwise end 400 days after signing in.
    let page = document(visit, &pane.title, &["live.js", "composer.js"], &body);
    visit.set_cookie(page, Cookie::Session, Some(person.session.secret()))
}

/// A page with a heading, a way back, and sections to scroll through.
pub(super) async fn sheet(
    person: &SignedIn<'_>,
    title: &str,
    back: &str,
    open: Option<i64>,
    content: &Markup,
) -> Result {
    let position = person.web.endpoint.latest_event(&person.access).await?;
    let content = html! {
        header.bar { (back_link(person, back)) h1 { bdi { (title) } } }
        div.sheet { (content) }
    };
    inside(person, position, Pane { title: title.into(), content: Some(content), open }).await
}

pub(super) fn back_link(person: &SignedIn<'_>, path: &str) -> Markup {
    icon_link(person.visit, path, icons::BACK, &person.words.get("back"))
}

fn icon_link(visit: &Visit, path: &str, icon: Icon, label: &str) -> Markup {
    html! { a.round href=(visit.url(path)) aria-label=(label) title=(label) { (icon) } }
}

/// A form that changes something, with the proof that it is ours and a place for its refusal.
pub(super) fn form(person: &SignedIn<'_>, path: &str, fields: &Markup) -> Markup {
    html! {
        form method="post" action=(person.visit.url(path)) {
            input type="hidden" name=(PROOF) value=(person.proof());
            (fields)
            p.refusal role="alert" {}
        }
    }
}

/// How much of a time a script shows, in the phone's own zone and calendar.
pub(super) enum TimeForm {
    Hour,
    /// The hour if it is today, and otherwise the day.
    Short,
    Day,
    Full,
}

/// Without scripts it is shown in UTC, since we do not know the phone's zone.
pub(super) fn time(at: Timestamp, form: TimeForm) -> Markup {
    let (text, minute) =
        (at.to_string(), |text: &str| text.get(..16).unwrap_or_default().replace('T', " "));
    let (name, shown) = match form {
        TimeForm::Hour => ("hour", format!("{} UTC", minute(&text))),
        TimeForm::Full => ("full", format!("{} UTC", minute(&text))),
        TimeForm::Short => ("short", at.date()),
        TimeForm::Day => ("day", at.date()),
    };
    html! { time datetime=(text) data-form=(name) dir="auto" { (shown) } }
}

pub(super) fn avatar(conversation: &Conversation) -> Markup {
    let initial = conversation.contact.name.chars().next().into_iter().flat_map(char::to_uppercase);
    html! { span class={ "avatar hue-" (conversation.id % 6) } aria-hidden="true" { (initial.collect::<String>()) } }
}

/// The links that choose a language, and then come back to this page.
pub(super) fn languages(visit: &Visit) -> Markup {
    let link = |language: &Language| {
        visit.url(&format!("/language?tag={}&back={}", language.tag, visit.path()))
    };
    html! {
        ul.languages aria-label=(visit.words.get("language")) {
            @for language in &LANGUAGES {
                li {
                    a href=(link(language)) lang=(language.tag) aria-current=[(language.tag == visit.words.tag).then_some("true")] {
                        (language.name)
                    }
                }
            }
        }
    }
}

/// A labelled field for a passphrase. `purpose` tells a password manager what to do with it.
pub(super) fn passphrase_field(label: &str, name: &str, purpose: &str) -> Markup {
    let least = (purpose == "new-password").then_some(8);
    html! {
        label { (label) input type="password" name=(name) autocomplete=(purpose) required minlength=[least] maxlength="1024" dir="auto"; }
    }
}

/// Lets the person check what they have typed, which is hard to get right on a phone.
pub(super) fn show_passphrase(words: &Language) -> Markup {
    html! { label.check.scripted { input type="checkbox" data-reveal; (words.get("show-passphrase")) } }
}
