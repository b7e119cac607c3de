//! Buffers whose memory goes back to the system when they are dropped.

const LARGE: usize = 256 << 10;
/// glibc keeps freed blocks below this size, in one pool for each thread that has used one.
const ALWAYS_MAPPED: usize = 32 << 20;

pub fn with_capacity(len: usize) -> Vec<u8> {
    Vec::with_capacity(capacity_for(len))
}

/// It may be far more than `len`, which costs nothing until it is written.
pub fn capacity_for(len: usize) -> usize {
    let is_kept = cfg!(all(target_env = "gnu", target_pointer_width = "64")) && len >= LARGE;
    if is_kept { len.max(ALWAYS_MAPPED) } else { len }
}

/// Makes room for `more`. A buffer that turns large gets `most` at once, so it never moves again.
pub fn reserve(buffer: &mut Vec<u8>, more: usize, most: usize) {
    let needed = buffer.len() + more;
    if needed < LARGE {
        buffer.reserve(more);
    } else if needed > buffer.capacity() {
        let small = std::mem::replace(buffer, with_capacity(most));
        buffer.extend_from_slice(&small);
    }
}

pub fn joined(parts: &[&[u8]]) -> Vec<u8> {
    let mut buffer = with_capacity(parts.iter().map(|part| part.len()).sum());
    parts.iter().for_each(|part| buffer.extend_from_slice(part));
    buffer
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
}
