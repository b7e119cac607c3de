//! An invitation, which people pass to each other as text.

use prost::Message;
use zeroize::Zeroizing;

use super::Authorization;
use super::standard::usable_session_key;
use crate::armor::{self, NotFound};
use crate::clock::Timestamp;
use crate::message::Malformed;
use crate::pki::{PrivateKey, Pss, SessionKey};

const KIND: &str = "invitation";
const SIGNING_LABEL: &[u8] = b"awalad invitation 1\0";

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
        armor::encode(KIND, &signed.encode_to_vec())
    }

    /// Finds the one invitation in `text`, and checks that its inviter has signed it.
    pub fn find(text: &str) -> Result<Self, InvitationError> {
        armor::find(KIND, text, |bytes| Self::decode(bytes).ok()).map_err(|fault| match fault {
            NotFound::Absent => InvitationError::Absent,
            NotFound::Damaged => InvitationError::Damaged,
            NotFound::TooNew => InvitationError::TooNew,
            NotFound::Several => InvitationError::Several,
        })
    }

    fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let signed: Signed = super::decode(bytes, "the invitation")?;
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
