//! The subscriber list that the settings name, packed for the engine.

use std::path::Path;

use encoding_rs::Encoding;
use engine::{List, ListEntry};
use types::Name;

use super::assembler::Assembler;
use super::list::{self, ListRules};
use super::{ConfigError, text};

impl Assembler<'_> {
    pub(super) fn list_encoding(&self) -> Result<Option<&'static Encoding>, ConfigError> {
        let encoding = self.file.subscribers.list_encoding.as_deref().map(text::parse_encoding);
        encoding.transpose().map_err(|cause| self.document.error("subscribers.list_encoding", cause))
    }

    pub(super) fn list(
        path: Option<&Path>,
        encoding: Option<&'static Encoding>,
        engine: &engine::Settings,
    ) -> Result<(List, list::Fingerprint, Vec<String>), ConfigError> {
        let Some(path) = path else { return Ok(Default::default()) };
        let rules = ListRules::of(engine);
        let mut first_bad_name = None;
        let loaded = list::load(path, encoding, &rules, |packed: &mut List, row| {
            let names = Name::new(row.user).and_then(|user| Ok((user, row.package.map(Name::new).transpose()?)));
            match names {
                Ok((user, package)) => {
                    let addresses = row.addresses.iter().copied().collect();
                    packed.push(&ListEntry {
                        user,
                        addresses,
                        rating_groups: row.rating_groups,
                        package,
                        source: row.source,
                    });
                }
                Err(bad) if first_bad_name.is_none() => {
                    first_bad_name = Some(format!("line {}: a name is refused: {bad}", row.line))
                }
                Err(_) => {}
            }
        });
        let refused =
            |cause: String| ConfigError(format!("the subscriber list {} is refused:\n{cause}", path.display()));
        let (packed, summary, fingerprint) = loaded.map_err(|faults| refused(faults.to_string()))?;
        if let Some(cause) = first_bad_name {
            return Err(refused(cause));
        }
        Ok((
            packed,
            fingerprint,
            summary.warnings.iter().map(|warning| format!("{}: {warning}", path.display())).collect(),
        ))
    }
}
