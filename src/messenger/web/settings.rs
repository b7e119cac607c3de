//! A person's own settings: their language, their passphrase, and the phones that are signed in.

use maud::html;

use super::language::Language;
use super::layout::{self, TimeForm, form, passphrase_field, show_passphrase, time};
use super::refusal::Refusal;
use super::visit::{Cookie, SignedIn, Visit};
use super::{Result, entry};

pub(super) async fn page(person: &SignedIn<'_>) -> Result {
    let SignedIn { web, visit, words, access, session } = person;
    let (account, sessions) =
        (web.endpoint.account(access).await?, web.endpoint.sessions(access, session).await?);
    let has_changed = visit.query(&["changed"])?.text("changed").is_some();
    let new_passphrase = html! {
        input type="text" name="name" autocomplete="username" value=(account.name) hidden;
        (passphrase_field(&words.get("passphrase-old"), "old", "current-password"))
        (passphrase_field(&words.get("passphrase-new"), "passphrase", "new-password"))
        (passphrase_field(&words.get("passphrase-again"), "again", "new-password"))
        (show_passphrase(words))
        button.primary { (words.get("passphrase-change")) }
    };
    let content = html! {
        @if has_changed { p.notice.good role="status" { (words.get("passphrase-changed")) } }
        section { h2 { (words.get("language")) } (layout::languages(visit)) }
        section {
            h2 { (words.get("sessions")) }
            ul.sessions {
                @for session in sessions {
                    li {
                        div {
                            b { @if session.device.is_empty() { (words.get("session-unknown")) } @else { bdi { (session.device) } } }
                            small { (words.around("session-opened", &time(session.created_at, TimeForm::Full))) }
                            @if session.is_current {
                                small { (words.get("session-this")) }
                            } @else if let Some(at) = session.used_at {
                                small { (words.around("session-used", &time(at, TimeForm::Day))) }
                            }
                        }
                        @if !session.is_current {
                            (form(person, &format!("/settings/sessions/{}", session.id), &html! { button { (words.get("session-end")) } }))
                        }
                    }
                }
            }
            p.hint { (words.naming("sessions-more", &account.name)) }
        }
        section {
            details.fold {
                summary { (words.get("passphrase-change")) }
                p { (words.get("passphrase-change-more")) }
                (form(person, "/settings/passphrase", &new_passphrase))
            }
        }
        section { (form(person, "/sign-out", &html! { button.danger { (words.get("sign-out")) } })) }
    };
    layout::sheet(person, &words.get("settings"), "/", None, &content).await
}

/// The choice is the phone's, and not the account's, so it also holds before signing in.
pub(super) fn choose_language(visit: &Visit) -> Result {
    let query = visit.query(&["tag", "back"])?;
    let language =
        query.text("tag").as_deref().and_then(Language::with_tag).ok_or_else(Refusal::not_found)?;
    // Only our own pages with these links are gone back to, so this cannot lead to another site.
    let is_ours = |path: &String| {
        path == "/settings"
            || path
                .strip_prefix("/join/")
                .is_some_and(|secret| secret.bytes().all(|c| c.is_ascii_alphanumeric()))
    };
    let back = query.text("back").filter(is_ours);
    visit.set_cookie(
        visit.redirect(back.as_deref().unwrap_or("/"))?,
        Cookie::Language,
        Some(language.tag),
    )
}

pub(super) async fn change_passphrase(person: &SignedIn<'_>) -> Result {
    let SignedIn { web, visit, access, session, .. } = person;
    let given = person.form(&["name", "old", "passphrase", "again"]).await?;
    let new = entry::new_passphrase(&given)?;
    let access =
        entry::check_passphrase(web, visit, Some(access), &given.text("old").unwrap_or_default())
            .await?;
    web.endpoint.change_passphrase(&access, &new, session).await?;
    visit.redirect("/settings?changed")
}

pub(super) async fn end_session(person: &SignedIn<'_>, id: &str) -> Result {
    person.form(&[]).await?;
    person.web.endpoint.end_session(&person.access, id).await?;
    person.visit.redirect("/settings")
}

pub(super) async fn sign_out(person: &SignedIn<'_>) -> Result {
    let SignedIn { web, visit, access, session, .. } = person;
    person.form(&[]).await?;
    for own in web.endpoint.sessions(access, session).await?.iter().filter(|each| each.is_current) {
        web.endpoint.end_session(access, &own.id).await?;
    }
    visit.set_cookie(visit.redirect("/")?, Cookie::Session, None)
}
