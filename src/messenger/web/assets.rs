//! The style sheet, the scripts and the icon, which are built into the program.

use std::sync::LazyLock;

use hyper::StatusCode;
use hyper::header::{self, HeaderValue};

use super::Result;
use super::refusal::Refusal;
use super::visit::Visit;
use crate::messenger::response;
use crate::pki::Hash;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 5] = [
    ("app.css", "text/css; charset=utf-8", include_str!("assets/app.css")),
    ("icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("page.js", SCRIPT, include_str!("assets/page.js")),
    ("live.js", SCRIPT, include_str!("assets/live.js")),
    ("composer.js", SCRIPT, include_str!("assets/composer.js")),
];

/// It changes with any asset, and is in their paths, so a browser may keep them for ever.
static VERSION: LazyLock<String> = LazyLock::new(|| {
    hex::encode(&Hash::sha256(ASSETS.map(|(_, _, content)| content.as_bytes()))[..6])
});

pub(super) fn url(visit: &Visit, name: &str) -> String {
    visit.url(&format!("/assets/{}/{name}", *VERSION))
}

pub(super) fn serve(version: &str, name: &str) -> Result {
    let asset = ASSETS.into_iter().find(|(known, ..)| *known == name && version == *VERSION);
    let (_, content_type, content) = asset.ok_or_else(Refusal::not_found)?;
    let mut response = response::whole(StatusCode::OK, content_type, content);
    let for_ever = HeaderValue::from_static("public, max-age=31536000, immutable");
    response.headers_mut().insert(header::CACHE_CONTROL, for_ever);
    // A browser opens several connections for these, and would then keep them idle at our expense.
    response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    Ok(response)
}
