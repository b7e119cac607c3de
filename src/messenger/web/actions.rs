//! What can be done in a conversation: sending, sending again and deleting.

use hyper::body::Body;

use super::Result;
use super::visit::{PROOF, SignedIn};
use crate::endpoint::{DEFAULT_MESSAGE_LIFETIME, Draft, MAX_FILE_SIZE, MAX_TEXT_SIZE};
use crate::messenger::{response, upload};
use crate::net::{BodyReader, Problem};

pub(super) async fn send_text(person: &SignedIn<'_>, chat: i64) -> Result {
    let form = person.form_with_text(&["text"], MAX_TEXT_SIZE).await?;
    // A form gives every line break as two characters.
    let text = form.text("text").map(|text| text.replace("\r\n", "\n").trim().into());
    let draft = Draft { text, ..draft(person, chat).await? };
    person.web.endpoint.begin_message(&person.access, draft).await?.finish().await?;
    done(person, chat)
}

/// The body is the file itself, which only the script can send.
pub(super) async fn send_file(person: &SignedIn<'_>, chat: i64) -> Result {
    let SignedIn { web, visit, access, .. } = person;
    person.check_proof(visit.header(PROOF))?;
    let (query, body) = (visit.query(&["name", "text"])?, visit.take_body()?);
    let draft = Draft {
        text: query.text("text").filter(|text| !text.is_empty()),
        file_name: Some(query.text("name").unwrap_or_default()),
        content_size: body.size_hint().exact(),
        ..draft(person, chat).await?
    };
    let reader = BodyReader::new(body, MAX_FILE_SIZE.try_into().unwrap_or(usize::MAX))
        .map_err(Problem::from)?;
    let _turn = web.places.to_upload(access).await?;
    let mut message = web.endpoint.begin_message(access, draft).await?;
    upload::copy(reader, &mut message).await?;
    person.check_session().await?;
    message.finish().await?;
    done(person, chat)
}

async fn draft(SignedIn { web, visit, access, .. }: &SignedIn<'_>, chat: i64) -> Result<Draft> {
    Ok(Draft {
        contact: web.endpoint.conversation(access, chat).await?.contact.name,
        text: None,
        file_name: None,
        media_type: None,
        content_size: None,
        lifetime: DEFAULT_MESSAGE_LIFETIME,
        idempotency_key: upload::idempotency_key(&visit.head.headers)?,
    })
}

pub(super) async fn send_again(person: &SignedIn<'_>, chat: i64, id: &str) -> Result {
    person.form(&[]).await?;
    person.web.endpoint.send_again(&person.access, id).await?;
    done(person, chat)
}

pub(super) async fn delete(person: &SignedIn<'_>, chat: i64, id: &str) -> Result {
    person.form(&[]).await?;
    person.web.endpoint.delete_messages(&person.access, &[id.into()]).await?;
    done(person, chat)
}

/// A page with scripts stays where it is, and learns of the change from its updates.
fn done(person: &SignedIn<'_>, chat: i64) -> Result {
    match person.visit.header("scripted") {
        Some(_) => Ok(response::no_content()),
        None => person.visit.redirect(&format!("/chat/{chat}")),
    }
}
