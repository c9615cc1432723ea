//! Address spaces: networks in which one address means different subscribers.

use std::sync::OnceLock;

pub const MAX_SPACES: usize = 1024;
const MAX_NAME: usize = 64;
const DEFAULT_NAME: &str = "default";

/// The names are interned, so that an address carries its space in two bytes and can be shown anywhere.
static NAMES: [OnceLock<String>; MAX_SPACES] = [const { OnceLock::new() }; MAX_SPACES];

/// Its number holds only within one process. What is stored or sent is its name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Space(u16);

impl Space {
    pub const DEFAULT: Self = Self(0);

    /// For a name from the settings or the store, which is known from then on.
    pub fn named(name: &str) -> Result<Self, String> {
        let is_plain = name.chars().all(|c| c.is_alphanumeric() || matches!(c, '-' | '_' | '.'));
        if !is_plain || !(1..=MAX_NAME).contains(&name.len()) {
            return Err(format!(
                "{name:?} cannot name an address space; use up to {MAX_NAME} letters, digits, - _ and ."
            ));
        }
        if name == DEFAULT_NAME {
            return Ok(Self::DEFAULT);
        }
        let found = (1..).zip(&NAMES).find(|(_, own)| own.get_or_init(|| name.into()) == name);
        found.map(|(number, _)| Self(number)).ok_or(format!("there can be at most {MAX_SPACES} address spaces"))
    }

    /// For a name in a request, which must not use up a number.
    pub fn known(name: &str) -> Result<Self, String> {
        let names = std::iter::once(DEFAULT_NAME).chain(NAMES.iter().map_while(|own| Some(own.get()?.as_str())));
        let found = (0..).zip(names).find(|(_, own)| *own == name);
        found.map(|(number, _)| Self(number)).ok_or_else(|| format!("no [[address_space]] is named {name:?}"))
    }

    pub fn name(self) -> &'static str {
        self.index().checked_sub(1).and_then(|index| NAMES.get(index)?.get()).map_or(DEFAULT_NAME, String::as_str)
    }

    /// A small number, for tables by space.
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_known_once_it_has_been_given() {
        assert_eq!(Space::known("east"), Err("no [[address_space]] is named \"east\"".into()));
        let east = Space::named("east").unwrap();
        assert_eq!((Space::known("east"), Space::named("east"), east.name()), (Ok(east), Ok(east), "east"));
        assert_eq!([Space::named("default"), Space::known("default")], [Ok(Space::DEFAULT), Ok(Space::DEFAULT)]);
        assert!(Space::named("far east").is_err() && Space::named("").is_err());
    }
}
