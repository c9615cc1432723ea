//! A copy of the subscriber list that is in force, by which a half-saved one is known. Cut within a row, a list can
//! still be valid: `100.64.0.160` becomes `100.64.0.16`.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use tracing::warn;

use crate::config::Config;
use crate::config::list::{Fingerprint, ListOrigin, LoadedList};

const FILE: &str = "last-list";

pub struct LastList {
    copy: PathBuf,
    list: Option<PathBuf>,
    new: Fingerprint,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the subscriber list is the last one, cut short within a line after {0} bytes, as a half-saved file would be; if \
     that is meant, end it with a line end, or run `flowtally reload --force`"
)]
pub struct CutShort(usize);

impl LastList {
    /// For comparing with a list that has been read by `config`. A query's is never cut short, and needs no copy.
    pub fn beside(config: &Config, new: Option<&LoadedList>) -> Self {
        let copy = config.fixed.places.state_dir.join(FILE);
        match (&config.list_origin, new) {
            (Some(ListOrigin::File { path, .. }), Some(new)) => {
                Self { copy, list: Some(path.clone()), new: new.fingerprint }
            }
            _ => Self { copy, list: None, new: Fingerprint::default() },
        }
    }

    pub fn check(&self) -> Result<(), CutShort> {
        let Fingerprint { length, checksum, ends_with_line_end } = self.new;
        if ends_with_line_end || length == 0 {
            return Ok(());
        }
        let last = fs::read(&self.copy).unwrap_or_default();
        let Some((kept, lost)) = last.split_at_checked(length) else { return Ok(()) };
        // In UTF-16 a zero byte may come first.
        let line_goes_on = lost.iter().find(|byte| **byte != 0).is_some_and(|byte| !b"\r\n".contains(byte));
        if line_goes_on && crc32fast::hash(kept) == checksum { Err(CutShort(length)) } else { Ok(()) }
    }

    /// The new list is in force. If its file has changed since, the next one is not compared with anything.
    pub fn replace(&self) {
        let is_new = |path: &Path| checksum(path).is_ok_and(|checksum| checksum == self.new.checksum);
        if is_new(&self.copy) {
            return;
        }
        // It is written anew, since a copy would have the list's permissions too.
        let write = || {
            let mut copy = File::create(&self.copy)?;
            if let Some(mut list) = self.list.as_ref().and_then(|list| File::open(list).ok()) {
                io::copy(&mut list, &mut copy)?;
            }
            if is_new(&self.copy) { Ok(()) } else { copy.set_len(0) }
        };
        if (self.list.is_some() || self.copy.exists())
            && let Err(error) = write()
        {
            warn!("cannot write {}, so a half-saved subscriber list may pass: {error}", self.copy.display());
        }
    }
}

/// The file is read in pieces: glibc would keep the memory of the whole for good.
fn checksum(path: &Path) -> io::Result<u32> {
    let mut file = flate2::CrcReader::new(File::open(path)?);
    io::copy(&mut file, &mut io::sink())?;
    Ok(file.crc().sum())
}
