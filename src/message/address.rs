//! Internet addresses.

pub(super) const MAX_DOMAIN_LEN: usize = 253;

/// Whether `text` is a domain name with a dot: no IP address, no port and no `localhost`.
pub fn is_internet_address(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-')
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    let ends_in_a_name = (text.rsplit_once('.'))
        .is_some_and(|(_, last)| last.starts_with(|c: char| c.is_ascii_alphabetic()));
    text.len() <= MAX_DOMAIN_LEN && ends_in_a_name && text.split('.').all(is_label)
}
