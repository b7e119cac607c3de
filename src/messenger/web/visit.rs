//! What a page knows of its request: the language, the session and the form.
//!
//! Another site can make a browser send us a request, cookie and all. Three things stop that from
//! changing anything, as OWASP advises: the cookie is `SameSite`, a POST must say that it comes from one
//! of our pages, and it must hold a value that only our pages know.

use std::sync::Arc;

use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::header::{self, HeaderMap};
use hyper::http::request::Parts;
use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::language::Language;
use super::refusal::Refusal;
use super::{Result, Web};
use crate::clock::DAY;
use crate::endpoint::{self, Access, ErrorKind};
use crate::messenger::query::Query;
use crate::messenger::response::{self, Response, header_value};
use crate::net::http::{ConnectionInfo, Request};
use crate::net::read_small;
use crate::pki::Hash;
use crate::secret::Token;

/// Enough for a name and three passphrases, each character of which may take twelve octets.
const SMALL_FORM: usize = 48 << 10;
/// Browsers keep a cookie for at most 400 days.
const COOKIE_SECONDS: u64 = 400 * DAY.as_secs();
/// The name of the field, and of the header, that proves that a request comes from our page.
pub(super) const PROOF: &str = "proof";

pub(super) struct Visit {
    pub head: Parts,
    body: Mutex<Option<Incoming>>,
    pub info: Arc<ConnectionInfo>,
    pub words: &'static Language,
}

#[derive(Clone, Copy)]
pub(super) enum Cookie {
    Session,
    Language,
}

impl Visit {
    pub fn new(request: Request, info: Arc<ConnectionInfo>) -> Self {
        let (head, body) = request.into_parts();
        let mut visit = Self { head, body: Some(body).into(), info, words: Language::default() };
        let accepted = visit.header(header::ACCEPT_LANGUAGE.as_str()).unwrap_or_default();
        let chosen = visit.cookie(Cookie::Language).and_then(Language::with_tag);
        visit.words = chosen.unwrap_or_else(|| Language::best_for(accepted));
        visit
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    pub fn path(&self) -> &str {
        self.head.uri.path().strip_prefix(&self.info.prefix).unwrap_or_default()
    }

    /// Makes a link to one of our paths.
    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.info.prefix)
    }

    pub fn query(&self, known: &[&'static str]) -> Result<Query> {
        Ok(Query::parse(self.head.uri.query().unwrap_or_default(), known)?)
    }

    pub fn take_body(&self) -> Result<Incoming> {
        Ok(self
            .body
            .lock()
            .take()
            .ok_or_else(|| ErrorKind::Failed.because("a body was read twice"))?)
    }

    /// Reads a form that has only the `known` fields.
    pub async fn form(&self, known: &[&'static str]) -> Result<Query> {
        self.form_of_size(known, SMALL_FORM).await
    }

    async fn form_of_size(&self, known: &[&'static str], limit: usize) -> Result<Query> {
        let body = Zeroizing::new(
            read_small(self.take_body()?, limit).await.map_err(crate::net::Problem::from)?,
        );
        Ok(Query::parse(&String::from_utf8_lossy(&body), &[known, &[PROOF]].concat())?)
    }

    pub fn is_from_our_page(&self) -> bool {
        is_same_origin(&self.head.headers)
    }

    pub fn redirect(&self, path: &str) -> Result {
        let mut response = response::no_content();
        *response.status_mut() = StatusCode::SEE_OTHER;
        response.headers_mut().insert(header::LOCATION, header_value(self.url(path))?);
        Ok(response)
    }

    /// A browser sends a host's cookies to all of its ports, so the name has the port in it. Over TLS
    /// it has the prefix that keeps a page on plain HTTP from setting it.
    fn cookie_name(&self, cookie: Cookie) -> String {
        let purpose = match cookie {
            Cookie::Session => "session",
            Cookie::Language => "language",
        };
        let prefix = if self.info.is_tls { "__Host-" } else { "" };
        format!("{prefix}awalad-{purpose}-{}", self.info.local.port())
    }

    fn cookie(&self, cookie: Cookie) -> Option<&str> {
        let (name, lines) = (self.cookie_name(cookie), self.head.headers.get_all(header::COOKIE));
        let pairs = lines.into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
        let mut pairs =
            pairs.flat_map(|line| line.split(';')).filter_map(|pair| pair.trim().split_once('='));
        pairs.find(|(given, _)| *given == name).map(|(_, value)| value)
    }

    /// Adds a cookie to a response. Without a value, it deletes the cookie.
    pub fn set_cookie(
        &self,
        mut response: Response,
        cookie: Cookie,
        value: Option<&str>,
    ) -> Result {
        // Behind a proxy that adds TLS, only the browser knows that it is there. It sends
        // `Sec-Fetch-Site` only over TLS and to this very machine.
        let is_local =
            |host: &str| ["localhost", "127.", "[::1]"].iter().any(|own| host.starts_with(own));
        let is_tls = self.info.is_tls
            || self.header("origin").is_some_and(|origin| origin.starts_with("https:"))
            || self.header("sec-fetch-site").is_some()
                && !self.header("host").is_some_and(is_local);
        let line = format!(
            "{}={}; Path=/; Max-Age={}; HttpOnly; SameSite=Lax{}",
            self.cookie_name(cookie),
            value.unwrap_or_default(),
            value.map_or(0, |_| COOKIE_SECONDS),
            if is_tls { "; Secure" } else { "" },
        );
        response.headers_mut().append(header::SET_COOKIE, header_value(line)?);
        Ok(response)
    }
}

/// Browsers send `Sec-Fetch-Site` only over TLS and to localhost, and `Origin` with every POST.
fn is_same_origin(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    match (text("sec-fetch-site"), text("origin").and_then(|origin| origin.split_once("://"))) {
        (Some(site), _) => site == "same-origin",
        (None, Some((_, origin))) => {
            text("host").is_some_and(|host| host.eq_ignore_ascii_case(origin))
        }
        (None, None) => false,
    }
}

/// A visit by someone who is signed in.
pub(super) struct SignedIn<'a> {
    pub web: &'a Web,
    pub visit: &'a Visit,
    pub words: &'static Language,
    pub access: Access,
    pub session: Token,
}

impl<'a> SignedIn<'a> {
    pub async fn resume(web: &'a Web, visit: &'a Visit) -> endpoint::Result<Self> {
        let session = visit.cookie(Cookie::Session).and_then(|value| Token::new(value).ok());
        let session =
            session.ok_or_else(|| ErrorKind::Unauthorized.because("there is no session"))?;
        let access = web.endpoint.resume_session(&session).await?;
        Ok(Self { web, visit, words: visit.words, access, session })
    }

    /// Checks the session again, after a wait in which it may have been ended.
    pub async fn check_session(&self) -> Result<()> {
        Ok(self.web.endpoint.resume_session(&self.session).await.map(drop)?)
    }

    /// The value that each of this session's pages sends back with a change.
    pub fn proof(&self) -> String {
        hex::encode(Hash::sha256([&b"awalad form 1\0"[..], self.session.secret().as_bytes()]))
    }

    pub fn check_proof(&self, given: Option<&str>) -> Result<()> {
        // Tokens are compared in a way that takes no longer for a better guess.
        match given.map(Token::new) {
            Some(given) if given == Token::new(&self.proof()) => Ok(()),
            _ => Err(Refusal::new(StatusCode::FORBIDDEN, "stale-page")),
        }
    }

    /// Reads a form from one of this session's pages.
    pub async fn form(&self, known: &[&'static str]) -> Result<Query> {
        let form = self.visit.form(known).await?;
        self.check_proof(form.text(PROOF).as_deref()).map(|()| form)
    }

    /// The same, for a form that may have `size` octets of text, each of which takes up to three.
    pub async fn form_with_text(&self, known: &[&'static str], size: usize) -> Result<Query> {
        // A short text must not wait for a turn behind files.
        let is_small = self
            .visit
            .header("content-length")
            .and_then(|len| len.parse().ok())
            .is_some_and(|len: usize| len <= SMALL_FORM);
        let _turn =
            if is_small { None } else { Some(self.web.places.to_upload(&self.access).await?) };
        let form = self.visit.form_of_size(known, 3 * size + SMALL_FORM).await?;
        self.check_proof(form.text(PROOF).as_deref()).map(|()| form)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_post_must_say_that_it_comes_from_this_very_origin() {
        let judge = |pairs: &[(&'static str, &str)]| {
            let host = [("host", "192.168.1.1:8080")];
            let headers = host
                .iter()
                .chain(pairs)
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            is_same_origin(&headers.collect())
        };
        assert!(judge(&[("origin", "http://192.168.1.1:8080")]));
        assert!(judge(&[("sec-fetch-site", "same-origin"), ("origin", "https://proxy.example")]));
        assert!(!judge(&[("sec-fetch-site", "same-site"), ("origin", "http://192.168.1.1:8080")]));
        for origin in ["null", "http://192.168.1.1", "http://192.168.1.1:8080.other.example"] {
            assert!(!judge(&[("origin", origin)]), "{origin}");
        }
        assert!(!judge(&[]));
    }
}
