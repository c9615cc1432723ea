//! Which kind of file billing's records are in, judged by its content.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::Encoding;
use flate2::read::MultiGzDecoder;
use jiff::tz::TimeZone;

use super::ledger::Ledger;
use super::{detail, radacct};
use crate::cli::Error;
use crate::config::text::{self, TextError};

const START: u64 = 64 << 10;
/// Of a file that is held in memory. A `detail` file as FreeRADIUS writes it is not.
const MAX_BYTES: u64 = 2 << 30;

/// How the command line says that billing's files are to be read.
#[derive(Clone, Copy)]
pub struct FileOptions<'a> {
    /// For an SQLite file.
    pub table: &'a str,
    pub encoding: Option<&'static Encoding>,
    /// Of the times that name none.
    pub zone: &'a TimeZone,
}

/// `-` is standard input.
pub fn read(path: &Path, options: FileOptions<'_>, ledger: &mut Ledger) -> Result<(), Error> {
    read_any(path, options, ledger).map_err(|cause| Error::failed(format!("{} {cause}", path.display())))
}

/// A `detail` file or CSV. The error is to follow the file's name.
pub fn read_text(
    bytes: &[u8],
    encoding: Option<&'static Encoding>,
    zone: &TimeZone,
    ledger: &mut Ledger,
) -> Result<(), String> {
    let text =
        text::decode(bytes, encoding).map_err(|error| format!("{error}, or name its encoding with --encoding"))?;
    if text.trim().is_empty() {
        Err("is empty".into())
    } else if detail::is_detail(text.get(..text.floor_char_boundary(START as usize)).unwrap_or_default()) {
        detail::read(text.as_bytes(), zone, ledger).map_err(refused)
    } else {
        radacct::read_csv(&text, zone, ledger).map_err(refused)
    }
}

fn read_any(path: &Path, options: FileOptions<'_>, ledger: &mut Ledger) -> Result<(), String> {
    let FileOptions { table, encoding, zone } = options;
    let unreadable = |error: io::Error| TextError::Io(error).to_string();
    if path.is_dir() {
        return Err(TextError::Directory.to_string());
    }
    let (mut bytes, mut rest) = open(path).map_err(unreadable)?;
    if bytes.starts_with(b"SQLite format 3\0") {
        return radacct::read_sqlite(path, table, zone, ledger).map_err(refused);
    }
    if encoding.is_none() && detail::is_detail(&String::from_utf8_lossy(&bytes)) {
        return detail::read(BufReader::new(Cursor::new(bytes).chain(rest)), zone, ledger).map_err(refused);
    }
    rest.by_ref().take(MAX_BYTES).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(TextError::TooLarge { max_bytes: MAX_BYTES }.to_string());
    }
    read_text(&bytes, encoding, zone, ledger)
}

/// The content's start and its rest. Rotated files are often compressed.
fn open(path: &Path) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let split = |mut reader: Box<dyn Read>| {
        let mut start = Vec::new();
        reader.by_ref().take(START).read_to_end(&mut start).map(|_| (start, reader))
    };
    let (start, rest) =
        split(if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) })?;
    if start.starts_with(b"\x1f\x8b") {
        split(Box::new(MultiGzDecoder::new(Cursor::new(start).chain(rest))))
    } else {
        Ok((start, rest))
    }
}

fn refused(cause: impl std::fmt::Display) -> String {
    format!("is refused:\n{cause}")
}
