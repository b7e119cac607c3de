//! The web app's languages. Each is a Fluent file in the folder `locales`, and is read at its first use.

use std::sync::OnceLock;

use fluent_bundle::concurrent::FluentBundle;
use fluent_bundle::{FluentArgs, FluentResource};
use maud::{Markup, html};

pub(super) struct Language {
    pub tag: &'static str,
    /// Its name in itself.
    pub name: &'static str,
    pub is_right_to_left: bool,
    source: &'static str,
    bundle: OnceLock<FluentBundle<FluentResource>>,
}

macro_rules! language {
    ($tag:literal, $name:literal, $direction:ident) => {
        Language {
            tag: $tag,
            name: $name,
            is_right_to_left: matches!(stringify!($direction).as_bytes(), b"rtl"),
            source: include_str!(concat!("../../../locales/", $tag, ".ftl")),
            bundle: OnceLock::new(),
        }
    };
}

/// The first is used for whatever another lacks.
pub(super) static LANGUAGES: [Language; 3] = [
    language!("en", "English", ltr),
    language!("es", "Español", ltr),
    language!("fa", "فارسی", rtl),
];

/// Stands where markup is to go in a sentence.
const SLOT: &str = "\u{fffc}";

impl Language {
    pub fn default() -> &'static Self {
        &LANGUAGES[0]
    }

    pub fn with_tag(tag: &str) -> Option<&'static Self> {
        LANGUAGES.iter().find(|language| language.tag.eq_ignore_ascii_case(tag))
    }

    /// The language that an `Accept-Language` header prefers, of those that we have.
    pub fn best_for(accepted: &str) -> &'static Self {
        let mut best = (0.0, Self::default());
        for range in accepted.split(',') {
            let (tag, weight) = range.split_once(';').unwrap_or((range, "q=1"));
            let weight =
                weight.trim().strip_prefix("q=").and_then(|number| number.parse::<f32>().ok());
            let (tag, primary) = (tag.trim(), tag.trim().split('-').next().unwrap_or_default());
            if let Some(found) = weight.zip(Self::with_tag(tag).or_else(|| Self::with_tag(primary)))
                && found.0 > best.0
            {
                best = found;
            }
        }
        best.1
    }

    fn bundle(&self) -> &FluentBundle<FluentResource> {
        self.bundle.get_or_init(|| {
            let mut bundle = FluentBundle::new_concurrent(self.tag.parse().into_iter().collect());
            // A test finds any mistake in the file. Here, the rest of the file is better than none.
            let resource =
                FluentResource::try_new(self.source.into()).unwrap_or_else(|(rest, _)| rest);
            bundle.add_resource_overriding(resource);
            bundle
        })
    }

    fn format(&self, key: &str, arguments: Option<&FluentArgs<'_>>) -> String {
        let in_language = |language: &Self| {
            let pattern = language.bundle().get_message(key)?.value()?;
            Some(language.bundle().format_pattern(pattern, arguments, &mut Vec::new()).into())
        };
        in_language(self).or_else(|| in_language(Self::default())).unwrap_or_else(|| key.into())
    }

    pub fn get(&self, key: &str) -> String {
        self.format(key, None)
    }

    /// Fluent sets the name apart, so that one in another script cannot reorder the sentence.
    pub fn naming(&self, key: &str, name: &str) -> String {
        self.format(key, Some(&FluentArgs::from_iter([("name", name)])))
    }

    /// The sentence chooses its form by `$count`, and shows `$number`.
    pub fn counting(&self, key: &str, count: u64) -> String {
        let mut arguments = FluentArgs::from_iter([("number", self.digits(&count.to_string()))]);
        arguments.set("count", count);
        self.format(key, Some(&arguments))
    }

    /// Puts markup where the sentence has `$time`.
    pub fn around(&self, key: &str, time: &Markup) -> Markup {
        let sentence = self.format(key, Some(&FluentArgs::from_iter([("time", SLOT)])));
        let (before, after) = sentence.split_once(SLOT).unwrap_or((&sentence, ""));
        html! { (before) (time) (after) }
    }

    /// Writes a number with this language's digits and decimal sign.
    pub fn digits(&self, number: &str) -> String {
        let own: Vec<_> = self.get("digits").chars().collect();
        number
            .chars()
            .map(|c| "0123456789.".find(c).and_then(|at| own.get(at).copied()).unwrap_or(c))
            .collect()
    }

    pub fn size(&self, bytes: u64) -> String {
        let units = [(1_000_000_000, "size-gb"), (1_000_000, "size-mb")];
        let (unit, key) =
            units.into_iter().find(|(unit, _)| bytes >= *unit).unwrap_or((1000, "size-kb"));
        let tenths = (bytes * 10).div_ceil(unit);
        let number = match tenths {
            ..100 => format!("{}.{}", tenths / 10, tenths % 10),
            _ => (tenths / 10).to_string(),
        };
        self.format(key, Some(&FluentArgs::from_iter([("number", self.digits(&number))])))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    /// Each message's name, and the variables that it uses.
    fn messages(language: &Language) -> BTreeMap<&str, BTreeSet<&str>> {
        let (mut all, mut name) = (BTreeMap::<_, BTreeSet<_>>::new(), "");
        for line in
            language.source.lines().filter(|line| !line.starts_with('#') && !line.is_empty())
        {
            name = if line.starts_with(' ') { name } else { line.split(' ').next().unwrap() };
            let variables = line.split('$').skip(1).filter_map(|rest| rest.split(' ').next());
            all.entry(name).or_default().extend(variables.filter(|variable| *variable != "count"));
        }
        all
    }

    #[test]
    fn every_file_in_the_folder_is_offered_and_says_all_that_english_does() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/locales")).unwrap();
        assert_eq!(folder.count(), LANGUAGES.len());
        for language in &LANGUAGES {
            assert!(FluentResource::try_new(language.source.into()).is_ok(), "{}", language.tag);
            assert_eq!(messages(language), messages(Language::default()), "{}", language.tag);
            assert_eq!(language.get("digits").chars().count(), 11);
        }
    }

    #[test]
    fn every_key_that_a_page_names_is_translated() {
        let known = messages(Language::default());
        for entry in
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/messenger/web")).unwrap()
        {
            let Ok(source) = std::fs::read_to_string(entry.unwrap().path()) else { continue };
            for call in ["get", "naming", "counting", "around"] {
                let keys = source
                    .split(&format!("words.{call}(\""))
                    .skip(1)
                    .map(|rest| rest.split('"').next().unwrap())
                    .collect::<Vec<_>>();
                keys.iter().for_each(|key| assert!(known.contains_key(key), "{key}"));
            }
        }
    }

    #[test]
    fn the_browsers_best_language_is_chosen() {
        for (accepted, tag) in [
            ("fa-IR,fa;q=0.9,en;q=0.5", "fa"),
            ("en;q=0.2, ES-mx ; q=0.8,tlh", "es"),
            ("fa;q=0, *", "en"),
            ("es;q=x,;;", "en"),
        ] {
            assert_eq!(Language::best_for(accepted).tag, tag, "{accepted}");
        }
    }

    #[test]
    fn numbers_are_written_as_each_language_writes_them() {
        let plain = |text: String| text.replace(['\u{2068}', '\u{2069}'], "");
        let sizes = LANGUAGES.iter().map(|language| plain(language.size(1_250_000)));
        assert_eq!(sizes.collect::<Vec<_>>(), ["1.3 MB", "1,3 MB", "۱٫۳ مگابایت"]);
        assert_eq!(plain(Language::default().counting("way-waiting", 1)), "1 message waiting");
    }
}
