//! A copy of the subscriber list that is in force, by which a half-saved one is known. Cut within a row, a list can
//! still be valid: `100.64.0.160` becomes `100.64.0.16`.

use std::fs;
use std::path::PathBuf;

use tracing::warn;

use crate::config::Config;
use crate::config::list::Fingerprint;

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
    /// For comparing with the list that `config` has read.
    pub fn beside(config: &Config) -> Self {
        Self {
            copy: config.fixed.places.state_dir.join(FILE),
            list: config.list_path.clone(),
            new: config.list_fingerprint,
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
        let is_new = |bytes: &Vec<u8>| crc32fast::hash(bytes) == self.new.checksum;
        if fs::read(&self.copy).is_ok_and(|last| is_new(&last)) {
            return;
        }
        let bytes = self.list.as_ref().and_then(|list| fs::read(list).ok()).filter(is_new);
        if (bytes.is_some() || self.copy.exists())
            && let Err(error) = fs::write(&self.copy, bytes.unwrap_or_default())
        {
            warn!("cannot write {}, so a half-saved subscriber list may pass: {error}", self.copy.display());
        }
    }
}
