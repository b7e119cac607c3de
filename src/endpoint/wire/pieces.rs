//! How a message's content is divided: into chunks, which are encrypted one by one so that any range
//! can be read, and into pieces of a few chunks, each of which travels in one parcel.

use std::ops::Range;

pub const CHUNK_SIZE: usize = 64 << 10;
/// Encrypting a chunk adds its tag.
pub const SEALED_CHUNK_SIZE: usize = CHUNK_SIZE + 16;
/// A piece then holds 512 KiB, which fits in the cargo that a phone can carry.
pub const MAX_CHUNKS_PER_PIECE: u32 = 8;

/// Where the chunks and the pieces of some content lie, once it is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// Before encryption.
    pub size: u64,
    pub chunks_per_piece: u32,
}

impl Layout {
    pub fn chunks(self) -> u64 {
        self.size.div_ceil(CHUNK_SIZE as u64)
    }

    /// A message with no content still has one piece, which is empty.
    pub fn pieces(self) -> u32 {
        self.chunks().div_ceil(self.stride()).try_into().unwrap_or(u32::MAX).max(1)
    }

    pub fn sealed_size(self) -> u64 {
        self.size.saturating_add(self.chunks() * (SEALED_CHUNK_SIZE - CHUNK_SIZE) as u64)
    }

    pub fn chunks_of(self, piece: u32) -> Range<u64> {
        let first = u64::from(piece) * self.stride();
        first..self.chunks().min(first + self.stride())
    }

    /// The bytes of the encrypted content that hold these chunks.
    pub fn place_of(self, chunks: Range<u64>) -> Range<u64> {
        let offset = |chunk: u64| (chunk * SEALED_CHUNK_SIZE as u64).min(self.sealed_size());
        offset(chunks.start)..offset(chunks.end)
    }

    /// About how much content there is in so many pieces.
    pub fn size_of(self, pieces: u32) -> u64 {
        self.size.min(u64::from(pieces) * self.stride() * CHUNK_SIZE as u64)
    }

    fn stride(self) -> u64 {
        self.chunks_per_piece.max(1).into()
    }
}

/// A set of pieces, as a bitmap in which the lowest bit of the first octet is piece 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, sqlx::Type)]
#[sqlx(transparent)]
pub struct PieceSet(pub Vec<u8>);

impl PieceSet {
    pub fn contains(&self, piece: u32) -> bool {
        self.0.get(piece as usize / 8).is_some_and(|octet| octet >> (piece % 8) & 1 == 1)
    }

    pub fn insert(&mut self, piece: u32) {
        let place = piece as usize / 8;
        self.0.resize(self.0.len().max(place + 1), 0);
        self.0[place] |= 1 << (piece % 8);
    }

    pub fn remove(&mut self, piece: u32) {
        if let Some(octet) = self.0.get_mut(piece as usize / 8) {
            *octet &= !(1 << (piece % 8));
        }
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|octet| octet.count_ones()).sum()
    }

    pub fn first(&self) -> Option<u32> {
        let (place, octet) = (0..).zip(&self.0).find(|(_, octet)| **octet != 0)?;
        Some(place * 8 + octet.trailing_zeros())
    }
}

impl FromIterator<u32> for PieceSet {
    fn from_iter<T: IntoIterator<Item = u32>>(pieces: T) -> Self {
        let mut set = Self::default();
        pieces.into_iter().for_each(|piece| set.insert(piece));
        set
    }
}
