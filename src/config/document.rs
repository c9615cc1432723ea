//! The parsed settings file, and errors that point to a place in it.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use types::escaped;

use super::text;

/// 65,535 rating-group rules take about 10 MB.
const MAX_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(super) String);

pub struct Document<'a> {
    pub path: &'a Path,
    text: &'a str,
    root: Spanned<DeTable<'a>>,
}

pub fn read(path: &Path) -> Result<String, ConfigError> {
    text::read(path, None, MAX_BYTES).map_err(|error| {
        let hint = if path.exists() { "" } else { "; name the settings file with -c FILE" };
        ConfigError(format!("the settings file {} {error}{hint}", path.display()))
    })
}

impl<'a> Document<'a> {
    pub fn parse(path: &'a Path, text: &'a str) -> Result<Self, ConfigError> {
        match DeTable::parse(text) {
            Ok(root) => Ok(Self { path, text, root }),
            Err(error) => Err(Self::parse_partly(path, text).0.syntax_error(&error)),
        }
    }

    /// As much as can be read, and the first fault.
    pub fn parse_partly(path: &'a Path, text: &'a str) -> (Self, Option<ConfigError>) {
        let (root, errors) = DeTable::parse_recoverable(text);
        let document = Self { path, text, root };
        let fault = errors.first().map(|error| document.syntax_error(error));
        (document, fault)
    }

    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        serde_path_to_error::deserialize(toml::de::Deserializer::from(self.root.clone())).map_err(|error| {
            let setting = error.path().to_string();
            let error = error.into_inner();
            // An error in a list's item has the span of the whole list.
            let item = Some(self.walk(&setting))
                .filter(|(_, exact)| *exact && setting.ends_with(']'))
                .and_then(|(item, _)| item);
            self.error_at(
                item.map(Spanned::span).or(error.span()).map(|span| span.start),
                format_args!("{}", explain(&setting, error.message())),
            )
        })
    }

    /// An error about the setting at `path`, such as `source[1].name`; or about its table, if it is not there.
    pub fn error(&self, path: &str, message: impl fmt::Display) -> ConfigError {
        let (nearest, _) = self.walk(path);
        self.error_at(nearest.map(|value| value.span().start), format_args!("{path}: {message}"))
    }

    pub fn text_at(&self, path: &str) -> Option<&str> {
        let (value, exact) = self.walk(path);
        value.filter(|_| exact)?.get_ref().as_str()
    }

    pub fn flag_at(&self, path: &str) -> Option<bool> {
        let (value, exact) = self.walk(path);
        value.filter(|_| exact)?.get_ref().as_bool()
    }

    pub fn line_of(&self, path: &str) -> usize {
        self.walk(path).0.map_or(1, |value| self.position(value.span().start).0)
    }

    pub fn resolve(&self, path: &Path) -> PathBuf {
        let joined = self.path.parent().unwrap_or(Path::new("")).join(path);
        std::path::absolute(&joined).unwrap_or(joined)
    }

    /// Every value by its path, as it is written, but for secrets.
    pub fn values(&self) -> BTreeMap<String, String> {
        let mut values = BTreeMap::new();
        let mut open: Vec<(String, &Spanned<DeValue<'_>>)> =
            self.root.get_ref().iter().map(|(key, value)| (key.get_ref().to_string(), value)).collect();
        while let Some((path, value)) = open.pop() {
            match value.get_ref() {
                DeValue::Table(table) => {
                    open.extend(table.iter().map(|(key, value)| (format!("{path}.{}", key.get_ref()), value)))
                }
                DeValue::Array(items) if items.iter().any(|item| item.get_ref().is_table()) => {
                    let name =
                        |item: &Spanned<DeValue<'_>>| item.get_ref().get("name")?.get_ref().as_str().map(String::from);
                    let label =
                        |(index, item)| (format!("{path}[{}]", name(item).unwrap_or_else(|| format!("{index}"))), item);
                    open.extend(items.iter().enumerate().map(label));
                }
                _ if ["secret", "password", ".url", "list_url", "token", "community"]
                    .iter()
                    .any(|end| path.ends_with(end)) => {}
                _ => {
                    _ = values.insert(
                        path,
                        self.text
                            .get(value.span())
                            .unwrap_or_default()
                            .split_whitespace()
                            .collect::<Vec<_>>()
                            .join(" "),
                    )
                }
            }
        }
        values
    }

    /// The value at `path` or the nearest above it, and whether it is the former.
    fn walk(&self, path: &str) -> (Option<&Spanned<DeValue<'a>>>, bool) {
        let mut nearest: Option<&Spanned<DeValue<'a>>> = None;
        for step in path.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
            let next = match (nearest, step.parse::<usize>()) {
                (None, _) => self.root.get_ref().get(step),
                (Some(value), Ok(index)) => value.get_ref().get(index),
                (Some(value), Err(_)) => value.get_ref().get(step),
            };
            nearest = match next {
                Some(next) => Some(next),
                None => return (nearest, false),
            };
        }
        (nearest, true)
    }

    /// The line itself is never shown, since it may hold a secret.
    fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let offset = error.span().map(|span| span.start);
        let line = offset.and_then(|offset| self.text.lines().nth(self.position(offset).0 - 1)).unwrap_or_default();
        let hint = match () {
            () if line.contains(['“', '”', '‘', '’', '«', '»']) => {
                "; the line has typographic quotes, so retype them as \""
            }
            () if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) => {
                "; the line has a no-break or invisible space, so retype it"
            }
            () if error.message().contains("escape") => "; put text with backslashes in 'single quotes'",
            () if line.contains('=') && !line.contains(['"', '\'']) && !error.message().contains("duplicate") => {
                "; text, addresses and durations go in \"quotes\""
            }
            () => "",
        };
        self.error_at(offset, format_args!("{}{hint}", error.message()))
    }

    fn error_at(&self, offset: Option<usize>, message: fmt::Arguments<'_>) -> ConfigError {
        let (line, column) = self.position(offset.unwrap_or(0));
        ConfigError(escaped(format!("{}:{line}:{column}: {message}", self.path.display())))
    }

    fn position(&self, offset: usize) -> (usize, usize) {
        let before = self.text.get(..offset).unwrap_or(self.text);
        (before.matches('\n').count() + 1, before.chars().rev().take_while(|c| *c != '\n').count() + 1)
    }
}

/// Puts what serde says about a setting into an operator's words.
fn explain(setting: &str, message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let first: &str = quoted.next().unwrap_or_default();
    let known: Vec<&str> = quoted.collect();
    let guess = suggestion(first, known.iter().copied());
    match message.split('`').next() {
        Some("unknown field ") => {
            format!("there is no setting {setting}; {guess}the keys here are {}", known.join(", "))
        }
        Some("unknown variant ") => format!("{setting} cannot be {first:?}; {guess}it is one of {}", known.join(", ")),
        Some("missing field ") => format!("{setting} lacks its {first}; add it"),
        _ if message.starts_with("invalid type: map, expected a sequence") => {
            format!("{setting} can be given several times, so its header has double brackets: [[{setting}]]")
        }
        _ => format!(
            "{setting}: {}",
            message.replace("a sequence", "a list in [brackets]").replace("a boolean", "true or false")
        ),
    }
}

/// "did you mean …? " if `wrong` is a likely misspelling of a known name, and is otherwise empty.
pub fn suggestion<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> String {
    let allowed_edits = (wrong.chars().count() / 4).max(1);
    let edits = |name: &str| strsim::damerau_levenshtein(&wrong.to_lowercase(), &name.to_lowercase());
    match known.map(|name| (edits(name), name)).min() {
        Some((edits, name)) if edits <= allowed_edits => format!("did you mean {name}? "),
        _ => String::new(),
    }
}
