//! What one endpoint gives another so that the other can write to it.

use prost::Message;

use super::ConnectionParameters;
use crate::address::is_internet_address;
use crate::clock::Timestamp;
use crate::message::Malformed;
use crate::pki::{
    CertificationPath, Invalid, NodeId, PathForm, PathSearch, PublicKey, SignatureCache,
};

const MAX_SIZE: usize = 32 << 10;

/// It is stored in this form for other Awala software too, which fills only some of the fields.
#[derive(Clone, Debug)]
pub struct Authorization {
    /// Of two from one issuer, the later has the higher serial.
    pub serial: i64,
    pub identity_key: PublicKey,
    /// The Internet address at which the issuer is reached, if it has one.
    pub address: Option<String>,
    /// A PDA under the pairing of the issuer's gateway, which works from anywhere.
    pub abroad: Option<CertificationPath>,
    /// A PDA under the self-issued certificate of that gateway, which outlasts any pairing.
    pub home: Option<CertificationPath>,
    /// The key to which the keys of messages for the issuer are wrapped.
    pub transfer_key: Option<[u8; 32]>,
    /// Whether the issuer may have lost parcels, and wants all that has no receipt again.
    pub wants_resend: bool,
}

#[derive(Message)]
struct Fields {
    #[prost(int64, tag = "1")]
    serial: i64,
    #[prost(bytes = "vec", tag = "2")]
    identity_key: Vec<u8>,
    #[prost(string, optional, tag = "3")]
    address: Option<String>,
    #[prost(bytes = "vec", optional, tag = "4")]
    abroad: Option<Vec<u8>>,
    #[prost(bytes = "vec", optional, tag = "5")]
    home: Option<Vec<u8>>,
    #[prost(bytes = "vec", optional, tag = "6")]
    transfer_key: Option<Vec<u8>>,
    #[prost(bool, tag = "7")]
    wants_resend: bool,
}

impl Authorization {
    /// Other software gives no serial, so the start of its PDA serves as one.
    pub fn of_other_software(parameters: &ConnectionParameters) -> Self {
        let start = parameters.path.as_ref().map(|path| path.leaf.period().not_before.unix());
        Self {
            serial: start.unwrap_or(0),
            identity_key: parameters.identity_key.clone(),
            address: Some(parameters.address.clone()),
            abroad: parameters.path.clone(),
            home: None,
            transfer_key: None,
            wants_resend: false,
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        Malformed::limit("the authorization's size", bytes.len(), MAX_SIZE)?;
        let fields: Fields = super::decode(bytes, "the authorization")?;
        let path = |der: Option<Vec<u8>>| der.as_deref().map(CertificationPath::decode).transpose();
        let has_address = fields.address.as_deref().map(is_internet_address);
        Malformed::unless(has_address.unwrap_or(fields.abroad.is_none()), "the Internet address")?;
        let transfer_key = fields.transfer_key.map(TryInto::try_into).transpose();
        Ok(Self {
            serial: fields.serial,
            identity_key: PublicKey::from_spki(fields.identity_key.into())?,
            address: fields.address,
            abroad: path(fields.abroad)?,
            home: path(fields.home)?,
            transfer_key: transfer_key.or(Err(Malformed::Field("the transfer key")))?,
            wants_resend: fields.wants_resend,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let der = |path: &CertificationPath| path.encode(PathForm::Embedded);
        let fields = Fields {
            serial: self.serial,
            identity_key: self.identity_key.spki().into(),
            address: self.address.clone(),
            abroad: self.abroad.as_ref().map(der),
            home: self.home.as_ref().map(der),
            transfer_key: self.transfer_key.map(Vec::from),
            wants_resend: self.wants_resend,
        };
        fields.encode_to_vec()
    }

    pub fn issuer(&self) -> NodeId {
        self.identity_key.id()
    }

    pub fn paths(&self) -> impl Iterator<Item = &CertificationPath> {
        self.abroad.iter().chain(&self.home)
    }

    /// When the last of its PDAs ends.
    pub fn end(&self) -> Option<Timestamp> {
        self.paths().map(|path| path.leaf.period().not_after).max()
    }

    /// Checks that its issuer has signed each of its PDAs for `subject`, and that it has any.
    /// Whether they are current, and lead to a trusted gateway, is for the gateways to judge.
    pub fn check_issued_to(&self, subject: NodeId) -> Result<(), Invalid> {
        self.paths().next().ok_or(Invalid::NoPath)?;
        self.paths().try_for_each(|CertificationPath { leaf, authorities }| {
            if leaf.subject() != subject {
                return Err(Invalid::Profile("is for another key"));
            }
            let (signatures, now) = (&SignatureCache::default(), leaf.period().not_after);
            let search = PathSearch { trusted: authorities, intermediates: &[], signatures, now };
            search.find_authorization(leaf, self.issuer()).map(drop)
        })
    }
}
