//! The FreeRADIUS 3 dictionary file format.

use std::path::{Path, PathBuf};

use super::{Definition, Dictionary, Kind, VendorFormat};

/// Debian's set has about 230 files, 2 deep, with 20,000 definitions.
const MAX_DEPTH: usize = 16;
const MAX_FILES: usize = 2_000;
const MAX_DEFINITIONS: usize = 500_000;
const MAX_LINE: usize = 2_000;

/// Gives a file's text, `None` if there is no such file, or why it cannot be read.
pub type Read<'a> = dyn FnMut(&Path) -> Result<Option<String>, String> + 'a;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{}: {cause}", file.display(), line.map(|line| format!(":{line}")).unwrap_or_default())]
pub struct DictionaryError {
    file: PathBuf,
    line: Option<usize>,
    cause: String,
}

impl Dictionary {
    /// Adds the definitions in `file`, and in the files that it includes.
    pub fn load(&mut self, file: &Path, read: &mut Read<'_>) -> Result<(), DictionaryError> {
        let error = |cause: String| DictionaryError { file: file.into(), line: None, cause };
        let text = read(file).map_err(error)?.ok_or_else(|| error("there is no such file".into()))?;
        Loader { dictionary: self, read, files: 1 }.parse(file, &text, 1)
    }
}

struct Loader<'a, 'r> {
    dictionary: &'a mut Dictionary,
    read: &'a mut Read<'r>,
    files: usize,
}

/// The blocks that are open at a line.
#[derive(Default)]
struct Blocks {
    vendor: Option<u32>,
    /// The vendor's attributes travel inside an extended attribute (RFC 6929).
    extended: bool,
    tlvs: usize,
}

impl Loader<'_, '_> {
    fn parse(&mut self, file: &Path, text: &str, depth: usize) -> Result<(), DictionaryError> {
        let mut blocks = Blocks::default();
        for (index, line) in text.lines().enumerate() {
            let error = |cause: String| DictionaryError { file: file.into(), line: Some(index + 1), cause };
            let line = line.split('#').next().unwrap_or_default().trim();
            if line.len() > MAX_LINE {
                return Err(error(format!("the line is longer than {MAX_LINE} bytes; is this a dictionary?")));
            }
            let Some(keyword) = line.split_whitespace().next() else { continue };
            let rest = line[keyword.len()..].trim_start();
            match keyword.to_ascii_uppercase().as_str() {
                keyword @ ("$INCLUDE" | "$INCLUDE-") => {
                    let included = file.parent().unwrap_or(Path::new("")).join(rest.trim_matches('"'));
                    match self.open(&included, depth).map_err(error)? {
                        Some(text) => self.parse(&included, &text, depth + 1)?,
                        None if keyword == "$INCLUDE-" => {}
                        None => return Err(error(format!("the included file {included:?} does not exist"))),
                    }
                }
                keyword => {
                    let words: Vec<&str> = rest.split_whitespace().collect();
                    self.define(keyword, &words, &mut blocks).map_err(error)?;
                }
            }
        }
        Ok(())
    }

    fn open(&mut self, file: &Path, depth: usize) -> Result<Option<String>, String> {
        self.files += 1;
        if depth >= MAX_DEPTH {
            return Err(format!("$INCLUDE is nested more than {MAX_DEPTH} deep; does a file include itself?"));
        }
        if self.files > MAX_FILES {
            return Err(format!("more than {MAX_FILES} files are included"));
        }
        (self.read)(file).map_err(|cause| format!("cannot include {file:?}: {cause}"))
    }

    fn define(&mut self, keyword: &str, words: &[&str], blocks: &mut Blocks) -> Result<(), String> {
        let dictionary = &mut *self.dictionary;
        if dictionary.attributes.len() + dictionary.values.len() + dictionary.vendors.len() >= MAX_DEFINITIONS {
            return Err(format!("the dictionaries hold more than {MAX_DEFINITIONS} definitions"));
        }
        match (keyword, words) {
            ("ATTRIBUTE", [name, number, kind, flags @ ..]) if flags.len() <= 1 => {
                dictionary.define_attribute(name, number, kind, flags.first().copied(), blocks)?;
            }
            ("VALUE", [attribute, name, number]) => {
                dictionary.values.insert((attribute.to_ascii_lowercase(), integer(number)?), (*name).into());
            }
            ("VENDOR", [name, number, format @ ..]) if format.len() <= 1 => {
                let vendor = u32::try_from(integer(number)?).ok().filter(|vendor| *vendor != 0);
                let vendor = vendor.ok_or_else(|| format!("{number:?} is not an enterprise number"))?;
                let format = format.first().map_or(Some(VendorFormat::USUAL), |text| VendorFormat::parse(text));
                dictionary.formats.insert(vendor, format.ok_or("a vendor's format is written like format=2,1")?);
                dictionary.vendors.insert(name.to_ascii_lowercase(), vendor);
            }
            ("BEGIN-VENDOR", [name, format @ ..]) if format.len() <= 1 => {
                *blocks = Blocks { vendor: Some(dictionary.vendor(name)?), extended: !format.is_empty(), tlvs: 0 };
            }
            ("END-VENDOR", [name]) if blocks.vendor == Some(dictionary.vendor(name)?) => *blocks = Blocks::default(),
            ("BEGIN-TLV", [_]) => blocks.tlvs += 1,
            ("END-TLV", [_]) if blocks.tlvs > 0 => blocks.tlvs -= 1,
            ("VALUE-ALIAS" | "ALIAS", [_, _]) | ("FLAGS", [_]) => {}
            ("END-VENDOR" | "END-TLV", _) => return Err(format!("this {keyword} matches no open block")),
            ("ATTRIBUTE", _) => return Err("expected ATTRIBUTE name number type, and perhaps flags".into()),
            ("VALUE", _) => return Err("expected VALUE attribute name number".into()),
            ("VENDOR", _) => return Err("expected VENDOR name number, and perhaps a format".into()),
            ("BEGIN-VENDOR" | "BEGIN-TLV", _) => return Err(format!("expected {keyword} and a name")),
            _ => return Err(format!("{keyword:?} is not a keyword of a FreeRADIUS 3 dictionary")),
        }
        Ok(())
    }
}

impl Dictionary {
    fn vendor(&self, name: &str) -> Result<u32, String> {
        let vendor = self.vendors.get(&name.to_ascii_lowercase()).copied();
        vendor.ok_or_else(|| format!("the vendor {name:?} is unknown; put a VENDOR line before this one"))
    }

    fn define_attribute(
        &mut self,
        name: &str,
        number: &str,
        kind: &str,
        flags: Option<&str>,
        blocks: &Blocks,
    ) -> Result<(), String> {
        let mut definition =
            Definition { name: name.into(), place: None, kind: parse_kind(kind)?, tagged: false, encrypted: false };
        let mut vendor = blocks.vendor.unwrap_or(0);
        for flag in flags.iter().flat_map(|flags| flags.split(',')) {
            match flag {
                "has_tag" | "has_tag=1" => definition.tagged = true,
                "encrypt=1" | "encrypt=2" | "encrypt=3" => definition.encrypted = true,
                "array" | "concat" | "virtual" | "secret" | "internal" => {}
                // Old dictionaries name the vendor here.
                _ => vendor = self.vendor(flag).map_err(|_| format!("{flag:?} is neither a flag nor a vendor"))?,
            }
        }
        let path = number.trim_start_matches('.').split('.').map(integer).collect::<Result<Vec<u64>, _>>()?;
        if let ([top], false) = (path.as_slice(), number.starts_with('.') || blocks.extended || blocks.tlvs > 0) {
            let top = u32::try_from(*top).map_err(|_| format!("{number} is too large for an attribute"))?;
            definition.place = (vendor != 0 || top <= 255).then_some((vendor, top));
        }
        if let Some(place) = definition.place {
            self.names.insert(place, name.to_ascii_lowercase());
        }
        self.attributes.insert(name.to_ascii_lowercase(), definition);
        Ok(())
    }
}

fn parse_kind(text: &str) -> Result<Kind, String> {
    Ok(match text.split('[').next().unwrap_or_default().to_ascii_lowercase().as_str() {
        "string" => Kind::Text,
        "byte" | "uint8" => Kind::Unsigned { width: 1 },
        "short" | "uint16" => Kind::Unsigned { width: 2 },
        "integer" | "uint32" => Kind::Unsigned { width: 4 },
        "integer64" | "uint64" => Kind::Unsigned { width: 8 },
        "signed" | "int32" => Kind::Signed,
        "date" => Kind::Date,
        "ipaddr" | "ipv4addr" => Kind::Ipv4Address,
        "ipv6addr" => Kind::Ipv6Address,
        "combo-ip" => Kind::AnyAddress,
        "ipv4prefix" | "cidr" => Kind::Ipv4Prefix,
        "ipv6prefix" => Kind::Ipv6Prefix,
        "octets" | "abinary" | "ether" | "ifid" | "tlv" | "vsa" | "evs" | "extended" | "long-extended" | "struct" => {
            Kind::Octets
        }
        _ => return Err(format!("{text:?} is not an attribute type, such as string, integer or octets")),
    })
}

fn integer(text: &str) -> Result<u64, String> {
    let hex = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"));
    hex.map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16))
        .map_err(|_| format!("{text:?} is not a number"))
}
