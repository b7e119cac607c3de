//! Edits a large message in place, since a router has no room for a second copy of it.

use std::ops::Range;

const LARGE: usize = 256 << 10;

/// Makes room for `more` bytes. A buffer that becomes large is given its greatest size, `most`, at
/// once, so that it is never moved again. That capacity costs no memory until it is written.
pub fn reserve(buffer: &mut Vec<u8>, more: usize, most: usize) {
    let needed = buffer.len() + more;
    if needed < LARGE {
        buffer.reserve(more);
    } else if needed > buffer.capacity() {
        buffer.reserve_exact(most.max(needed) - buffer.len());
    }
}

/// Puts `head` before the buffer's content, and `tail` after it.
pub fn surround(buffer: &mut Vec<u8>, head: &[u8], tail: &[u8]) {
    buffer.reserve_exact(head.len() + tail.len());
    buffer.splice(..0, head.iter().copied());
    buffer.extend_from_slice(tail);
}

/// Returns the range that each of `parts` covers in `whole`, from which they must have been sliced.
pub fn places_in<'a>(whole: &[u8], parts: impl Iterator<Item = &'a [u8]>) -> Vec<Range<usize>> {
    let place = |part: &[u8]| {
        let start = part.as_ptr().addr() - whole.as_ptr().addr();
        start..start + part.len()
    };
    parts.map(place).collect()
}

/// Keeps only the ranges in `places`, which must be in order, and moves them together.
pub fn keep_only(buffer: &mut Vec<u8>, places: Vec<Range<usize>>) {
    let mut length = 0;
    for place in places {
        buffer.copy_within(place.clone(), length);
        length += place.len();
    }
    buffer.truncate(length);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_reserves_its_limit_only_once_it_is_large() {
        const MOST: usize = 9 << 20;
        let content: Vec<u8> = (0..=250).cycle().take(4 * LARGE).collect();
        let mut buffer = Vec::new();
        for piece in content.chunks(10_000) {
            reserve(&mut buffer, piece.len(), MOST);
            buffer.extend_from_slice(piece);
            let capacity = buffer.capacity();
            let is_modest = capacity <= 2 * buffer.len() && capacity < 2 * LARGE;
            assert!(is_modest || (buffer.len() >= LARGE && capacity >= MOST), "{capacity}");
        }
        assert!(buffer == content);
    }

    #[test]
    fn wrapping_and_unwrapping_do_not_move_a_buffer_that_has_room() {
        let mut buffer = Vec::with_capacity(32);
        buffer.extend(b"one two");
        let address = buffer.as_ptr();
        surround(&mut buffer, b"<<", b">");
        assert_eq!(buffer, b"<<one two>");
        let places = places_in(&buffer, [&buffer[2..5], &buffer[6..9]].into_iter());
        keep_only(&mut buffer, places);
        assert_eq!((&buffer[..], buffer.as_ptr()), (&b"onetwo"[..], address));
    }
}
