//! Matching a tunnel's services with the user's ports and apps.

use super::names;
use crate::tunnel::Mode::{self, Destination, Source};
use crate::tunnel::services::match_services;

/// As `SERVICE:LOCAL_NAME` for each route.
fn routes(listed: &[&str], given: &[&str], mode: Mode, is_exact: bool) -> Result<String, String> {
    let routes = match_services(&names(listed), given, mode, is_exact)?.into_iter();
    let routes = routes.map(|route| format!("{}:{}", route.service, route.local_name));
    Ok(routes.collect::<Vec<_>>().join(" "))
}

#[test]
fn one_port_or_app_serves_a_tunnel_of_one_service_whatever_its_name() {
    for mode in [Source, Destination] {
        assert_eq!(routes(&[], &[""], mode, true).unwrap(), ":");
        assert_eq!(routes(&[], &["SSH"], mode, true).unwrap(), ":SSH");
        assert_eq!(routes(&["SSH"], &[""], mode, true).unwrap(), "SSH:");
        assert_eq!(routes(&["SSH"], &["shell"], mode, true).unwrap(), "SSH:shell");
    }
}

#[test]
fn a_destination_needs_an_app_for_every_service_and_a_source_takes_free_ports() {
    assert_eq!(routes(&["A", "B"], &["B", "A"], Destination, true).unwrap(), "A:A B:B");
    assert!(routes(&["A", "B"], &["A"], Destination, false).unwrap_err().contains("service B"));
    assert_eq!(routes(&["A", "B"], &["A"], Source, true).unwrap(), "A:A B:B");
    assert_eq!(routes(&["A", "B"], &[""], Source, false).unwrap(), "A: B:B");
    for mode in [Source, Destination] {
        assert!(routes(&["A", "B"], &[""], mode, true).unwrap_err().contains("NAME="));
    }
}

#[test]
fn a_spare_service_is_a_mistake_only_on_the_command_line() {
    assert!(routes(&["A"], &["A", "B"], Destination, true).unwrap_err().contains("called B"));
    assert_eq!(routes(&["A"], &["A", "B"], Destination, false).unwrap(), "A:A");
    assert!(routes(&["A"], &["B"], Destination, false).is_err());
    assert!(routes(&[], &["A", "B"], Destination, false).is_err());
}

#[test]
fn a_list_from_the_service_is_limited_and_cannot_steer_a_terminal() {
    assert!(routes(&["A"; 33], &["A"], Source, true).is_err());
    let problem = routes(&["A", "\x1b[2J\n."], &["A"], Destination, true).unwrap_err();
    assert!(!problem.contains(char::is_control), "{problem:?}");
}
