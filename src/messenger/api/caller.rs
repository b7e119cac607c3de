//! Finds out which account a request is for, from its bearer token.

use std::sync::Arc;

use hyper::header::{AUTHORIZATION, HeaderMap};

use crate::endpoint::{Access, Endpoint, ErrorKind, Result};
use crate::secret::Token;

/// A client that has shown a valid token.
pub(super) struct Caller {
    pub endpoint: Arc<Endpoint>,
    pub access: Access,
    token: Token,
}

impl Caller {
    pub async fn authenticate(endpoint: Arc<Endpoint>, headers: &HeaderMap) -> Result<Self> {
        let token = bearer_token(headers).ok_or_else(|| {
            ErrorKind::Unauthorized.because(
                "send the header \"Authorization: Bearer TOKEN\", with a token from `awalad accounts token`",
            )
        })?;
        Ok(Self { access: endpoint.authenticate(&token).await?, endpoint, token })
    }

    /// Checks the token again. While a long request lasts, the token may be revoked, or the account
    /// sealed, after which the history can be read only with a new [`Access`].
    pub async fn renew(&mut self) -> Result<()> {
        self.access = self.endpoint.authenticate(&self.token).await?;
        Ok(())
    }
}

/// A token is taken from nowhere else, since URLs get logged, and a browser sends cookies unasked.
fn bearer_token(headers: &HeaderMap) -> Option<Token> {
    let mut values = headers.get_all(AUTHORIZATION).iter();
    let (Some(value), None) = (values.next(), values.next()) else { return None };
    let (scheme, token) = value.to_str().ok()?.split_once(' ')?;
    Token::new(token).ok().filter(|_| scheme.eq_ignore_ascii_case("bearer"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_comes_from_one_bearer_header() {
        let read = |values: &[&str]| {
            let headers = values.iter().map(|value| (AUTHORIZATION, value.parse().unwrap()));
            bearer_token(&headers.collect()).map(|token| token.secret().to_owned())
        };
        assert_eq!(read(&["bEARER  abc"]).unwrap(), "abc");
        for wrong in [&[][..], &["abc"], &["Bearer "], &["Basic abc"], &["Bearer a", "Bearer a"]] {
            assert_eq!(read(wrong), None, "{wrong:?}");
        }
    }
}
