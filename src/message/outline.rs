//! Reading a RAMF message in one pass, without holding its payload.
//!
//! The content is hashed as it goes by, and only what surrounds it is kept. This follows the
//! encodings that deployed software uses, and gives up on any other. It never says why: the caller
//! then decodes the message whole, with [`Ramf`](super::Ramf), which is the judge of what is malformed.

use std::io::{self, Read};

use ring::digest::{Context, Digest};

use super::header::PREFIX_LEN;
use super::ramf::{Claims, check_size};
use super::signed_data::decode_signer;
use super::signer_info::SignerInfo;
use super::{Header, InvalidMessage, MessageKind, VerifiedRamf};
use crate::asn1::oid::{self, Oid};
use crate::asn1::{self, Element, Fields, INDEFINITE_LENGTH, MAX_CHUNKS, Malformed, tag};
use crate::clock::Timestamp;
use crate::pki::{Certificate, Hash, Invalid, SignatureCache};

const BUFFER_SIZE: usize = 64 << 10;
/// Each element before the content, and each header, takes much less than this.
const MAX_SMALL_ELEMENT: usize = 256;
/// The most that may follow the content. The certificates and the signer usually take 4 KiB.
const MAX_TRAILER: usize = 32 << 10;
const END_OF_CONTENTS: [u8; 2] = [0, 0];

/// A well-formed message without its payload. Nothing vouches for it yet.
pub struct Outline {
    pub kind: MessageKind,
    /// The CRC-32 of all the message's bytes.
    pub checksum: u32,
    header: Header,
    signer: SignerInfo,
    certificates: Vec<Certificate>,
    content_digest: Digest,
    /// All the bytes that are not content.
    framing: Vec<u8>,
}

impl Outline {
    /// Reads a message of `size` bytes. It gives nothing if that is malformed or unusually encoded.
    pub fn read(source: impl Read, size: usize) -> io::Result<Option<Self>> {
        match Walk::new(source, size).message() {
            Ok(outline) => Ok(Some(outline)),
            Err(Halt::Unusual) => Ok(None),
            Err(Halt::Io(error)) => Err(error),
        }
    }

    /// Does what [`Ramf::verify`](super::Ramf::verify) does.
    pub fn verify(
        &self,
        now: Timestamp,
        signatures: &SignatureCache,
    ) -> Result<VerifiedRamf, InvalidMessage> {
        let Self { header, signer, certificates, .. } = self;
        Claims { header, signer, certificates }.verify(now, signatures, || self.check_signature())
    }

    /// Does what [`Ramf::check_signature`](super::Ramf::check_signature) does.
    pub fn check_signature(&self) -> Result<[u8; 32], Invalid> {
        self.signer.verify_attributes()?;
        self.signer.verify_digest(self.content_digest)?;
        Ok(Hash::sha256([self.content_digest.as_ref(), &self.framing]))
    }
}

/// Why a walk has stopped early.
enum Halt {
    Unusual,
    Io(io::Error),
}

impl From<Malformed> for Halt {
    fn from(_: Malformed) -> Self {
        Self::Unusual
    }
}

fn expect(condition: bool) -> Result<(), Halt> {
    condition.then_some(()).ok_or(Halt::Unusual)
}

/// Applies the limit on nested indefinite lengths, which counts the `depth` levels around `fields` too.
fn check_nesting(fields: &[u8], depth: usize) -> Result<(), Malformed> {
    let [starts, ends] =
        [[tag::SEQUENCE, INDEFINITE_LENGTH], END_OF_CONTENTS].map(|mark| mark.repeat(depth));
    asn1::read_header(&[&starts, fields, &ends].concat()).map(drop)
}

/// Where an element that has been entered ends.
#[derive(Clone, Copy, PartialEq)]
enum End {
    At(usize),
    /// Its length is indefinite, so [`END_OF_CONTENTS`] ends it.
    Marked,
}

/// What is kept of the content.
struct Content {
    hash: Context,
    prefix: Vec<u8>,
    length: usize,
}

/// A way through a message, from its first byte to its last.
struct Walk<R> {
    source: R,
    size: usize,
    position: usize,
    /// What has been read, of which the first `passed` bytes lie before `position`.
    buffer: Vec<u8>,
    passed: usize,
    checksum: crc32fast::Hasher,
    framing: Vec<u8>,
}

impl<R: Read> Walk<R> {
    fn new(source: R, size: usize) -> Self {
        let (buffer, checksum, framing) = Default::default();
        Self { source, size, position: 0, buffer, passed: 0, checksum, framing }
    }

    fn message(mut self) -> Result<Outline, Halt> {
        let (kind, _) = MessageKind::split(self.peek(MAX_SMALL_ELEMENT)?)?;
        check_size(kind, self.size)?;
        self.take_framing(kind.format_signature().len())?;
        let content_info = self.enter(tag::SEQUENCE)?;
        self.take_oid(oid::CMS_SIGNED_DATA)?;
        let outer = [content_info, self.enter(tag::constructed(0))?, self.enter(tag::SEQUENCE)?];
        self.take_element(tag::INTEGER)?;
        let hashes = self.take_element(tag::SET)?;
        let hash =
            Element::whole(&hashes, tag::SET, "the digest algorithm")?.only(tag::SEQUENCE)?;

        let encapsulated = self.enter(tag::SEQUENCE)?;
        self.take_oid(oid::CMS_DATA)?;
        let wrapper = self.enter(tag::constructed(0))?;
        let content = self.take_content(Hash::identified_by(hash).or(Err(Halt::Unusual))?)?;
        self.leave(wrapper)?;
        self.leave(encapsulated)?;

        let depth = outer.iter().filter(|end| **end == End::Marked).count();
        let length = (self.size - self.position).saturating_sub(depth * END_OF_CONTENTS.len());
        expect(length <= MAX_TRAILER)?;
        let trailer = self.take_framing(length)?;
        check_nesting(trailer, depth)?;
        let (certificates, signer) = decode_signer(Fields(trailer), hash)?;
        outer.into_iter().rev().try_for_each(|end| self.leave(end))?;

        let (header, _) = Header::decode_prefix(&content.prefix, content.length)?;
        Ok(Outline {
            kind,
            checksum: self.checksum.finalize(),
            header,
            signer,
            certificates,
            content_digest: content.hash.finish(),
            framing: self.framing,
        })
    }

    /// Takes an OCTET STRING, which is either plain or one level of chunks.
    fn take_content(&mut self, hash: Hash) -> Result<Content, Halt> {
        let mut content = Content { hash: hash.start(), prefix: Vec::new(), length: 0 };
        if self.peek(1)?.starts_with(&[tag::OCTET_STRING]) {
            return self.take_chunk(&mut content).map(|()| content);
        }
        let end = self.enter(tag::OCTET_STRING | tag::CONSTRUCTED)?;
        for _ in 0..MAX_CHUNKS {
            if self.is_at(end)? {
                return self.leave(end).map(|()| content);
            }
            self.take_chunk(&mut content)?;
        }
        Err(Halt::Unusual)
    }

    fn take_chunk(&mut self, content: &mut Content) -> Result<(), Halt> {
        let End::At(end) = self.enter(tag::OCTET_STRING)? else { return Err(Halt::Unusual) };
        while self.position < end {
            let length = self.peek(1)?.len().min(end - self.position);
            let piece = &self.buffer[self.passed..][..length];
            content.hash.update(piece);
            content.prefix.extend(&piece[..length.min(PREFIX_LEN - content.prefix.len())]);
            content.length += length;
            self.advance(length);
        }
        Ok(())
    }

    fn take_oid(&mut self, id: Oid) -> Result<(), Halt> {
        expect(self.take_element(tag::OID)? == asn1::encoded(&id))
    }

    /// Takes a small element with this tag, and gives its whole encoding.
    fn take_element(&mut self, tag: u8) -> Result<Vec<u8>, Halt> {
        let length = Fields(self.peek(MAX_SMALL_ELEMENT)?).required(tag, "a field")?.raw.len();
        Ok(self.take_framing(length)?.into())
    }

    /// Takes the header of an element with this tag.
    fn enter(&mut self, tag: u8) -> Result<End, Halt> {
        let ahead = self.peek(MAX_SMALL_ELEMENT)?;
        expect(ahead.first() == Some(&tag))?;
        if ahead.get(1) == Some(&INDEFINITE_LENGTH) {
            return self.take_framing(2).map(|_| End::Marked);
        }
        let (length, rest) = asn1::read_header(ahead)?;
        let header_len = ahead.len() - rest.len();
        self.take_framing(header_len)?;
        expect(length <= self.size - self.position).map(|()| End::At(self.position + length))
    }

    fn is_at(&mut self, end: End) -> Result<bool, Halt> {
        Ok(match end {
            End::At(position) => self.position == position,
            End::Marked => self.peek(END_OF_CONTENTS.len())?.starts_with(&END_OF_CONTENTS),
        })
    }

    fn leave(&mut self, end: End) -> Result<(), Halt> {
        expect(self.is_at(end)?)?;
        self.take_framing(if end == End::Marked { END_OF_CONTENTS.len() } else { 0 }).map(drop)
    }

    fn take_framing(&mut self, length: usize) -> Result<&[u8], Halt> {
        expect(self.peek(length)?.len() >= length)?;
        self.framing.extend(&self.buffer[self.passed..][..length]);
        self.advance(length);
        Ok(&self.framing[self.framing.len() - length..])
    }

    fn advance(&mut self, length: usize) {
        (self.passed, self.position) = (self.passed + length, self.position + length);
    }

    /// Gives what lies ahead, which is at least `wanted` bytes unless the message ends before that.
    fn peek(&mut self, wanted: usize) -> Result<&[u8], Halt> {
        let kept = self.buffer.len() - self.passed;
        if kept < wanted {
            self.buffer.drain(..std::mem::take(&mut self.passed));
            self.buffer.resize(BUFFER_SIZE.min(self.size - self.position), 0);
            self.source.read_exact(&mut self.buffer[kept..]).map_err(Halt::Io)?;
            self.checksum.update(&self.buffer[kept..]);
        }
        Ok(&self.buffer[self.passed..])
    }
}
