//! Finding a path from a certificate to one that we trust.

use super::{Certificate, Invalid, NodeId, SignatureCache};
use crate::clock::Timestamp;

/// The most certificates in a path. That of a parcel delivery authorization, the longest in RS-002,
/// runs through an endpoint and two gateways.
const MAX_LENGTH: usize = 4;
/// The most issuers that one search may try. An honest path takes three attempts, or a few more
/// where certificates have been renewed.
const MAX_ATTEMPTS: usize = 32;

/// A valid path, from the leaf to a trusted certificate. Only [`PathSearch`] can make one.
#[derive(Clone, Debug)]
pub struct TrustedPath(Vec<Certificate>);

impl TrustedPath {
    pub fn certificates(&self) -> &[Certificate] {
        &self.0
    }
}

/// The inputs of a search for a certification path.
#[derive(Clone, Copy)]
pub struct PathSearch<'a> {
    pub trusted: &'a [Certificate],
    /// Certificates that may help, in any order. Those that do not are ignored.
    pub intermediates: &'a [Certificate],
    pub signatures: &'a SignatureCache,
    pub now: Timestamp,
}

impl PathSearch<'_> {
    /// Finds a valid path from `leaf` to a trusted certificate.
    pub fn find(self, leaf: &Certificate) -> Result<TrustedPath, Invalid> {
        if self.trusted.contains(leaf) {
            return leaf.check_as_trusted(self.now).map(|()| TrustedPath(vec![leaf.clone()]));
        }
        self.walk(leaf, None)
    }

    /// Finds a path on which `leaf` is a delivery authorization from `recipient`.
    pub fn find_authorization(
        self,
        leaf: &Certificate,
        recipient: NodeId,
    ) -> Result<TrustedPath, Invalid> {
        self.walk(leaf, Some(recipient))
    }

    fn walk(self, leaf: &Certificate, recipient: Option<NodeId>) -> Result<TrustedPath, Invalid> {
        leaf.check_alone(self.now, self.signatures)?;
        let mut walk = Walk { search: self, recipient, path: vec![leaf.clone()], attempts: 0 };
        walk.extend(leaf).map(|()| TrustedPath(walk.path))
    }
}

/// A depth-first search, in which `path` is valid as far as it goes.
struct Walk<'a> {
    search: PathSearch<'a>,
    recipient: Option<NodeId>,
    path: Vec<Certificate>,
    attempts: usize,
}

impl Walk<'_> {
    /// Extends the path, which ends in `child`, until it reaches a trusted certificate.
    fn extend(&mut self, child: &Certificate) -> Result<(), Invalid> {
        let recipient = self.recipient.filter(|_| self.path.len() == 1);
        let trusted = self.search.trusted.iter().map(|issuer| (issuer, true));
        let others = self.search.intermediates.iter().map(|issuer| (issuer, false));

        let mut failure = None;
        for (issuer, is_trusted) in trusted.chain(others) {
            // The leaf's own key may come again: an endpoint can authorize itself.
            let is_loop = self.path[1..].iter().any(|used| used.subject() == issuer.subject());
            let is_wanted = recipient.is_none_or(|id| id == issuer.subject());
            if is_loop || !is_wanted || !child.names_as_issuer(issuer) {
                continue;
            }
            match self.attempt(child, issuer, is_trusted) {
                Ok(()) => return Ok(()),
                Err(Invalid::TooMuchWork) => return Err(Invalid::TooMuchWork),
                // The first specific failure says most, since trusted issuers are tried first.
                Err(error) if matches!(failure, None | Some(Invalid::NoPath)) => {
                    failure = Some(error);
                }
                Err(_) => {}
            }
        }
        Err(failure.unwrap_or(match recipient {
            Some(_) => Invalid::NotIssuedByRecipient,
            None => Invalid::NoPath,
        }))
    }

    fn attempt(
        &mut self,
        child: &Certificate,
        issuer: &Certificate,
        is_trusted: bool,
    ) -> Result<(), Invalid> {
        self.attempts += 1;
        if self.attempts > MAX_ATTEMPTS {
            return Err(Invalid::TooMuchWork);
        }
        self.check_link(child, issuer, is_trusted)?;
        self.path.push(issuer.clone());
        if is_trusted {
            return Ok(());
        }
        self.extend(issuer).inspect_err(|_| drop(self.path.pop()))
    }

    /// Checks that `issuer` may come after `child` in the path, and that it signed `child`.
    fn check_link(
        &self,
        child: &Certificate,
        issuer: &Certificate,
        is_trusted: bool,
    ) -> Result<(), Invalid> {
        let PathSearch { now, signatures, .. } = self.search;
        if is_trusted {
            issuer.check_as_trusted(now)
        } else {
            issuer.check_alone(now, signatures)
        }?;
        if !issuer.is_ca() {
            return Err(Invalid::IssuerNotCa);
        }
        let authorities_below = self.path.len() - 1;
        if self.path.len() == MAX_LENGTH
            || issuer.path_len().is_some_and(|limit| authorities_below > limit.into())
        {
            return Err(Invalid::PathTooLong);
        }
        // A trusted issuer may have been renewed since, so its start says nothing.
        let starts_inside =
            is_trusted || issuer.period().covers_signing_at(child.period().not_before);
        if !starts_inside || child.period().not_after > issuer.period().not_after {
            return Err(Invalid::OutsideIssuerPeriod);
        }
        child.verify_signature(issuer.key(), signatures)
    }
}
