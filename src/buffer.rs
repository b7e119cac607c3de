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

pub fn joined(parts: &[&[u8]]) -> Vec<u8> {
    let mut buffer = with_capacity(parts.iter().map(|part| part.len()).sum());
    parts.iter().for_each(|part| buffer.extend_from_slice(part));
    buffer
}
