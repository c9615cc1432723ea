//! The RADIUS dictionaries, and the attributes that settings name.

use std::path::Path;

use encoding_rs::WINDOWS_1252;
use radius::{AttributeId, Dictionary};

use super::ConfigError;
use super::assembler::Assembler;
use super::document::suggestion;
use super::text::{self, TextError};

pub const MAX_DICTIONARY_BYTES: u64 = 16 << 20;

impl Assembler<'_> {
    pub(super) fn pass_on(&self, dictionary: &Dictionary) -> Result<engine::PassOn, ConfigError> {
        let mut attributes = Vec::new();
        for (index, name) in self.file.nas.pass_on.iter().enumerate() {
            let id = self.attribute_to_pass_on(&format!("nas.pass_on[{index}]"), name, dictionary)?;
            if !attributes.contains(&id) && !engine::is_always_passed_on(id) {
                attributes.push(id);
            }
        }
        let unique_key =
            self.file.nas.unique_key.as_ref().map(|name| self.attribute("nas.unique_key", name, dictionary));
        Ok(engine::PassOn { attributes, unique_key: unique_key.transpose()? })
    }

    pub(super) fn attribute_to_pass_on(
        &self,
        path: &str,
        name: &str,
        dictionary: &Dictionary,
    ) -> Result<AttributeId, ConfigError> {
        let id = self.attribute(path, name, dictionary)?;
        let is_ours = engine::is_gateways_own(id) || dictionary.is_encrypted(id);
        let why = "the gateway writes it itself, or it holds only in the NAS's packet";
        self.require(!is_ours, path, format_args!("{name} cannot be passed on: {why}")).map(|()| id)
    }

    pub(super) fn attribute(
        &self,
        path: &str,
        name: &str,
        dictionary: &Dictionary,
    ) -> Result<AttributeId, ConfigError> {
        dictionary.id(name).ok_or_else(|| {
            let guess = suggestion(name, dictionary.names());
            let message = format!("no dictionary has a top-level attribute {name:?}; {guess}a vendor's attribute needs its file in billing.dictionaries");
            self.document.error(path, message)
        })
    }

    pub(super) fn dictionary(&self) -> Result<Dictionary, ConfigError> {
        // Names are ASCII, and comments come in any encoding.
        let mut read = |path: &Path| match text::read(path, Some(WINDOWS_1252), MAX_DICTIONARY_BYTES) {
            Ok(text) => Ok(Some(text)),
            Err(TextError::Io(error)) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(format!("it {error}")),
        };
        let mut dictionary = Dictionary::shipped();
        for (index, path) in self.file.billing.dictionaries.iter().enumerate() {
            let loaded = dictionary.load(&self.document.resolve(path), &mut read);
            loaded.map_err(|error| self.document.error(&format!("billing.dictionaries[{index}]"), error))?;
        }
        Ok(dictionary)
    }
}
