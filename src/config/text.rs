//! Text files as people's editors and spreadsheets save them.

mod cells;
mod faults;
mod header;

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

pub use cells::{Cells, is_blank, trim};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
pub use faults::{LineFault, LineFaults, quoted};
pub use header::{Header, plain_name};

/// DOS programs end a file with it.
const CTRL_Z: char = '\x1a';

const SIGNATURES: &[(&[u8], &str)] = &[
    (b"\x1f\x8b", "a gzip archive"),
    (b"%PDF-", "a PDF document"),
    (b"{\\rtf", "an RTF document"),
    (b"SQLite format 3\0", "an SQLite database"),
    (b"\xff\xfe\0\0", "UTF-32"),
    (b"\0\0\xfe\xff", "UTF-32"),
];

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
    #[error("is a spreadsheet or office document ({0}); save it as CSV or plain text, in UTF-8")]
    Spreadsheet(&'static str),
    #[error("is {0}; save it as plain text, in UTF-8")]
    Binary(&'static str),
    /// Not valid in UTF-8, or in the encoding that was named or marked.
    #[error("has bytes on line {line} that are not valid text; save it as UTF-8")]
    Encoding { line: u32 },
}

/// Reads a regular file, and decodes it as [`decode`] does.
pub fn read(path: &Path, encoding: Option<&'static Encoding>, max_bytes: u64) -> Result<String, TextError> {
    decode(read_bytes(path, max_bytes)?, encoding)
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
/// `encoding` is for files that show no other: a mark, the zeros of UTF-16 and valid UTF-8 win over it, so that saving
/// a file anew never garbles its names.
pub fn decode(bytes: impl Into<Vec<u8>>, encoding: Option<&'static Encoding>) -> Result<String, TextError> {
    let mut bytes = bytes.into();
    if let Some(error) = known_format(&bytes) {
        return Err(error);
    }
    let (shown, mark) = Encoding::for_bom(&bytes).map_or((unmarked_utf16(&bytes), 0), |(it, mark)| (Some(it), mark));
    bytes.drain(..mark);
    // Short texts in the encodings of East Asia can be valid UTF-8 by chance.
    let named = encoding.filter(|named| !named.is_single_byte() || str::from_utf8(&bytes).is_err());
    let encoding = shown.or(named).unwrap_or(UTF_8);
    if encoding == UTF_16LE || encoding == UTF_16BE {
        if bytes.len() % 2 == 1 {
            bytes.pop_if(|last| is_padding(char::from(*last)));
        }
    } else if without_padding(&bytes).contains(&0) {
        return Err(TextError::Binary("binary data"));
    }
    let mut text = transcode(bytes, encoding)?;
    text.truncate(text.trim_end_matches(is_padding).len());
    if text.contains('\0') {
        return Err(TextError::Binary("binary data"));
    }
    Ok(with_line_feeds(text))
}

fn known_format(bytes: &[u8]) -> Option<TextError> {
    let holds = |name: &[u8]| bytes.windows(name.len()).take(1 << 16).any(|window| window == name);
    Some(match bytes {
        [b'P', b'K', 3, 4, ..] if holds(b"opendocument") => TextError::Spreadsheet("ods"),
        [b'P', b'K', 3, 4, ..] if holds(b"xl/") || holds(b"[Content_Types]") => TextError::Spreadsheet("xlsx"),
        [b'P', b'K', 3, 4, ..] => TextError::Binary("a zip archive"),
        [0xd0, 0xcf, 0x11, 0xe0, ..] => TextError::Spreadsheet("xls"),
        _ => TextError::Binary(SIGNATURES.iter().find(|(signature, _)| bytes.starts_with(signature))?.1),
    })
}

/// Digits, punctuation and line ends have a zero in UTF-16, always on the same side.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let (units, _) = without_padding(bytes).as_chunks::<2>();
    let sample = units.get(..1024).unwrap_or(units);
    let zeros = |side: usize| sample.iter().filter(|unit| unit[side] == 0).count();
    let mostly = |these: usize, others: usize| these > sample.len() / 8 && these > others * 8;
    [(UTF_16LE, 1, 0), (UTF_16BE, 0, 1)]
        .into_iter()
        .find_map(|(encoding, high, low)| mostly(zeros(high), zeros(low)).then_some(encoding))
}

fn transcode(bytes: Vec<u8>, encoding: &'static Encoding) -> Result<String, TextError> {
    let fault_after = |valid: String| {
        let line = with_line_feeds(valid).split('\n').count();
        TextError::Encoding { line: line.try_into().unwrap_or(u32::MAX) }
    };
    if encoding == UTF_8 {
        return String::from_utf8(bytes).map_err(|error| {
            fault_after(error.as_bytes().utf8_chunks().next().map_or("", |chunk| chunk.valid()).into())
        });
    }
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let (mut text, mut rest) = (String::new(), &bytes[..]);
    loop {
        text.reserve(rest.len() + 16);
        match decoder.decode_to_string_without_replacement(rest, &mut text, true) {
            (DecoderResult::InputEmpty, _) => return Ok(text),
            (DecoderResult::OutputFull, read) => rest = rest.get(read..).unwrap_or_default(),
            (DecoderResult::Malformed(..), _) => return Err(fault_after(text)),
        }
    }
}

/// Works in place, so that a long list is not held twice.
fn with_line_feeds(text: String) -> String {
    if !text.contains('\r') {
        return text;
    }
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

fn without_padding(bytes: &[u8]) -> &[u8] {
    let end = bytes.iter().rposition(|&byte| !is_padding(byte.into())).map_or(0, |last| last + 1);
    bytes.get(..end).unwrap_or_default()
}

fn is_padding(character: char) -> bool {
    matches!(character, '\0' | CTRL_Z)
}

#[cfg(test)]
mod tests {
    use encoding_rs::WINDOWS_1251;
    use flow::testing::seeded;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const TEXT: &str = "user,address\nабонент,100.64.0.1\n";

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    fn fault(result: Result<String, TextError>) -> String {
        result.unwrap_err().to_string().split(';').next().unwrap().into()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        for mark in ["", "\u{feff}"] {
            for line_end in ["\n", "\r\n", "\r"] {
                for padding in ["", "\x1a", "\0\0\0\0\0"] {
                    let saved = format!("{mark}{}{padding}", TEXT.replace('\n', line_end));
                    for bytes in [utf16(&saved, u16::to_le_bytes), utf16(&saved, u16::to_be_bytes), saved.into()] {
                        assert_eq!(decode(bytes.clone(), None).unwrap(), TEXT);
                        assert_eq!(decode(bytes, Some(WINDOWS_1251)).unwrap(), TEXT);
                    }
                }
            }
        }
    }

    #[test]
    fn a_legacy_encoding_works_when_named_and_otherwise_gives_the_line() {
        let saved = WINDOWS_1251.encode(&TEXT.replace('\n', "\r\n")).0.into_owned();
        assert_eq!(decode(saved.clone(), Some(WINDOWS_1251)).unwrap(), TEXT);
        assert!(matches!(decode(saved, None), Err(TextError::Encoding { line: 2 })));
    }

    #[test]
    fn utf16_cut_within_a_character_gives_the_line() {
        let saved = utf16("\u{feff}a\nb\nc", u16::to_le_bytes);
        assert!(matches!(decode(&saved[..11], None), Err(TextError::Encoding { line: 3 })));
    }

    #[test]
    fn what_is_not_text_is_refused_by_name() {
        for (bytes, message) in [
            (&b"PK\x03\x04....[Content_Types].xml"[..], "is a spreadsheet or office document (xlsx)"),
            (b"PK\x03\x04mimetypeapplication/vnd.oasis.opendocument", "is a spreadsheet or office document (ods)"),
            (b"\xd0\xcf\x11\xe0\xa1\xb1", "is a spreadsheet or office document (xls)"),
            (b"\x1f\x8b\x08", "is a gzip archive"),
            (b"\xff\xfe\0\0a\0\0\0", "is UTF-32"),
            (b"\x7fELF\x02\x01\x01\0\0\0\0\0\x03\xff", "is binary data"),
        ] {
            assert_eq!(fault(decode(bytes, Some(WINDOWS_1251))), message);
        }
    }

    #[test]
    fn only_regular_files_within_the_limit_are_read() {
        let folder = tempfile::tempdir().unwrap();
        let (file, pipe) = (folder.path().join("file"), folder.path().join("pipe"));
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
            let text = decode(bytes, named.then_some(WINDOWS_1251)).unwrap_or_default();
            prop_assert!(!text.contains(['\r', '\0']));
        }
    }
}
