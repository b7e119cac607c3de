//! The page that finds messages by their words.

use maud::html;

use super::layout::{self, TimeForm, avatar, time};
use super::visit::SignedIn;
use super::{Result, bubble, icons};

pub(super) async fn page(person: &SignedIn<'_>) -> Result {
    let SignedIn { web, visit, words, access, .. } = person;
    // It is a POST, so that what someone has looked for stays out of the browser's history.
    let given = match visit.head.method {
        hyper::Method::POST => Some(person.form(&["words", "before"]).await?),
        _ => None,
    };
    let [sought, before] =
        ["words", "before"].map(|name| given.as_ref().and_then(|form| form.text(name)));
    let sought: String = sought.unwrap_or_default().trim().chars().take(200).collect();
    let (results, conversations) = match sought.is_empty() {
        true => (None, Vec::new()),
        false => (
            Some(web.endpoint.search(access, &sought, before.as_deref()).await?),
            web.endpoint.conversations(access).await?,
        ),
    };
    let field = html! {
        div.line {
            input type="search" name="words" value=(sought) aria-label=(words.get("search-label")) placeholder=(words.get("search-label")) required maxlength="200" autocomplete="off" autofocus[results.is_none()] dir="auto";
            button.round.primary aria-label=(words.get("search")) { (icons::SEARCH) }
        }
    };
    let content = html! {
        search { (layout::form(person, "/search", &field)) }
        @if let Some(results) = results {
            @if results.messages.is_empty() {
                p.hint { (words.get(if results.go_on_before.is_some() { "search-none-yet" } else { "search-none" })) }
            }
            ul.rows {
                @for message in &results.messages {
                    @if let Some(conversation) = conversations.iter().find(|each| each.contact.name == message.contact) {
                        li {
                            a.row.hit href=(visit.url(&format!("/chat/{}?at={}", conversation.id, message.id))) {
                                (avatar(conversation))
                                span.name { bdi { (message.contact) } }
                                (time(message.sent_at, TimeForm::Short))
                                span.preview dir="auto" { (message.text.clone().or(message.file.as_ref().map(|file| file.name.clone())).unwrap_or_else(|| bubble::summary(words, message))) }
                            }
                        }
                    }
                }
            }
            @if let Some(id) = results.go_on_before {
                (layout::form(person, "/search", &html! {
                    input type="hidden" name="words" value=(sought);
                    input type="hidden" name="before" value=(id);
                    button { (words.get("search-older")) }
                }))
            }
        }
    };
    layout::sheet(person, &words.get("search"), "/", None, &content).await
}
