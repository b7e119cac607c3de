//! The names that people give to accounts and contacts, and those that contacts give to files.

use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};

use super::error::{ErrorKind, Result};
use crate::text_file::{is_blank, steers_text};

const MAX_NAME_CHARS: usize = 64;
/// Most file systems allow no more octets than this.
const MAX_FILE_NAME_LEN: usize = 255;
const MAX_EXTENSION_LEN: usize = 16;

/// The name of an account or a contact.
pub struct Name {
    /// As it was typed, without the blanks around it.
    pub shown: String,
    /// The form in which names are compared.
    pub folded: String,
}

impl Name {
    pub fn new(text: &str) -> Result<Self> {
        let shown = text.trim_matches(is_blank);
        if !(1..=MAX_NAME_CHARS).contains(&shown.chars().count()) || shown.chars().any(steers_text)
        {
            let rule = format!("a name is 1 to {MAX_NAME_CHARS} printable characters on one line");
            return Err(ErrorKind::Invalid.because(rule).coded("name"));
        }
        // Going by way of upper case also joins the letters that have two lower-case forms.
        let folded = as_typed_anywhere(&as_typed_anywhere(shown).to_uppercase().to_lowercase());
        Ok(Self { shown: shown.into(), folded })
    }
}

/// Gives one form for a text, whichever keyboard it was typed on. Keyboards differ in how they write
/// an accent, two letters of Arabic and Persian, and the digits.
pub fn as_typed_anywhere(text: &str) -> String {
    ComposingNormalizerBorrowed::new_nfc().normalize(text).chars().map(common_form).collect()
}

fn common_form(c: char) -> char {
    match c {
        'ي' | 'ى' => 'ی',
        'ك' => 'ک',
        '٠'..='٩' | '۰'..='۹' => char::from_digit(u32::from(c) % 16, 10).unwrap_or(c),
        _ => c,
    }
}

/// The form in which texts are searched. It also leaves out case, accents and vowel marks.
pub fn searchable(text: &str) -> String {
    let fold = |c: char| match c {
        '\u{300}'..='\u{36f}' | '\u{64b}'..='\u{655}' | '\u{640}' | '\u{200c}' => None,
        _ => Some(common_form(c)),
    };
    let decomposed = DecomposingNormalizerBorrowed::new_nfd().normalize(text);
    decomposed.chars().flat_map(char::to_lowercase).filter_map(fold).collect()
}

/// Makes any text into a name that a file can safely be saved under: one component of a path, which
/// is not hidden and cannot pass for an option.
pub fn safe_file_name(text: &str) -> String {
    let last = text.rsplit(['/', '\\']).find(|part| !part.is_empty()).unwrap_or_default();
    let name = last.replace(steers_text, "_");
    let name = name.trim_start_matches(|c| c == '.' || c == '-' || is_blank(c)).trim_end();
    if name.len() <= MAX_FILE_NAME_LEN {
        return if name.is_empty() { "file" } else { name }.into();
    }
    let extension = name.rfind('.').map(|dot| &name[dot..]);
    let extension = extension.filter(|end| end.len() <= MAX_EXTENSION_LEN).unwrap_or_default();
    [&name[..name.floor_char_boundary(MAX_FILE_NAME_LEN - extension.len())], extension].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_match_in_any_case_and_however_their_accents_are_written() {
        let folded = |text| Name::new(text).unwrap().folded;
        for (one, other) in [("José", " JOSE\u{301}\n"), ("Straße", "STRASSE"), ("ΟΔΟΣ", "οδοσ")]
        {
            assert_eq!(folded(one), folded(other));
        }
        assert_ne!(folded("Jose"), folded("José"));
        assert_eq!(Name::new("نی\u{200c}لوفر / 50%").unwrap().shown, "نی\u{200c}لوفر / 50%");
        for wrong in ["", " ", "a\nb", "a\u{1b}[2J", "a\u{202e}b", &"x".repeat(65)] {
            assert!(Name::new(wrong).is_err(), "{wrong:?}");
        }
    }

    #[test]
    fn a_search_ignores_what_keyboards_differ_in() {
        for (one, other) in [
            ("Mañana, JOSÉ", "manana, jose"),
            ("كتابي ٤٢", "کتابی 42"),
            ("می\u{200c}روَم ۷", "میروم 7"),
        ] {
            assert_eq!(searchable(one), searchable(other));
        }
    }

    #[test]
    fn a_file_name_stays_in_its_folder_and_in_plain_sight() {
        for (given, safe) in [
            ("my scan.pdf", "my scan.pdf"),
            ("../../etc/passwd", "passwd"),
            ("C:\\photos\\a.jpg", "a.jpg"),
            ("..", "file"),
            ("/", "file"),
            (".bashrc", "bashrc"),
            ("-rf", "rf"),
            ("a\r\nb\0", "a__b_"),
            ("photo\u{202e}gpj.exe", "photo_gpj.exe"),
        ] {
            assert_eq!(safe_file_name(given), safe);
        }
        let long = safe_file_name(&format!("{}.jpeg", "é".repeat(300)));
        assert!(long.len() <= MAX_FILE_NAME_LEN && long.ends_with("é.jpeg"));
    }
}
