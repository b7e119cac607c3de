//! Getting in: by a link the first time, and by name and passphrase after that.

use hyper::StatusCode;
use maud::html;

use super::layout::{self, passphrase_field, show_passphrase};
use super::refusal::Refusal;
use super::visit::{Cookie, Visit};
use super::{Result, Web};
use crate::endpoint::Access;
use crate::messenger::query::Query;

/// Opening the link changes nothing, since chat apps fetch links to show a preview.
pub(super) async fn join_page(web: &Web, visit: &Visit, secret: &str) -> Result {
    let (account, words) =
        (web.endpoint.account(&web.endpoint.linked_account(secret).await?).await?, visit.words);
    let title = words.naming("join-title", &account.name);
    let content = html! {
        h1 { (title) }
        form method="post" action=(visit.url(visit.path())) {
            input type="text" name="name" autocomplete="username" value=(account.name) hidden;
            @if account.sealed {
                p { (words.get("join-sealed")) }
                (passphrase_field(&words.get("passphrase"), "passphrase", "current-password"))
            } @else {
                p { (words.get("join-choose")) }
                p.notice { (words.get("join-warning")) }
                (passphrase_field(&words.get("passphrase"), "passphrase", "new-password"))
                (passphrase_field(&words.get("passphrase-again"), "again", "new-password"))
            }
            (show_passphrase(words))
            p.refusal role="alert" {}
            button.primary { (words.get(if account.sealed { "sign-in" } else { "join-start" })) }
        }
        (layout::languages(visit))
    };
    // A preview shows the title, so that has no name in it.
    Ok(layout::outside(visit, &words.get("app"), &content))
}

pub(super) async fn join(web: &Web, visit: &Visit, secret: &str) -> Result {
    let access = web.endpoint.linked_account(secret).await?;
    let form = visit.form(&["name", "passphrase", "again"]).await?;
    let passphrase = form.text("passphrase").unwrap_or_default();
    let access = if access.needs_passphrase() {
        check_passphrase(web, visit, Some(&access), &passphrase).await?
    } else {
        // This is no guess, and it may follow many guesses at a passphrase that was forgotten.
        web.endpoint.seal_by_link(&access, &new_passphrase(&form)?, Some(secret)).await?;
        web.guesses.note_success(access.account_number(), visit.info.peer.ip().to_canonical());
        web.endpoint.unlock(&access, &passphrase).await?
    };
    open_session(web, visit, &access, Some(secret)).await
}

pub(super) fn sign_in_page(visit: &Visit) -> Result {
    let words = visit.words;
    let content = html! {
        h1 { (words.get("app")) }
        form #sign-in method="post" action=(visit.url("/sign-in")) {
            label { (words.get("your-name")) input type="text" name="name" autocomplete="username" required dir="auto"; }
            (passphrase_field(&words.get("passphrase"), "passphrase", "current-password"))
            (show_passphrase(words))
            p.refusal role="alert" {}
            button.primary { (words.get("sign-in")) }
        }
        p.hint { (words.get("sign-in-first-time")) }
        p.hint { (words.get("sign-in-forgotten")) }
        (layout::languages(visit))
    };
    Ok(layout::outside(visit, &words.get("sign-in"), &content))
}

pub(super) async fn sign_in(web: &Web, visit: &Visit) -> Result {
    let form = visit.form(&["name", "passphrase"]).await?;
    let access = web.endpoint.sealed_account(&form.text("name").unwrap_or_default()).await?;
    let checked =
        check_passphrase(web, visit, access.as_ref(), &form.text("passphrase").unwrap_or_default())
            .await;
    open_session(
        web,
        visit,
        &checked.map_err(|refusal| refusal.instead_of("passphrase-wrong", "sign-in"))?,
        None,
    )
    .await
}

/// Checks a passphrase, unless too many have been tried. Without an account, every one is wrong.
pub(super) async fn check_passphrase(
    web: &Web,
    visit: &Visit,
    access: Option<&Access>,
    passphrase: &str,
) -> Result<Access> {
    let host = visit.info.peer.ip().to_canonical();
    let allowed = web.guesses.take_try(access.map(Access::account_number), host);
    allowed.map_err(|wait| Refusal::too_many_guesses(wait.as_secs().div_ceil(60).max(1)))?;
    let access = match access {
        Some(access) => web.endpoint.unlock(access, passphrase).await?,
        None => web.endpoint.pretend_to_unlock(passphrase).await?,
    };
    web.guesses.note_success(access.account_number(), host);
    Ok(access)
}

/// Reads a new passphrase, which must have been typed twice.
pub(super) fn new_passphrase(form: &Query) -> Result<String> {
    let passphrase =
        form.text("passphrase").filter(|first| Some(first) == form.text("again").as_ref());
    passphrase.ok_or_else(|| Refusal::new(StatusCode::BAD_REQUEST, "passphrases-differ"))
}

async fn open_session(web: &Web, visit: &Visit, access: &Access, link: Option<&str>) -> Result {
    let device = device(visit.header("user-agent").unwrap_or_default());
    let session = web.endpoint.open_session(access, &device, link).await?;
    visit.set_cookie(visit.redirect("/")?, Cookie::Session, Some(session.secret()))
}

/// Names a browser and its system, so that its owner can tell sessions apart. Each browser also
/// claims to be those after it in the list.
fn device(user_agent: &str) -> String {
    let browsers = [
        ("Edg", "Edge"),
        ("OPR", "Opera"),
        ("Samsung", "Samsung Internet"),
        ("Firefox", "Firefox"),
        ("FxiOS", "Firefox"),
        ("Chrom", "Chrome"),
        ("CriOS", "Chrome"),
        ("Safari", "Safari"),
    ];
    let systems = [
        ("Android", "Android"),
        ("iPhone", "iPhone"),
        ("iPad", "iPad"),
        ("Windows", "Windows"),
        ("Mac", "Mac"),
        ("CrOS", "ChromeOS"),
        ("Linux", "Linux"),
    ];
    let find = |known: &[(&str, &'static str)]| {
        known.iter().find(|(sign, _)| user_agent.contains(sign)).map(|(_, name)| *name)
    };
    [find(&browsers), find(&systems)].into_iter().flatten().collect::<Vec<_>>().join(" · ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_is_named_only_in_our_own_words() {
        let android = "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 Chrome/131.0.0.0 Mobile Safari/537.36";
        let iphone = "Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) Version/17.5 Mobile/15E148 Safari/604.1";
        assert_eq!(
            [android, iphone, "<b>curl</b>"].map(device),
            ["Chrome · Android", "Safari · iPhone", ""]
        );
    }
}
