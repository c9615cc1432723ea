//! The checks that all tables share. Each table's own file adds the methods that assemble it.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use types::Name;

use super::document::Document;
use super::file::File;
use super::values::{Prefix, SecretText};
use super::{ConfigError, text};

const MAX_SECRET_BYTES: u64 = 4096;

pub struct Assembler<'a> {
    pub document: &'a Document<'a>,
    pub file: &'a File,
}

impl Assembler<'_> {
    /// The secret at `path`, or in the file named at `path` with `_file` added.
    pub(super) fn secret(
        &self,
        path: &str,
        given: &Option<SecretText>,
        file: &Option<PathBuf>,
    ) -> Result<Option<SecretText>, ConfigError> {
        let Some(file) = file else { return Ok(given.clone()) };
        let at = format!("{path}_file");
        let file = self.document.resolve(file);
        self.require(given.is_none(), &at, format_args!("{path} is given too; keep one of the two"))?;
        let text = text::read(&file, None, MAX_SECRET_BYTES)
            .map_err(|error| self.document.error(&at, format!("{} {error}", file.display())))?;
        let line = text.trim_matches('\n');
        self.require(
            !line.contains('\n'),
            &at,
            format_args!("{} has several lines; it must hold the secret alone", file.display()),
        )?;
        SecretText::new(line)
            .map(Some)
            .map_err(|cause| self.document.error(&at, format!("{}: {cause}", file.display())))
    }

    /// The name by which the settings and the output know something.
    pub(super) fn label(&self, path: &str, name: &Option<String>) -> Result<String, ConfigError> {
        let name = self.required(path, name)?;
        let is_plain = (1..=64).contains(&name.len()) && !name.contains(char::is_control) && name.trim() == name;
        let rule = "a name has 1 to 64 bytes, with no control characters and no space at its ends";
        self.require(is_plain, path, rule).map(|()| name.clone())
    }

    pub(super) fn name(&self, path: &str, text: &str) -> Result<Name, ConfigError> {
        Name::new(text).map_err(|bad| self.document.error(path, bad))
    }

    pub(super) fn at_least(&self, path: &str, duration: Duration, millis: u64) -> Result<Duration, ConfigError> {
        self.require(duration >= Duration::from_millis(millis), path, format_args!("it must be at least {millis}ms"))
            .map(|()| duration)
    }

    pub(super) fn required<'v, T>(&self, path: &str, value: &'v Option<T>) -> Result<&'v T, ConfigError> {
        value.as_ref().ok_or_else(|| self.document.error(path, "it is missing; add it"))
    }

    pub(super) fn require(&self, holds: bool, path: &str, message: impl std::fmt::Display) -> Result<(), ConfigError> {
        if holds { Ok(()) } else { Err(self.document.error(path, message)) }
    }

    pub(super) fn distinct<T: std::hash::Hash + Eq>(
        &self,
        values: impl Iterator<Item = (String, T)>,
    ) -> Result<(), ConfigError> {
        let mut seen: HashMap<T, String> = HashMap::new();
        for (path, value) in values {
            if let Some(first) = seen.insert(value, path.clone()) {
                let line = self.document.line_of(&first);
                return Err(self
                    .document
                    .error(&path, format!("it is the same as {first} on line {line}; change one of them")));
            }
        }
        Ok(())
    }
}

pub(super) fn prefixes(list: &[Prefix]) -> Vec<IpNet> {
    list.iter().map(|prefix| prefix.0).collect()
}
