//! What somebody who looks for a subscriber may mean by what they have typed.

use std::collections::BTreeSet;
use std::net::IpAddr;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::{Name, Prefix, SessionId, Space};

/// Each meaning that the text can have.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Search {
    /// A user's whole name, as it is shown.
    pub user: Option<String>,
    pub name_part: Option<NamePart>,
    /// Ours or a NAS's.
    pub session: Option<String>,
    pub address: Option<AddressPattern>,
}

/// It is [`folded`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamePart(String);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AddressPattern {
    /// What lies in it, or around it. Without a space, what lies in it in any space too.
    Prefix(Prefix),
    /// The beginning of an address as it is shown.
    Start(String),
}

impl Search {
    /// The keys of the command line, such as `user=NAME`, have their one meaning.
    pub fn new(text: &str) -> Self {
        let whole = Some(text.to_string());
        let address = AddressPattern::new(text);
        match text.split_once('=') {
            Some(("user" | "login", name)) => Self { user: Some(name.into()), ..Self::default() },
            Some(("session", id)) => Self { session: Some(id.into()), ..Self::default() },
            Some(("ip", address)) => Self { address: AddressPattern::new(address), ..Self::default() },
            _ if Prefix::parse_in_any_space(text).is_ok() => Self { user: whole, address, ..Self::default() },
            _ if SessionId::parse(text.as_bytes()).is_some() => {
                Self { user: whole.clone(), session: whole, ..Self::default() }
            }
            _ => Self { user: whole.clone(), name_part: Some(NamePart(folded(text))), session: whole, address },
        }
    }

    /// Most NASes' ids are hex digits, which people copy in either case.
    pub fn session_ids(&self) -> Vec<String> {
        let spellings = self.session.iter().flat_map(|id| [id.clone(), id.to_lowercase(), id.to_uppercase()]);
        spellings.collect::<BTreeSet<String>>().into_iter().collect()
    }
}

impl NamePart {
    pub fn text(&self) -> &str {
        &self.0
    }

    pub fn is_in(&self, name: &Name) -> bool {
        let part = self.0.as_bytes();
        match part.first() {
            None => true,
            Some(first) if name.bytes().is_ascii() => (name.bytes().windows(part.len()))
                .any(|own| own[0].eq_ignore_ascii_case(first) && own.eq_ignore_ascii_case(part)),
            Some(_) => folded(&name.text()).contains(&self.0),
        }
    }
}

impl AddressPattern {
    /// `100.64.1` and `100.64.1.` stand for that /24, and `100.6` for the addresses that begin so.
    pub fn new(text: &str) -> Option<Self> {
        let (address, space) = text.split_at(text.find('%').unwrap_or(text.len()));
        let whole = match address.split('.').collect::<Vec<_>>()[..] {
            [a, ""] => format!("{a}.0.0.0/8{space}"),
            [a, b, ""] => format!("{a}.{b}.0.0/16{space}"),
            [a, b, c] | [a, b, c, ""] => format!("{a}.{b}.{c}.0/24{space}"),
            _ => text.into(),
        };
        if let Ok(prefix) = Prefix::parse_in_any_space(&whole) {
            return Some(Self::Prefix(prefix));
        }
        let is_ipv4 = text.contains('.') && text.chars().all(|it| it.is_ascii_digit() || it == '.');
        let is_ipv6 = text.contains(':') && text.chars().all(|it| it.is_ascii_hexdigit() || it == ':');
        let as_shown = |group: &str| u16::from_str_radix(group, 16).map_or(group.into(), |own| format!("{own:x}"));
        (is_ipv4 || is_ipv6).then(|| Self::Start(text.split(':').map(as_shown).collect::<Vec<String>>().join(":")))
    }

    pub fn matches(&self, address: Prefix) -> bool {
        match self {
            Self::Prefix(wanted) => {
                wanted.overlaps(address) || wanted.space == Space::DEFAULT && wanted.net.contains(&address.net)
            }
            Self::Start(start) => {
                address.is_ipv4() == start.contains('.') && address.net.addr().to_string().starts_with(start)
            }
        }
    }

    /// What all that lies in it begins with, when it is shown.
    pub fn start(&self) -> String {
        match self {
            Self::Start(start) => start.clone(),
            Self::Prefix(prefix) if prefix.is_host() => prefix.net.addr().to_string(),
            Self::Prefix(Prefix { net, .. }) => {
                let [first, last] = [net.network(), net.broadcast()].map(|address: IpAddr| address.to_string());
                // Another address may have a longer run of zeros, and so have these written out.
                let first = first.split("::").next().unwrap_or_default();
                first.chars().zip(last.chars()).take_while(|(own, other)| own == other).map(|(own, _)| own).collect()
            }
        }
    }
}

/// The same for text that differs only in its letter case or its accents, in any script.
pub fn folded(text: &str) -> String {
    let letters = text.nfkd().filter(|letter| !is_combining_mark(*letter));
    letters.flat_map(char::to_uppercase).flat_map(char::to_lowercase).map(without_stroke).collect()
}

/// Unicode does not decompose these.
fn without_stroke(letter: char) -> char {
    match letter {
        'đ' => 'd',
        'ħ' => 'h',
        'ł' => 'l',
        'ø' => 'o',
        _ => letter,
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    #[test]
    fn part_of_a_name_is_found_in_any_letter_case_and_script() {
        let is_found = |part, name: &[u8]| Search::new(part).name_part.unwrap().is_in(&Name::new(name).unwrap());
        for (part, name) in [
            ("BER-1", "subscriber-12"),
            ("иванов", "Пётр ИВАНОВ"),
            ("ПЕТР", "Пётр"),
            ("ΟΔΥΣ", "οδυσσεύς"),
            ("ΕΥΣ", "οδυσσεύς"),
            ("istanbul", "İSTANBUL-7"),
            ("STRASSE", "Hauptstraße"),
            ("jos\u{e9}", "Jose\u{301}"),
            ("Jos\u{e9}", "jose"),
            ("lukasz", "Łukasz"),
            ("SØREN", "soren"),
            ("dorde", "Đorđe"),
            ("山田", "山田太郎"),
        ] {
            assert!(is_found(part, name.as_bytes()), "{part} in {name}");
        }
        assert!(is_found("\\xE8van", b"\xe8van"));
        assert!(!is_found("иванова", "Иванов".as_bytes()) && !is_found("anne", b"ann"));
    }

    #[test]
    fn an_address_is_found_by_itself_a_prefix_or_its_start() {
        let finds =
            |text, address| AddressPattern::new(text).unwrap().matches(Prefix::parse_in_any_space(address).unwrap());
        for text in ["100.64.1.7", "100.64.0.0/22", "100.64.1", "100.64.1.", "100.64.", "100.", "100.6"] {
            assert!(finds(text, "100.64.1.7") && finds(text, "100.64.1.7%north"), "{text}");
        }
        assert!(finds("2001:DB8:5", "2001:db8:5::/56") && finds("2001:db8:5::9", "2001:db8:5::/56"));
        assert!(finds("2001:0db8:0005", "2001:db8:5::/56") && finds("100.64.1%north", "100.64.1.7%north"));
        assert!(!finds("100.64.1", "100.64.10.7") && !finds("100.64.1.7%north", "100.64.1.7"));
        assert_eq!(["ann", "79001234567"].map(AddressPattern::new), [None, None]);
    }

    #[test]
    fn all_that_lies_in_a_prefix_is_shown_with_its_start() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..20_000 {
            let groups: [u16; 8] = std::array::from_fn(|_| rng.u16(..).checked_shr(rng.u32(..32)).unwrap_or(0));
            let address: IpAddr =
                if rng.bool() { Ipv6Addr::from(groups).into() } else { Ipv4Addr::from(rng.u32(..)).into() };
            let host = Prefix::from(address);
            let whole = host.with_length(rng.u8(..=host.length()));
            let start = AddressPattern::Prefix(whole).start();
            assert!(host.to_string().starts_with(&start), "{host} in {whole}: {start}");
        }
    }
}
