//! Matching the services that a tunnel has with those that the user has given. No I/O.

use super::Mode;
use crate::config::MAX_SERVICES;
use crate::text_file::harmless;

/// One of a tunnel's services. A tunnel without named ones has one, whose name is empty.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct ServiceRoute {
    /// The name under which the user gave the service's port or app. A source may have been given
    /// no port of this name.
    pub service: String,
    /// The name under which its port or app was given. A source may have been given no such port.
    pub local_name: String,
}

/// Pairs each service in `listed`, which the relay sent, with one of the names that the user has
/// `given`. There must be at least one of those.
pub(super) fn match_services(
    listed: &[String],
    given: &[&str],
    mode: Mode,
    needs_every_service: bool,
) -> Result<Vec<ServiceRoute>, String> {
    let route = |service: &str, local_name: &str| ServiceRoute {
        service: service.into(),
        local_name: local_name.into(),
    };
    if listed.len() > MAX_SERVICES {
        return Err(format!("the tunnel has more than {MAX_SERVICES} services"));
    }
    let mismatch = |problem: &str, name: &str| {
        let all = harmless(&listed.join(", "), 500);
        Err(format!("{problem}{}; the tunnel's services are {all}", harmless(name, 130)))
    };
    match (listed, given) {
        ([], [only]) => return Ok(vec![route("", only)]),
        ([], _) => {
            return Err("several services were given, but the tunnel has no named ones, \
                or its relay speaks only V1"
                .into());
        }
        ([service], [only]) if only.is_empty() || service == only => {
            return Ok(vec![route(service, only)]);
        }
        // A command line for V1 may have any name, since V1 sends none.
        ([service], [only]) if needs_every_service => {
            let [theirs, ours] = [service, *only].map(|name| harmless(name, 130));
            tracing::warn!(
                "the tunnel's only service is {theirs}, so {ours} is taken to mean that"
            );
            return Ok(vec![route(service, only)]);
        }
        // A source that was given no port at all already has a free one open.
        ([first, rest @ ..], [""]) if mode == Mode::Source && !needs_every_service => {
            let rest = rest.iter().map(|service| route(service, service));
            return Ok([route(first, "")].into_iter().chain(rest).collect());
        }
        (_, [""]) => return mismatch("each port or app needs a NAME= before it", ""),
        _ => {}
    }
    let spare = given.iter().find(|name| !listed.iter().any(|service| service == *name));
    if let Some(name) = spare.filter(|_| needs_every_service) {
        return mismatch("the tunnel has no service called ", name);
    }
    let missing = listed.iter().find(|service| !given.contains(&service.as_str()));
    if let Some(name) = missing.filter(|_| mode == Mode::Destination) {
        return mismatch("no app is given for the service ", name);
    }
    Ok(listed.iter().map(|service| route(service, service)).collect())
}
