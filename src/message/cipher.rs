//! The symmetric algorithms of an envelope, each chosen by its identifier or its key's length.

use aes::cipher::block_padding::Pkcs7;
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyInit, KeyIvInit};
use aes::{Aes128, Aes192, Aes256};
use aes_kw::AesKw;
use ansi_x963_kdf::derive_key_into;
use rsa::sha2::{Sha256, Sha384, Sha512};
use zeroize::Zeroizing;

use crate::pki::Hash;

pub(super) const BLOCK_LEN: usize = 16;
/// How many bytes AES key wrap adds to a key.
const CHECK_LEN: usize = 8;

pub(super) type Key = Zeroizing<Vec<u8>>;

/// Evaluates the expression with `$aes` as the AES variant for the length of `$key`.
macro_rules! with_aes {
    ($key:expr, $aes:ident, $expression:expr) => {
        match $key.len() {
            16 => {
                type $aes = Aes128;
                $expression
            }
            24 => {
                type $aes = Aes192;
                $expression
            }
            _ => {
                type $aes = Aes256;
                $expression
            }
        }
    };
}

/// Derives a key of `len` bytes from an agreed secret, with the KDF of ANSI X9.63.
pub(super) fn derive(hash: Hash, secret: &[u8], info: &[u8], len: usize) -> Option<Key> {
    let mut key = Zeroizing::new(vec![0; len]);
    let derived = match hash {
        Hash::Sha256 => derive_key_into::<Sha256>(secret, info, &mut key),
        Hash::Sha384 => derive_key_into::<Sha384>(secret, info, &mut key),
        Hash::Sha512 => derive_key_into::<Sha512>(secret, info, &mut key),
    };
    derived.ok().map(|()| key)
}

pub(super) fn wrap(wrapper: &[u8], key: &[u8]) -> Option<Vec<u8>> {
    let mut wrapped = vec![0; key.len() + CHECK_LEN];
    AesKw::<Aes128>::new_from_slice(wrapper).ok()?.wrap_key(key, &mut wrapped).ok()?;
    Some(wrapped)
}

pub(super) fn unwrap(wrapper: &[u8], wrapped: &[u8]) -> Option<Key> {
    let mut key = Zeroizing::new(vec![0; wrapped.len().checked_sub(CHECK_LEN)?]);
    with_aes!(
        wrapper,
        Aes,
        AesKw::<Aes>::new_from_slice(wrapper).ok()?.unwrap_key(wrapped, &mut key).ok()?
    );
    Some(key)
}

/// Encrypts `bytes` in place, with AES-128-CBC.
pub(super) fn encrypt(key: &[u8], iv: &[u8], bytes: &mut Vec<u8>) -> Option<()> {
    let len = bytes.len();
    bytes.resize((len + 1).next_multiple_of(BLOCK_LEN), 0);
    let cipher = cbc::Encryptor::<Aes128>::new_from_slices(key, iv).ok()?;
    cipher.encrypt_padded::<Pkcs7>(bytes, len).ok().map(drop)
}

pub(super) fn decrypt(key: &[u8], iv: &[u8], bytes: &mut Vec<u8>) -> Option<()> {
    let len = with_aes!(key, Aes, {
        cbc::Decryptor::<Aes>::new_from_slices(key, iv)
            .ok()?
            .decrypt_padded::<Pkcs7>(bytes)
            .ok()?
            .len()
    });
    bytes.truncate(len);
    Some(())
}
