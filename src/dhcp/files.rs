//! Following a server's lease files as they grow, are written anew, and are renamed.

use std::fs::{self, File, Metadata};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use types::Stamp;

use super::kea::{KeaLog, KeaParser};
use super::row::{LeaseRow, Reading, Rows};
use super::{DhcpServer, LeaseFile, dnsmasq};
use crate::config::text::{self, LineFaults, TextError};

/// A million of dnsmasq's leases take a sixth of this.
const MAX_DNSMASQ_BYTES: u64 = 512 << 20;
const MAX_LINE: u64 = 64 << 10;
/// The file that Kea writes to, the one that it has renamed for the clean-up, and that one's two results.
const KEA_SUFFIXES: [&str; 4] = ["", ".1", ".2", ".completed"];

pub struct ServerFiles {
    pub server: DhcpServer,
    /// The file as it was at the last reading, and what was wrong with it.
    version: Option<Version>,
    problem: Option<String>,
    /// A second change within one tick of the file system's clock would not show, so each is read twice.
    is_settled: bool,
    tail: Option<Tail>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Version {
    inode: (u64, u64),
    length: u64,
    modified: SystemTime,
}

/// One of Kea's files, and how far it has been read.
struct Tail {
    file: File,
    inode: (u64, u64),
    parser: KeaParser,
    /// Of the whole lines, the bytes, the number and the last.
    offset: u64,
    lines: u32,
    last_line: Vec<u8>,
}

impl ServerFiles {
    pub fn new(server: DhcpServer) -> Self {
        Self { server, version: None, problem: None, is_settled: false, tail: None }
    }

    /// Makes the next poll read everything.
    pub fn rewind(&mut self) {
        self.version = None;
        self.tail = None;
    }

    /// What has changed since the last poll. Leases that had ended by `heard_until` are left out.
    pub fn poll(&mut self, heard_until: Stamp) -> Vec<Reading> {
        let version = Version::of(self.server.file.path());
        let is_same = version.as_ref().is_ok_and(|version| self.version == Some(*version));
        if is_same && self.is_settled {
            return vec![Reading { problem: self.problem.clone(), ..Reading::default() }];
        }
        self.is_settled = is_same;
        self.version = version.as_ref().ok().copied();
        let written = self.version.and_then(Version::written);
        let mut readings = Vec::new();
        let last = match self.server.file {
            LeaseFile::Dnsmasq(_) => version.and_then(|version| self.read_dnsmasq(version)),
            LeaseFile::Kea(_) => self.read_kea(version, heard_until, &mut readings),
        };
        let last = last.inspect_err(|_| self.version = None).unwrap_or_else(Reading::failed);
        self.problem.clone_from(&last.problem);
        readings.push(Reading { written, ..last });
        readings
    }

    fn read_dnsmasq(&self, version: Version) -> Result<Reading, TextError> {
        let path = self.server.file.path();
        let bytes = text::read_bytes(path, MAX_DNSMASQ_BYTES)?;
        // Half of an old line and half of a new one would give an address to the wrong client.
        if Version::of(path)? != version {
            return Ok(Reading::failed("keeps changing while it is read"));
        }
        Ok(dnsmasq::read(&bytes, &self.server))
    }

    /// The rest of a file that has been renamed goes to `earlier`, since the clean-up drops its releases.
    fn read_kea(
        &mut self,
        version: Result<Version, TextError>,
        heard_until: Stamp,
        earlier: &mut Vec<Reading>,
    ) -> Result<Reading, TextError> {
        if let Some(mut tail) = self.tail.take().filter(Tail::is_intact) {
            let mut rows = Vec::new();
            let mut bad_lines = LineFaults::default();
            let problem = tail.read_on("", &mut bad_lines, |row| rows.push(row))?;
            let added = Reading { rows: Rows::Added(rows), problem, bad_lines, written: None };
            if version.as_ref().is_ok_and(|version| version.inode == tail.inode) {
                self.tail = Some(tail);
                return Ok(added);
            }
            earlier.push(added);
        }
        version?;
        self.read_all_of_kea(heard_until)
    }

    fn read_all_of_kea(&mut self, heard_until: Stamp) -> Result<Reading, TextError> {
        let paths = KEA_SUFFIXES.map(|suffix| with_suffix(self.server.file.path(), suffix));
        let inodes = || paths.each_ref().map(|path| Version::of(path).ok().map(|version| version.inode));
        let before = inodes();
        let order: &[usize] = if before[3].is_some() { &[3, 0] } else { &[2, 1, 0] };
        let wanted = order.iter().filter(|index| before[**index].is_some());
        let opened: io::Result<Vec<_>> =
            wanted.map(|&index| Ok((KEA_SUFFIXES[index], Tail::open(&paths[index], &self.server)?))).collect();
        if before[0].is_none() || inodes() != before {
            self.version = None;
            return Ok(Reading::failed("keeps being renamed while it is opened"));
        }

        let mut log = KeaLog::new(heard_until);
        let mut reading = Reading::default();
        let mut current = None;
        for (suffix, mut tail) in opened? {
            reading.problem = tail.read_on(suffix, &mut reading.bad_lines, |row| log.add(row))?;
            current = Some(tail);
        }
        self.tail = current.filter(|tail| tail.parser.has_header());
        reading.rows = Rows::Log(log.into_rows());
        Ok(reading)
    }
}

impl Version {
    fn of(path: &Path) -> Result<Self, TextError> {
        let metadata = fs::metadata(path)?;
        if !metadata.is_file() {
            return Err(if metadata.is_dir() { TextError::Directory } else { TextError::NotAFile });
        }
        Ok(Self { inode: inode(&metadata), length: metadata.len(), modified: metadata.modified()? })
    }

    fn written(self) -> Option<u64> {
        self.modified.duration_since(UNIX_EPOCH).ok()?.as_millis().try_into().ok()
    }
}

impl Tail {
    fn open(path: &Path, server: &DhcpServer) -> io::Result<Self> {
        let file = File::open(path)?;
        let inode = inode(&file.metadata()?);
        Ok(Self { file, inode, parser: KeaParser::new(server), offset: 0, lines: 0, last_line: Vec::new() })
    }

    /// It is not if the file has been cut, or written anew in place.
    fn is_intact(&self) -> bool {
        let mut line = vec![0; self.last_line.len()];
        let start = self.offset - line.len() as u64;
        self.file.read_exact_at(&mut line, start).is_ok() && line == self.last_line
    }

    /// Returns what keeps the file from being whole. A line without its end is left for the next call.
    fn read_on(
        &mut self,
        suffix: &str,
        bad_lines: &mut LineFaults,
        mut take: impl FnMut(LeaseRow),
    ) -> io::Result<Option<String>> {
        let mut reader = BufReader::with_capacity(MAX_LINE as usize, &self.file);
        reader.seek(SeekFrom::Start(self.offset))?;
        let mut line = Vec::new();
        loop {
            line.clear();
            let length = reader.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? as u64;
            if !line.ends_with(b"\n") && length < MAX_LINE {
                break;
            }
            self.offset += length;
            self.lines = self.lines.saturating_add(1);
            match self.parser.parse(&line) {
                Ok(Some(row)) => take(row),
                Ok(None) => {}
                Err(cause) if suffix.is_empty() => bad_lines.add_at(self.lines, cause),
                Err(cause) => bad_lines.add_at(self.lines, format!("{cause} (in the file that ends in {suffix})")),
            }
            std::mem::swap(&mut line, &mut self.last_line);
        }
        if !self.parser.has_header() {
            return Ok(Some("lacks the header that Kea writes".into()));
        }
        Ok((!line.is_empty()).then(|| "ends within a line".into()))
    }
}

fn inode(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
