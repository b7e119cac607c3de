//! Parsers for the kinds of value that a setting can have. Each accepts text as well as its own
//! TOML type, since an environment variable can only give text.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::str::FromStr;

use bytesize::ByteSize;
use config::{Value, ValueKind};
use serde::{Deserialize, Serialize, Serializer};

use super::pasted::{bare, quoted};
use super::url::host_name;
use crate::text_file::is_blank;

/// A role without its settings, as the key `role` and the status give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RoleName {
    Private,
    Internet,
}

/// A number of bytes, written like `512MiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl Display for Size {
    /// Shows the size exactly, so that what `config show` prints can be read back.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
        let exact = units.into_iter().find(|(_, bits)| self.0.trailing_zeros() >= *bits);
        let (unit, bits) = exact.unwrap_or(("B", 0));
        write!(f, "{}{unit}", self.0 >> bits)
    }
}

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

impl FromStr for LogLevel {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_lowercase().as_str() {
            "error" => Ok(Self::Error),
            "warn" | "warning" => Ok(Self::Warn),
            "info" => Ok(Self::Info),
            "debug" | "trace" => Ok(Self::Debug),
            _ => Err("expected error, warn, info or debug"),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LogOutput {
    /// The journal under systemd, and otherwise standard error.
    #[default]
    Auto,
    Stderr,
    Syslog,
}

impl FromStr for LogOutput {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "stderr" => Ok(Self::Stderr),
            "syslog" => Ok(Self::Syslog),
            _ => Err("expected auto, stderr or syslog"),
        }
    }
}

fn text(value: Value) -> Result<String, String> {
    let text = value.into_string().or(Err("expected one value, not a list or a table"))?;
    Ok(bare(&text).into())
}

fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|problem| format!("{} is wrong: {problem}", quoted(text)))
}

pub(super) fn parsed<T: FromStr<Err: Display>>(value: Value) -> Result<T, String> {
    parse(&text(value)?)
}

pub(super) fn parsed_by<T>(
    parse: fn(&str) -> Result<T, &'static str>,
) -> impl FnOnce(Value) -> Result<T, String> {
    move |value| {
        let text = text(value)?;
        parse(&text).map_err(|problem| format!("{} is wrong: {problem}", quoted(&text)))
    }
}

/// Like [`parsed`], for a value that a message must not quote.
pub(super) fn secret<T: FromStr<Err: Display>>(value: Value) -> Result<T, String> {
    text(value)?.parse().map_err(|problem: T::Err| problem.to_string())
}

pub(super) fn boolean(value: Value) -> Result<bool, String> {
    Value::from(text(value)?).into_bool().map_err(|_| "expected true or false".into())
}

/// Reads a path exactly as it was typed. The module `paths` works out what was meant.
pub(super) fn path(value: Value) -> Result<String, String> {
    match value.kind {
        // The message must not repeat it, since it may be a private key.
        ValueKind::String(content) if content.contains("-----BEGIN") => {
            Err("expected the path of a file, and not what is in it".into())
        }
        ValueKind::String(url) if url.contains("postgres://") || url.contains("postgresql://") => {
            Err("expected the path of a file, and not a database's URL".into())
        }
        ValueKind::String(path) if !path.is_empty() && !path.contains('\0') => Ok(path),
        _ => Err("expected a path in quotes".into()),
    }
}

pub(super) fn role(value: Value) -> Result<RoleName, String> {
    match text(value)?.to_lowercase().as_str() {
        "private" => Ok(RoleName::Private),
        "internet" => Ok(RoleName::Internet),
        other => Err(format!("{} is wrong: expected private or internet", quoted(other))),
    }
}

pub(super) fn number<T: FromStr + PartialOrd + Display>(
    range: RangeInclusive<T>,
) -> impl FnOnce(Value) -> Result<T, String> {
    move |value| {
        let number = text(value)?.parse().ok().filter(|number| range.contains(number));
        number.ok_or(format!("expected a whole number from {} to {}", range.start(), range.end()))
    }
}

pub(super) fn size(range: RangeInclusive<u64>) -> impl FnOnce(Value) -> Result<Size, String> {
    move |value| {
        let text = text(value)?;
        let size = text.parse::<ByteSize>();
        let size = size
            .map_err(|_| format!("{} is not a size such as \"512MiB\"", quoted(&text)))?
            .as_u64();
        let (least, most) = (Size(*range.start()), Size(*range.end()));
        let size = range.contains(&size).then_some(Size(size));
        size.ok_or(format!("expected a size from {least} to {most}"))
    }
}

/// Reads a list. A single string serves as one too, with its items separated by commas or spaces.
pub(super) fn list<T: FromStr<Err: Display>>(value: Value) -> Result<Vec<T>, String> {
    let items: Vec<String> = match value.kind {
        ValueKind::Array(items) => items.into_iter().map(text).collect::<Result<_, _>>()?,
        _ => {
            let text = text(value)?;
            let inside = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
            // No item may have a login, and a password that was split would not be hidden.
            let has_login = text.contains('@');
            let is_separator = |c| !has_login && (is_blank(c) || ",\"'“”‘’".contains(c));
            (inside.unwrap_or(&text).split(is_separator))
                .filter(|item| !item.is_empty())
                .map(Into::into)
                .collect()
        }
    };
    items.iter().map(|item| parse(item)).collect()
}

pub(super) fn host_names(value: Value) -> Result<Vec<String>, String> {
    let check = |name: String| {
        let wrong =
            || format!("{} is wrong: expected a name with no scheme or port", quoted(&name));
        host_name(&name).ok_or_else(wrong)
    };
    list(value)?.into_iter().map(check).collect()
}
