//! The web app: a messenger for the household's phones, with nothing to install.
//!
//! Its pages are rendered here, and work without scripts. The scripts in `assets` add live updates, files and
//! drafts. This file hands each request to its page.
//!
//! - `visit` is what every page knows of a request, and has the checks against other sites.
//! - `language` has the translations, `refusal` puts an error into them, and `layout` and `icons` have
//!   what pages share.
//! - `entry` lets people in, and `guesses` limits their tries at a passphrase.
//! - `chats` shows conversations, with a `bubble` for each message. `actions` sends and deletes, `media`
//!   serves files, and `updates` keeps an open page current, with the `way_out` at its top.
//! - `contacts`, `search` and `settings` are the other pages.

mod actions;
mod assets;
mod bubble;
mod chats;
mod contacts;
mod entry;
mod guesses;
mod icons;
mod language;
mod layout;
mod media;
mod refusal;
mod search;
mod settings;
mod updates;
mod visit;
mod way_out;

use std::sync::Arc;

use hyper::{Method, StatusCode};

use super::places::Places;
use super::response::Response;
use crate::control::ControlServer;
use crate::endpoint::{Endpoint, ErrorKind};
use crate::net::http::{ConnectionInfo, Request};
use guesses::Guesses;
use refusal::Refusal;
use visit::{SignedIn, Visit};
use way_out::WayOut;

type Result<T = Response> = std::result::Result<T, Refusal>;

pub(super) struct Web {
    endpoint: Arc<Endpoint>,
    places: Arc<Places>,
    guesses: Guesses,
    way_out: WayOut,
}

impl Web {
    pub fn new(
        endpoint: Arc<Endpoint>,
        control: Arc<ControlServer>,
        places: Arc<Places>,
    ) -> Arc<Self> {
        Arc::new(Self {
            endpoint,
            places,
            guesses: Guesses::default(),
            way_out: WayOut::new(control),
        })
    }

    pub async fn answer(self: Arc<Self>, request: Request, info: Arc<ConnectionInfo>) -> Response {
        let (visit, places) = (Arc::new(Visit::new(request, info)), self.places.clone());
        let own = visit.clone();
        let work = Box::pin(async move { self.route(&own).await });
        let answer = match visit.head.method {
            Method::GET | Method::HEAD => work.await,
            Method::POST if !visit.is_from_our_page() => {
                Err(Refusal::new(StatusCode::FORBIDDEN, "foreign"))
            }
            Method::POST => {
                places.to_the_end(work).await.unwrap_or_else(|problem| Err(problem.into()))
            }
            _ => Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "not-found")),
        };
        answer.unwrap_or_else(|refusal| refusal.page(&visit))
    }

    async fn route(&self, visit: &Visit) -> Result {
        let path: Vec<_> = visit.path().split('/').skip(1).collect();
        let is_post = visit.head.method == Method::POST;
        match (is_post, &path[..]) {
            (_, []) => return visit.redirect("/"),
            (false, ["assets", version, name]) => return assets::serve(version, name),
            (false, ["language"]) => return settings::choose_language(visit),
            (false, ["join", secret]) => return entry::join_page(self, visit, secret).await,
            (true, ["join", secret]) => return entry::join(self, visit, secret).await,
            (true, ["sign-in"]) => return entry::sign_in(self, visit).await,
            _ => {}
        }
        let person = &match SignedIn::resume(self, visit).await {
            Err(error) if error.kind == ErrorKind::Unauthorized => {
                return match (is_post, &path[..]) {
                    (false, [""]) => entry::sign_in_page(visit),
                    (true, _) | (_, ["updates" | "file" | "media", ..]) => Err(error.into()),
                    _ => visit.redirect("/"),
                };
            }
            resumed => resumed?,
        };
        let id = |text: &str| text.parse::<i64>().map_err(|_| Refusal::not_found());
        match (is_post, &path[..]) {
            (false, [""]) => chats::front_page(person).await,
            (false, ["updates"]) => updates::wait(person).await,
            (false, ["chat", chat]) => chats::page(person, id(chat)?).await,
            (true, ["chat", chat, "text"]) => actions::send_text(person, id(chat)?).await,
            (true, ["chat", chat, "file"]) => actions::send_file(person, id(chat)?).await,
            (true, ["chat", chat, message, "delete"]) => {
                actions::delete(person, id(chat)?, message).await
            }
            (true, ["chat", chat, message, "again"]) => {
                actions::send_again(person, id(chat)?, message).await
            }
            (false, ["file", message]) => media::download(person, message).await,
            (false, ["media", message]) => media::show(person, message).await,
            (false, ["new"]) => contacts::new_page(person).await,
            (true, ["invite"]) => contacts::invite(person).await,
            (true, ["accept"]) => contacts::accept(person).await,
            (false, ["contact", chat]) => contacts::page(person, id(chat)?).await,
            (true, ["contact", chat, change]) => contacts::change(person, id(chat)?, change).await,
            (_, ["search"]) => search::page(person).await,
            (false, ["settings"]) => settings::page(person).await,
            (true, ["settings", "passphrase"]) => settings::change_passphrase(person).await,
            (true, ["settings", "sessions", session]) => {
                settings::end_session(person, session).await
            }
            (true, ["sign-out"]) => settings::sign_out(person).await,
            _ => Err(Refusal::not_found()),
        }
    }
}
