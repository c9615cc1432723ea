//! Text files as people's editors and spreadsheets save them.

mod cells;
mod faults;
mod header;

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

pub use cells::{Cells, is_blank, trim};
use encoding_rs::{Encoding, UTF_8};
pub use faults::{LineFault, LineFaults, quoted};
pub use header::{Header, plain_name};

/// DOS programs end a file with Ctrl-Z, and some exports pad it with NULs.
const PADDING: [char; 2] = ['\x1a', '\0'];

/// The messages leave out the file's name, which the caller puts before them.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is a directory; name a file in it")]
    Directory,
    #[error("is a pipe, socket or device; name a regular file")]
    NotAFile,
    #[error("is larger than the limit of {max_bytes} bytes; check that it is the right file")]
    TooLarge { max_bytes: u64 },
    #[error("is not {encoding} text on line {line}; save it as plain text or CSV, in UTF-8")]
    Encoding { encoding: &'static str, line: u32 },
}

/// Reads a regular file, and decodes it as [`decode`] does.
pub fn read(path: &Path, encoding: Option<&'static Encoding>, max_bytes: u64) -> Result<String, TextError> {
    decode(&read_bytes(path, max_bytes)?, encoding).map(Cow::into_owned)
}

pub fn read_bytes(path: &Path, max_bytes: u64) -> Result<Vec<u8>, TextError> {
    // Before opening, because opening a pipe waits for its writer.
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(if metadata.is_dir() { TextError::Directory } else { TextError::NotAFile });
    }
    let mut bytes = Vec::new();
    if metadata.len() <= max_bytes {
        bytes.reserve_exact(metadata.len() as usize);
        File::open(path)?.take(max_bytes.saturating_add(1)).read_to_end(&mut bytes)?;
    }
    if metadata.len().max(bytes.len() as u64) > max_bytes {
        return Err(TextError::TooLarge { max_bytes });
    }
    Ok(bytes)
}

/// Gives text whose lines end in LF, without a byte-order mark or padding at its end.
///
/// A byte-order mark decides the encoding; without one it is `encoding`, or else UTF-8.
pub fn decode<'a>(bytes: &'a [u8], encoding: Option<&'static Encoding>) -> Result<Cow<'a, str>, TextError> {
    let (text, encoding, is_malformed) = encoding.unwrap_or(UTF_8).decode(bytes);
    let is_clean = !text.contains('\r') && !text.ends_with(PADDING);
    let text = if is_clean { text } else { with_line_feeds(text.trim_end_matches(PADDING).into()).into() };
    // No text has a NUL, though it is valid in every encoding.
    if is_malformed || text.contains('\0') {
        let valid = text.split([char::REPLACEMENT_CHARACTER, '\0']).next().unwrap_or_default();
        let line = valid.split('\n').count().try_into().unwrap_or(u32::MAX);
        return Err(TextError::Encoding { encoding: encoding.name(), line });
    }
    Ok(text)
}

pub fn parse_encoding(label: &str) -> Result<&'static Encoding, String> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        format!("{label:?} is not a known encoding, such as \"windows-1251\", \"koi8-r\" or \"utf-16le\"")
    })
}

fn with_line_feeds(text: String) -> String {
    let mut bytes = text.into_bytes();
    let mut after_return = false;
    bytes.retain_mut(|byte| {
        let second_of_pair = after_return && *byte == b'\n';
        after_return = *byte == b'\r';
        if after_return {
            *byte = b'\n';
        }
        !second_of_pair
    });
    String::from_utf8(bytes).expect("changing ASCII bytes keeps UTF-8 valid")
}

#[cfg(test)]
mod tests {
    use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1251};
    use flow::testing::seeded;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const TEXT: &str = "user,address\nабонент,100.64.0.1\n";

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    fn fault<T: std::fmt::Debug>(result: Result<T, TextError>) -> String {
        result.unwrap_err().to_string().split(';').next().unwrap().into()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        for line_end in ["\n", "\r\n", "\r"] {
            for padding in ["", "\x1a", "\0\0\0\0\0"] {
                let saved = format!("{}{padding}", TEXT.replace('\n', line_end));
                assert_eq!(decode(saved.as_bytes(), None).unwrap(), TEXT);
                let marked = format!("\u{feff}{saved}");
                for bytes in [utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes), marked.into()] {
                    assert_eq!(decode(&bytes, None).unwrap(), TEXT);
                    assert_eq!(decode(&bytes, Some(WINDOWS_1251)).unwrap(), TEXT);
                }
            }
        }
    }

    #[test]
    fn without_a_byte_order_mark_any_encoding_but_utf8_must_be_named() {
        let saved = TEXT.replace('\n', "\r\n");
        for (bytes, encoding, line) in [
            (WINDOWS_1251.encode(&saved).0.into_owned(), WINDOWS_1251, 2),
            (utf16(&saved, u16::to_le_bytes), UTF_16LE, 1),
            (utf16(&saved, u16::to_be_bytes), UTF_16BE, 1),
        ] {
            assert_eq!(decode(&bytes, Some(encoding)).unwrap(), TEXT);
            assert_eq!(fault(decode(&bytes, None)), format!("is not UTF-8 text on line {line}"));
        }
    }

    #[test]
    fn utf16_cut_within_a_character_gives_the_line() {
        let saved = utf16("\u{feff}a\nb\nc", u16::to_le_bytes);
        assert_eq!(fault(decode(&saved[..11], None)), "is not UTF-16LE text on line 3");
    }

    #[test]
    fn what_is_not_text_gets_one_message() {
        let spreadsheet = b"PK\x03\x04\x14\0\x06\0[Content_Types].xml";
        let archive = b"\x1f\x8b\x08\0\x01";
        let program = b"\x7fELF\x02\x01\x01\0\0\0\0\0\x03\xff";
        for bytes in [&spreadsheet[..], archive, program] {
            assert_eq!(fault(decode(bytes, None)), "is not UTF-8 text on line 1");
            assert_eq!(fault(decode(bytes, Some(WINDOWS_1251))), "is not windows-1251 text on line 1");
        }
    }

    #[test]
    fn only_regular_files_within_the_limit_are_read() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("file");
        let pipe = folder.path().join("pipe");
        fs::write(&file, "four").unwrap();
        nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
        assert_eq!(read(&file, None, 4).unwrap(), "four");
        assert_eq!(fault(read(&file, None, 3)), "is larger than the limit of 3 bytes");
        assert_eq!(fault(read(folder.path(), None, 4)), "is a directory");
        assert_eq!(fault(read(&pipe, None, 4)), "is a pipe, socket or device");
    }

    proptest! {
        #![proptest_config(seeded(1000))]

        #[test]
        fn any_bytes_give_clean_text_or_an_error(
            bytes in vec(prop_oneof![0..14u8, 0xfe..=0xffu8, any::<u8>()], 0..24),
            named in any::<bool>(),
        ) {
            let text = decode(&bytes, named.then_some(WINDOWS_1251)).unwrap_or_default();
            prop_assert!(!text.contains(['\r', '\0']));
        }
    }
}
