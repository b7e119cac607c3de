//! The operations on accounts that have one answer. Each is one call on the endpoint, whose method
//! says what it does.
//!
//! Their names and fields are part of the control socket's format. See `request`.

use std::io;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::AccountRequest;
use crate::control::operation::{Listing, Operation};
use crate::control::operations::LONG_TIMEOUT;
use crate::control::request::ControlRequest;
use crate::control::server::ControlServer;
use crate::control::socket::JsonLine;
use crate::control::socket_server::answer;
use crate::endpoint::{
    Access, AccountView, ContactView, ExportedAuthorization, InvitationRequest, MessageQuery,
    MessageView, NewInvitation, NewLink, NewToken, TokenView,
};
use crate::gateway::{Cause, Denial};

/// For work that grows with an account's history, and for waits whose length the user has chosen.
const NO_TIMEOUT: Duration = Duration::MAX;

/// Gives each entry a struct that is an [`Operation`], and a variant of [`AccountOperation`] in
/// which it crosses the socket. An entry has the fields, the answer, how long a command waits for
/// that answer, and the endpoint's method.
macro_rules! operations {
    ($(
        $name:ident { $($(#[$attribute:meta])* $field:ident: $type:ty),* }
            -> $answer:ty, $timeout:ident, $method:ident($($argument:expr),*);
    )*) => {
        #[derive(Serialize, Deserialize)]
        pub enum AccountOperation {
            $($name($name),)*
        }

        impl AccountOperation {
            pub(super) async fn answer(self, server: &ControlServer) -> io::Result<JsonLine> {
                match self {
                    $(Self::$name(operation) => answer(server, operation).await,)*
                }
            }
        }

        $(
            #[derive(Clone, Serialize, Deserialize)]
            pub struct $name {
                $($(#[$attribute])* pub $field: $type,)*
            }

            impl Operation for $name {
                type Answer = $answer;
                const TIMEOUT: Duration = $timeout;

                async fn run(self, server: &ControlServer) -> Result<$answer, Denial> {
                    let Self { $($field),* } = self;
                    let answer = server.endpoint.$method($($argument),*).await;
                    // Only the reason crosses the socket, so the cause does not matter.
                    answer.map_err(|error| Cause::Failed.because(error))
                }
            }

            impl From<$name> for ControlRequest {
                fn from(operation: $name) -> Self {
                    let request = AccountRequest::Perform(AccountOperation::$name(operation));
                    Self::Accounts(Box::new(request))
                }
            }
        )*
    };
}

operations! {
    AddAccount { name: String } -> AccountView, LONG_TIMEOUT, add_account(&name);
    ListAccounts {} -> Vec<AccountView>, LONG_TIMEOUT, accounts();
    RemoveAccount { name: String } -> (), NO_TIMEOUT, remove_account(&name);
    OpenAccount { name: String } -> Access, LONG_TIMEOUT, open_account(&name);
    GetAccount { access: Access } -> AccountView, LONG_TIMEOUT, account(&access);
    GetPublicKey { access: Access } -> String, LONG_TIMEOUT, public_key_pem(&access);
    Seal { access: Access, passphrase: String } -> (), NO_TIMEOUT, seal(&access, &passphrase);
    Unlock { access: Access, passphrase: String }
        -> Access, LONG_TIMEOUT, unlock(&access, &passphrase);

    ResetAccount { access: Access } -> (), NO_TIMEOUT, reset_account(&access);
    AddLink { access: Access } -> NewLink, LONG_TIMEOUT, add_link(&access);
    AddToken { access: Access } -> NewToken, LONG_TIMEOUT, add_token(&access);
    ListTokens { access: Access } -> Vec<TokenView>, LONG_TIMEOUT, tokens(&access);
    RevokeToken { access: Access, id: String } -> (), LONG_TIMEOUT, revoke_token(&access, &id);

    Invite { access: Access, request: InvitationRequest }
        -> NewInvitation, LONG_TIMEOUT, invite(&access, request);
    AddContact {
        access: Access,
        name: String,
        #[serde(serialize_with = "to_base64", deserialize_with = "from_base64")]
        file: Vec<u8>
    } -> ContactView, LONG_TIMEOUT, add_contact(&access, &name, &file);
    ExportAuthorization { access: Access, name: String }
        -> ExportedAuthorization, LONG_TIMEOUT, export_authorization(&access, &name);
    ListContacts { access: Access } -> Vec<ContactView>, LONG_TIMEOUT, contacts(&access);
    RenameContact { access: Access, name: String, new_name: String }
        -> ContactView, LONG_TIMEOUT, rename_named(&access, &name, &new_name);
    Block { access: Access, name: String } -> ContactView, LONG_TIMEOUT, block(&access, &name);
    Unblock { access: Access, name: String } -> ContactView, LONG_TIMEOUT, unblock(&access, &name);
    RemoveContact { access: Access, name: String } -> (), NO_TIMEOUT, remove_contact(&access, &name);
    PingContact { access: Access, name: String, timeout: Duration }
        -> Duration, NO_TIMEOUT, ping(&access, &name, timeout);

    ListMessages { access: Access, query: MessageQuery }
        -> Vec<MessageView>, NO_TIMEOUT, messages(&access, &query);
    DeleteMessages { access: Access, ids: Vec<String> }
        -> (), NO_TIMEOUT, delete_messages(&access, &ids);
}

impl AccountOperation {
    /// Whether it may wait for long, and is of no use once nobody awaits its answer.
    pub(super) fn only_waits(&self) -> bool {
        matches!(self, Self::PingContact(_) | Self::ListMessages(_))
    }
}

impl Listing for ListMessages {
    type Item = MessageView;

    /// Only the first page is waited for.
    fn page_after(self, last: &MessageView) -> Self {
        let query =
            MessageQuery { after: Some(last.id.clone()), wait: Duration::ZERO, ..self.query };
        Self { query, ..self }
    }
}

/// As JSON's list of numbers, the largest contact file would not fit in a line.
fn to_base64<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&STANDARD.encode(bytes))
}

fn from_base64<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Timestamp;
    use crate::endpoint::{ContactKind, ContactState};
    use crate::pki::NodeId;

    #[test]
    fn the_longest_list_of_contacts_fits_in_a_line() {
        let contact = ContactView {
            name: "🏠".repeat(64),
            id: Some(NodeId([1; 32])),
            safety_number: Some("12345 ".repeat(20)),
            state: ContactState::Blocked,
            kind: ContactKind::InternetEndpoint,
            safety_number_changed_at: Some(Timestamp::from_unix(1_800_000_000)),
        };
        assert!(JsonLine::answer(Ok(&vec![contact.clone(); 1000])).unwrap().fits());
        assert!(!JsonLine::answer(Ok(&vec![contact; 2000])).unwrap().fits());
    }

    #[test]
    fn an_operation_is_nested_under_one_request() {
        let request = ControlRequest::from(OpenAccount { name: "me".into() });
        assert_eq!(
            serde_json::to_string(&request).unwrap(),
            r#"{"Accounts":{"Perform":{"OpenAccount":{"name":"me"}}}}"#
        );
    }
}
