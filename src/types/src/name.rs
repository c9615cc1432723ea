//! A user name or other identifier: any bytes that fit a RADIUS attribute.

use std::fmt::{self, Write};

use smallvec::SmallVec;

/// The most bytes that one attribute's value holds.
pub const MAX_VALUE: usize = 253;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it has {0} bytes, and a RADIUS attribute holds 1 to {MAX_VALUE}")]
pub struct BadLength(pub usize);

/// It reaches billing unchanged, and is shown [`escaped`].
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name(SmallVec<[u8; 16]>);

impl Name {
    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self, BadLength> {
        let bytes = bytes.as_ref();
        (1..=MAX_VALUE).contains(&bytes.len()).then(|| Self(SmallVec::from_slice(bytes))).ok_or(BadLength(bytes.len()))
    }

    /// The name of a subscriber who is known only by an address.
    pub fn of_prefix(prefix: crate::Prefix) -> Self {
        Self(SmallVec::from_slice(prefix.to_string().as_bytes()))
    }

    /// The names whose [`text`](Self::text) this is: itself, and the one whose bytes its `\xff` escapes stand for.
    pub fn shown_as(text: &str) -> impl Iterator<Item = Self> + use<> {
        let mut parts = text.split("\\x");
        let mut bytes: Vec<u8> = parts.next().unwrap_or_default().into();
        for part in parts {
            let escape =
                part.split_at_checked(2).and_then(|(hex, rest)| Some((u8::from_str_radix(hex, 16).ok()?, rest)));
            match escape.filter(|(byte, _)| !byte.is_ascii()) {
                Some((byte, rest)) => bytes.extend([byte].into_iter().chain(rest.bytes())),
                None => bytes.extend(b"\\x".iter().copied().chain(part.bytes())),
            }
        }
        let unescaped = Self::new(bytes).ok().filter(|name| name.bytes() != text.as_bytes() && name.text() == text);
        Self::new(text).into_iter().chain(unescaped)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// For JSON, which has its own escapes for everything but bytes that are not UTF-8.
    pub fn text(&self) -> String {
        text(&self.0, |_| false)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&escaped(&self.0))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// Text that cannot steer a terminal, start a line in a log, or reorder what stands beside it.
pub fn escaped(bytes: impl AsRef<[u8]>) -> String {
    text(bytes.as_ref(), |c| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    })
}

fn text(bytes: &[u8], needs_escape: impl Fn(char) -> bool) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if needs_escape(c) { text.extend(c.escape_default()) } else { text.push(c) }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_is_found_again_by_its_text() {
        let mut rng = fastrand::Rng::with_seed(1);
        for length in 1..=MAX_VALUE {
            let name = Name::new((0..length).map(|_| rng.u8(..)).collect::<Vec<u8>>()).unwrap();
            assert!(Name::shown_as(&name.text()).any(|own| own == name), "{name}");
        }
        let all = |text| Name::shown_as(text).map(|name| name.bytes().to_vec()).collect::<Vec<_>>();
        assert_eq!(all("corp\\xe8"), [b"corp\\xe8".to_vec(), b"corp\xe8".to_vec()]);
        assert_eq!(all("corp\\xavier\\x41"), [b"corp\\xavier\\x41"]);
    }

    #[test]
    fn a_name_is_shown_so_that_it_cannot_steer_a_terminal() {
        let name = Name::new(b"a\x1b[2J\n\xff\xe2\x80\xae\xd0\xb6").unwrap();
        assert_eq!(name.to_string(), "a\\u{1b}[2J\\n\\xff\\u{202e}ж");
        assert_eq!(name.text(), "a\u{1b}[2J\n\\xff\u{202e}ж");
    }
}
