//! An invitation, as text that survives being wrapped, quoted and pasted among other words.
//!
//! It is a marker, base32 and a final `0`. Only its letters and digits count, in either case, so
//! whatever mail and chat programs put between them does no harm.

use data_encoding::BASE32_NOPAD;
use prost::Message;
use zeroize::Zeroizing;

use super::Authorization;
use super::standard::usable_session_key;
use crate::clock::Timestamp;
use crate::message::Malformed;
use crate::pki::{PrivateKey, Pss, SessionKey};

const MARKER: &str = "awalad-invitation-1-";
/// The marker as it is searched for: its letters, without the version.
const BARE_MARKER: &str = "AWALADINVITATION";
const SIGNING_LABEL: &[u8] = b"awalad invitation 1\0";
/// Each try may cost a signature check.
const MAX_CANDIDATES: usize = 32;

pub struct Invitation {
    /// The inviter's authorization for the throwaway key.
    pub authorization: Authorization,
    /// The key, in PKCS#8, under which whoever accepts writes until a real authorization comes.
    pub throwaway_key: Zeroizing<Vec<u8>>,
    pub session_key: SessionKey,
    pub expires_at: Timestamp,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvitationError {
    #[error("it holds no invitation, and no connection parameters of an Awala endpoint")]
    Absent,
    #[error("the invitation is damaged or cut short; have it sent again, as a file if need be")]
    Damaged,
    #[error("the invitation is from a newer release of awalad; upgrade to accept it")]
    TooNew,
    #[error("it holds several invitations; keep only the one that is meant")]
    Several,
}

impl InvitationError {
    /// The name under which the web app has this in other languages.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Absent => "invitation-absent",
            Self::Damaged => "invitation-damaged",
            Self::TooNew => "invitation-too-new",
            Self::Several => "invitation-several",
        }
    }
}

#[derive(Message)]
struct Fields {
    #[prost(bytes = "vec", tag = "1")]
    authorization: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    throwaway_key: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    session_key_id: Vec<u8>,
    #[prost(bytes = "vec", tag = "4")]
    session_key: Vec<u8>,
    #[prost(int64, tag = "5")]
    expires_at: i64,
}

/// The signature ties the session key and the transfer key to the identity key, which is all that
/// the safety number covers.
#[derive(Message)]
struct Signed {
    #[prost(bytes = "vec", tag = "1")]
    fields: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    signature: Vec<u8>,
}

impl Invitation {
    pub fn encode(&self, inviter: &PrivateKey) -> String {
        let fields = Fields {
            authorization: self.authorization.encode(),
            throwaway_key: self.throwaway_key.to_vec(),
            session_key_id: self.session_key.id.clone(),
            session_key: self.session_key.spki.clone(),
            expires_at: self.expires_at.unix(),
        };
        let fields = fields.encode_to_vec();
        let signed = Signed { signature: inviter.sign(&[SIGNING_LABEL, &fields].concat()), fields };
        format!("{MARKER}{}0", BASE32_NOPAD.encode(&signed.encode_to_vec()).to_lowercase())
    }

    /// Finds the one invitation in `text`, and checks that its inviter has signed it.
    pub fn find(text: &str) -> Result<Self, InvitationError> {
        let symbols = symbols_of(text);
        let (mut found, mut failure) = (None::<(&str, Self)>, InvitationError::Absent);
        for candidate in symbols.split(BARE_MARKER).skip(1).take(MAX_CANDIDATES) {
            let Some(rest) = candidate.strip_prefix('1') else {
                // Prose may speak of an "awalad invitation", but not with a number and pages of it.
                if candidate.starts_with(|c: char| c.is_ascii_digit()) && candidate.len() > 1000 {
                    failure = InvitationError::TooNew;
                }
                continue;
            };
            let encoded = rest.split('0').next().unwrap_or_default();
            match (Self::decode(encoded), &found) {
                (Err(_), _) => failure = InvitationError::Damaged,
                (Ok(invitation), None) => found = Some((encoded, invitation)),
                (Ok(_), Some((first, _))) if *first == encoded => {}
                (Ok(_), Some(_)) => return Err(InvitationError::Several),
            }
        }
        found.map(|(_, invitation)| invitation).ok_or(failure)
    }

    fn decode(base32: &str) -> Result<Self, Malformed> {
        let bytes = BASE32_NOPAD.decode(base32.as_bytes()).or(Err(Malformed::Encoding))?;
        let signed: Signed = super::decode(&bytes, "the invitation")?;
        let fields: Fields = super::decode(&signed.fields, "the invitation")?;
        let authorization = Authorization::decode(&fields.authorization)?;
        let message = [SIGNING_LABEL, &signed.fields].concat();
        let verdict = authorization.identity_key.verify(Pss::STANDARD, &message, &signed.signature);
        Malformed::unless(verdict.is_ok(), "the signature")?;
        Malformed::unless(authorization.transfer_key.is_some(), "the transfer key")?;
        let session_key = SessionKey { id: fields.session_key_id, spki: fields.session_key };
        Ok(Self {
            authorization,
            throwaway_key: fields.throwaway_key.into(),
            session_key: usable_session_key(session_key)?,
            expires_at: Timestamp::from_unix(fields.expires_at),
        })
    }
}

/// The letters and digits of `text` in upper case, less those that quoting and markup have added.
fn symbols_of(text: &str) -> String {
    let mut text = text.replace("&gt;", ">");
    for line_break in ["<br>", "<br/>", "<br />", "<wbr>", "&nbsp;", "\\r", "\\n"] {
        text = text.replace(line_break, "\n");
    }
    let symbols = text.split(['\n', '\r']).flat_map(|line| without_quoting(line).chars());
    symbols.filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_uppercase()).collect()
}

/// Takes off the marks of quoting, which may have initials in them, as in `> AB> `.
fn without_quoting(mut line: &str) -> &str {
    while let Some((mark, rest)) = line.split_once('>')
        && mark.trim().len() <= 3
    {
        line = rest;
    }
    line
}
