//! An OCTET STRING that may have come in chunks, kept as slices so that 8 MiB is never copied.

use super::{Element, Malformed, tag};

/// The limit on chunks. The Kotlin library cuts the largest message into some 8,400.
pub const MAX_CHUNKS: usize = 16_384;
/// The limit on nesting, since BER lets chunks hold chunks. No deployed software goes beyond one
/// level.
const MAX_DEPTH: usize = 4;

/// The content of an OCTET STRING, as slices of the input.
#[derive(Clone, Debug, Default)]
pub struct Octets<'a>(Vec<&'a [u8]>);

impl<'a> Octets<'a> {
    pub fn read(element: Element<'a>) -> Result<Self, Malformed> {
        let mut octets = Self::default();
        octets.gather(element, 0, &mut 0)?;
        Ok(octets)
    }

    fn gather(
        &mut self,
        element: Element<'a>,
        depth: usize,
        seen: &mut usize,
    ) -> Result<(), Malformed> {
        const CHUNKED: u8 = tag::OCTET_STRING | tag::CONSTRUCTED;
        *seen += 1;
        Malformed::limit("the number of content chunks", *seen, MAX_CHUNKS)?;
        match element.tag {
            tag::OCTET_STRING => self.0.push(element.content),
            CHUNKED if depth == MAX_DEPTH => return Err(Malformed::TooDeep),
            CHUNKED => {
                let mut chunks = element.fields();
                while !chunks.is_empty() {
                    self.gather(chunks.any("a content chunk")?, depth + 1, seen)?;
                }
            }
            _ => return Err(element.wrong()),
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.chunks().map(<[u8]>::len).sum()
    }

    pub fn chunks(&self) -> impl Iterator<Item = &'a [u8]> + '_ {
        self.0.iter().copied()
    }

    /// A copy of the first `count` octets, or of all if there are fewer.
    pub fn prefix(&self, count: usize) -> Vec<u8> {
        let mut prefix = Vec::with_capacity(count);
        for chunk in self.chunks() {
            prefix.extend_from_slice(&chunk[..chunk.len().min(count - prefix.len())]);
        }
        prefix
    }

    /// Returns the chunks that follow the first `count` octets.
    pub fn after(&self, mut count: usize) -> impl Iterator<Item = &'a [u8]> + '_ {
        self.chunks().map(move |chunk| {
            let skipped = count.min(chunk.len());
            count -= skipped;
            &chunk[skipped..]
        })
    }
}
