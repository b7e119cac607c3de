//! Inviting someone, accepting an invitation, and the page about one contact.

use maud::{Markup, html};

use super::Result;
use super::layout::{self, TimeForm, form, time};
use super::refusal::Refusal;
use super::visit::SignedIn;
use crate::endpoint::{
    ContactState, DEFAULT_INVITATION_LIFETIME, InvitationRequest, NewInvitation,
};

/// An invitation has about 13,000 characters, and may be pasted with a whole mail around it.
const MAX_PASTED: usize = 128 << 10;

pub(super) async fn new_page(person: &SignedIn<'_>) -> Result {
    let words = person.words;
    let content = html! {
        section {
            h2 { (words.get("invite-title")) }
            p { (words.get("invite-more")) }
            (form(person, "/invite", &html! { (name_field(person, "")) button.primary { (words.get("invite-make")) } }))
        }
        section {
            h2 { (words.get("accept-title")) }
            (accept_form(person, &name_field(person, "")))
        }
    };
    layout::sheet(person, &words.get("add-contact"), "/", None, &content).await
}

fn name_field(person: &SignedIn<'_>, value: &str) -> Markup {
    html! { label { (person.words.get("their-name")) input type="text" name="name" value=(value) required maxlength="64" autocomplete="off" dir="auto"; } }
}

fn accept_form(person: &SignedIn<'_>, name: &Markup) -> Markup {
    let words = person.words;
    let fields = html! {
        (name)
        label { (words.get("accept-paste")) textarea #pasted .code name="invitation" rows="3" required autocomplete="off" spellcheck="false" dir="ltr" {} }
        input #invitation-file type="file" hidden;
        div.actions {
            button.primary { (words.get("accept")) }
            button.scripted type="button" data-opens="invitation-file" { (words.get("accept-file")) }
        }
    };
    form(person, "/accept", &fields)
}

pub(super) async fn invite(person: &SignedIn<'_>) -> Result {
    let SignedIn { web, visit, words, access, .. } = person;
    let given = person.form(&["name", "again"]).await?;
    let name = given.text("name").unwrap_or_default();
    let request = InvitationRequest {
        name: name.clone(),
        lifetime: DEFAULT_INVITATION_LIFETIME,
        again: given.text("again").is_some(),
    };
    let NewInvitation { invitation, expires_at, local_only } =
        web.endpoint.invite(access, request).await?;
    let id = web.endpoint.conversation_id(access, &name).await?;
    let content = html! {
        section {
            p { (words.naming("invitation-more", &name)) }
            @if local_only { p.notice { (words.get("invitation-local")) } }
            textarea #invitation .code readonly rows="4" dir="ltr" aria-label=(words.get("invitation")) { (invitation) }
            div.actions.scripted {
                button #share .primary type="button" hidden { (words.get("share")) }
                button #save type="button" data-name=(words.get("invitation-file-name")) { (words.get("save-file")) }
                button #copy type="button" { (words.get("copy")) }
            }
            p #copied role="status" {}
            p.hint { (words.around("invitation-until", &time(expires_at, TimeForm::Day))) " " (words.get("invitation-long")) }
            a.button href=(visit.url(&format!("/chat/{id}"))) { (words.get("done")) }
        }
    };
    layout::sheet(person, &words.naming("invitation-for", &name), "/", Some(id), &content).await
}

pub(super) async fn accept(person: &SignedIn<'_>) -> Result {
    let SignedIn { web, visit, access, .. } = person;
    let given = person.form_with_text(&["name", "invitation"], MAX_PASTED).await?;
    let [name, invitation] =
        ["name", "invitation"].map(|field| given.text(field).unwrap_or_default());
    web.endpoint.add_contact(access, &name, invitation.as_bytes()).await?;
    visit.redirect(&format!("/chat/{}", web.endpoint.conversation_id(access, &name).await?))
}

pub(super) async fn page(person: &SignedIn<'_>, id: i64) -> Result {
    let SignedIn { web, words, access, .. } = person;
    let conversation = web.endpoint.conversation(access, id).await?;
    let (contact, name) = (&conversation.contact, &conversation.contact.name);
    let change =
        |what: &str, fields: Markup| form(person, &format!("/contact/{id}/{what}"), &fields);
    let same_name = html! { input type="hidden" name="name" value=(name); };
    let invite_again = html! {
        (form(person, "/invite", &html! { (same_name) input type="hidden" name="again" value="yes"; button.primary { (words.get("invite-again")) } }))
        details.fold { summary { (words.get("accept-title")) } (accept_form(person, &same_name)) }
    };
    let content = html! {
        @match contact.state {
            ContactState::Invited => section { p { (words.naming("invited-more", name)) } (invite_again) },
            ContactState::Lapsed => section { p.notice { (words.naming("lapsed-more", name)) } (invite_again) },
            ContactState::Blocked => section {
                p { (words.naming("blocked-more", name)) }
                (change("unblock", html! { button.primary { (words.get("unblock")) } }))
            },
            ContactState::Active => {}
        }
        @if let Some(number) = &contact.safety_number {
            section {
                h2 { (words.get("safety-number")) }
                @if let Some(at) = contact.safety_number_changed_at { p.notice { (words.around("safety-changed", &time(at, TimeForm::Day))) } }
                // The digits are the same in every language, so that any two phones can be held side by side.
                p.safety dir="ltr" { @for group in number.split(' ') { span { (group) } " " } }
                p.hint { (words.naming("safety-more", name)) }
            }
        }
        section { (change("rename", html! { (name_field(person, name)) button { (words.get("rename")) } })) }
        section {
            @if contact.state == ContactState::Active {
                details.fold { summary { (words.get("unreachable")) } p { (words.naming("unreachable-more", name)) } (invite_again) }
            }
            @if contact.state != ContactState::Blocked {
                details.fold {
                    summary { (words.get("block")) }
                    p { (words.naming("block-more", name)) }
                    (change("block", html! { button.danger { (words.naming("block-confirm", name)) } }))
                }
            }
            details.fold {
                summary { (words.get("remove")) }
                p { (words.naming("remove-more", name)) }
                (change("remove", html! { button.danger { (words.get("remove-confirm")) } }))
            }
        }
    };
    layout::sheet(person, name, &format!("/chat/{id}"), Some(id), &content).await
}

pub(super) async fn change(person: &SignedIn<'_>, id: i64, what: &str) -> Result {
    let SignedIn { web, visit, access, .. } = person;
    let (given, endpoint) = (person.form(&["name"]).await?, &web.endpoint);
    let name = endpoint.conversation(access, id).await?.contact.name;
    match what {
        "rename" => {
            endpoint.rename_contact(access, id, &given.text("name").unwrap_or_default()).await?;
        }
        "block" => drop(endpoint.block(access, &name).await?),
        "unblock" => drop(endpoint.unblock(access, &name).await?),
        "remove" => {
            return endpoint.remove_contact(access, &name).await.map(|()| visit.redirect("/"))?;
        }
        _ => return Err(Refusal::not_found()),
    }
    visit.redirect(&format!("/chat/{id}"))
}
