//! Routing, and the agreement of `openapi.json` with the routes and with the views.

use std::collections::BTreeSet;

use serde_json::{Value, to_value};

use super::routes::{ROUTES, find};
use super::*;
use crate::clock::Timestamp;
use crate::endpoint::{
    AccountView, ContactKind, ContactState, ContactView, Direction, FileView, MessageState,
    MessageView, NewInvitation, Progress, Sent, TokenView,
};

fn description() -> Value {
    serde_json::from_str(DESCRIPTION).unwrap()
}

/// Follows a `$ref`, if `value` is one.
fn resolved<'a>(description: &'a Value, value: &'a Value) -> &'a Value {
    let Some(target) = value["$ref"].as_str() else { return value };
    description.pointer(&target[1..]).unwrap_or_else(|| panic!("{target} leads nowhere"))
}

fn keys(object: &Value) -> BTreeSet<&str> {
    object.as_object().unwrap().keys().map(String::as_str).collect()
}

#[test]
fn a_name_is_one_segment_whatever_it_looks_like() {
    let found = |path| {
        let found = find(&Method::POST, Some(path));
        found.map(|(route, name)| (route.operation.unwrap(), name)).map_err(|no| no.status.as_u16())
    };
    assert_eq!(found("/api/v1/contacts/a%2Fblock"), Ok((Operation::AddContact, "a%2Fblock")));
    assert_eq!(found("/api/v1/contacts/block"), Ok((Operation::AddContact, "block")));
    assert_eq!(found("/api/v1/contacts/block/block"), Ok((Operation::Block, "block")));
    for path in ["/api/v1/contacts//block", "/api/v1/contacts/a/b/block", "/contacts/a", "/api/v1"]
    {
        assert_eq!(found(path), Err(404), "{path}");
    }
    assert_eq!(found("/api/v1/contacts"), Err(405));
}

#[test]
fn the_description_has_exactly_the_routes_and_their_parameters() {
    let description = description();
    let paths = description["paths"].as_object().unwrap();
    let described: BTreeSet<_> = (paths.iter())
        .flat_map(|(path, item)| {
            keys(item).into_iter().map(move |key| (key.to_uppercase(), &**path))
        })
        .filter(|(method, _)| method != "HEAD")
        .collect();
    assert_eq!(described, ROUTES.iter().map(|route| (route.method.into(), route.path)).collect());

    for route in &ROUTES {
        let (path, entry) = (route.path, &paths[route.path][route.method.to_lowercase()]);
        let parameters_in = |place: &str| -> Vec<&str> {
            (entry["parameters"].as_array().into_iter().flatten())
                .map(|parameter| resolved(&description, parameter))
                .filter(|parameter| parameter["in"] == place)
                .map(|parameter| parameter["name"].as_str().unwrap())
                .collect()
        };
        assert_eq!(parameters_in("query"), route.parameters, "{path}");
        assert_eq!(parameters_in("path"), Vec::from_iter(path.split(['{', '}']).nth(1)), "{path}");
        let Some(operation) = route.operation else { continue };
        let id = entry["operationId"].as_str().unwrap();
        assert!(id.eq_ignore_ascii_case(&format!("{operation:?}")), "{id}");
        assert_eq!(entry["requestBody"].is_object(), operation.takes_body(), "{id}");
        assert!(entry["responses"]["401"].is_object(), "{id}");
    }
}

#[test]
fn every_reference_leads_somewhere() {
    let description = description();
    let mut unvisited = vec![&description];
    while let Some(value) = unvisited.pop() {
        resolved(&description, value);
        unvisited.extend(value.as_object().into_iter().flat_map(|object| object.values()));
        unvisited.extend(value.as_array().into_iter().flatten());
    }
}

/// Checks that `value` has the schema's type, and exactly its fields, all of them required.
fn check(description: &Value, schema: &Value, value: &Value) {
    let schema = resolved(description, schema);
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    let is_listed =
        |list: &Value, item: &Value| list.as_array().is_some_and(|all| all.contains(item));
    assert!(
        schema["type"] == kind || is_listed(&schema["type"], &kind.into()),
        "{value}: {schema}"
    );
    assert!(schema["enum"].is_null() || is_listed(&schema["enum"], value), "{value}: {schema}");
    if let Value::Object(fields) = value {
        assert_eq!(keys(&schema["properties"]), keys(value));
        for (name, field) in fields {
            assert!(is_listed(&schema["required"], &name.as_str().into()), "{name}");
            check(description, &schema["properties"][name], field);
        }
    }
}

#[test]
fn the_description_has_exactly_the_fields_of_the_views() {
    use {ContactKind as Kind, ContactState as Contact, MessageState as State};

    let (text, time) = (String::new, Timestamp::from_unix(0));
    let id: crate::pki::NodeId = format!("0{}", "a".repeat(64)).parse().unwrap();
    let invitation = NewInvitation { invitation: text(), expires_at: time, local_only: true };
    let mut samples = vec![
        ("Account", to_value(AccountView { name: text(), id, sealed: true })),
        ("Token", to_value(TokenView { id: text(), created_at: time })),
        ("Invitation", to_value(invitation)),
        ("Pong", to_value(Pong { round_trip_ms: 1.5 })),
        ("Sent", to_value(Sent { id: text(), warning: None })),
        ("Sent", to_value(Sent { id: text(), warning: Some(text()) })),
    ];
    for (state, kind, present) in [
        (Contact::Invited, Kind::Awalad, None),
        (Contact::Active, Kind::Awalad, Some(())),
        (Contact::Blocked, Kind::PrivateEndpoint, Some(())),
        (Contact::Lapsed, Kind::InternetEndpoint, Some(())),
    ] {
        let contact = ContactView {
            name: text(),
            id: present.and(Some(id)),
            safety_number: present.and(Some(text())),
            state,
            kind,
            safety_number_changed_at: present.and(Some(time)),
        };
        samples.push(("Contact", to_value(contact)));
    }
    for (direction, state, present) in [
        (Direction::Out, State::Waiting, Some(text())),
        (Direction::Out, State::Sent, None),
        (Direction::Out, State::Delivered, None),
        (Direction::Out, State::Failed, None),
        (Direction::In, State::Receiving, None),
        (Direction::In, State::Received, None),
    ] {
        let message = MessageView {
            number: 1,
            failure: None,
            id: text(),
            contact: text(),
            direction,
            state,
            error: present.clone(),
            sent_at: time,
            text: present.clone(),
            media_type: present.clone(),
            file: present.clone().map(|name| FileView { name, size: 1, sha256: text() }),
            progress: present.map(|_| Progress { bytes: 0, of: 1 }),
        };
        samples.push(("Message", to_value(message)));
    }
    let description = description();
    for (name, sample) in samples {
        check(&description, &description["components"]["schemas"][name], &sample.unwrap());
    }
}
