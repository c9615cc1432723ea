//! Each `[[address_space]]`.

use ipnet::IpNet;
use types::Space;

use super::assembler::{Assembler, prefixes};
use super::document::suggestion;
use super::{ConfigError, file};

impl Assembler<'_> {
    /// All but the default one, each with its networks.
    pub(super) fn spaces(&self) -> Result<Vec<(Space, Vec<IpNet>)>, ConfigError> {
        let all = self.file.address_space.iter().enumerate().map(|(index, space)| self.space(index, space));
        let all: Vec<(Space, Vec<IpNet>)> = all.collect::<Result<_, _>>()?;
        let names =
            all.iter().enumerate().map(|(index, (space, _))| (format!("address_space[{index}].name"), space.name()));
        self.distinct(names)?;
        Ok(all)
    }

    /// The space that a setting at `path` names.
    pub(super) fn named_space(&self, path: &str, name: Option<&str>) -> Result<Space, ConfigError> {
        let name = name.unwrap_or(Space::DEFAULT.name());
        let declared = self.file.address_space.iter().filter_map(|space| space.name.as_deref());
        let names = || declared.clone().chain([Space::DEFAULT.name()]);
        let guess = suggestion(name, names());
        self.require(
            names().any(|own| own == name),
            path,
            format_args!("no [[address_space]] is named {name:?}; {guess}each needs a table with its name"),
        )?;
        Space::named(name).map_err(|cause| self.document.error(path, cause))
    }

    fn space(&self, index: usize, table: &file::AddressSpace) -> Result<(Space, Vec<IpNet>), ConfigError> {
        let at = |key: &str| format!("address_space[{index}].{key}");
        let name = self.required(&at("name"), &table.name)?;
        let space = Space::named(name).map_err(|cause| self.document.error(&at("name"), cause))?;
        let hint = "the default space is always there, and has subscribers.networks";
        self.require(space != Space::DEFAULT, &at("name"), hint)?;
        let has_networks = table.networks.as_ref().is_none_or(|networks| !networks.is_empty());
        self.require(
            has_networks,
            &at("networks"),
            "an empty list is ambiguous; leave the key out for subscribers.networks",
        )?;
        Ok((space, prefixes(table.networks.as_ref().unwrap_or(&self.file.subscribers.networks))))
    }
}
