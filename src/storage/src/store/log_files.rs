//! The journal's large rows, appended to files beside the database. SQLite would write each of their pages twice.
//!
//! A row is on disk before the commit that names its place. So whatever a crash leaves torn is named by nothing.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use engine::Damaged;

use super::StoreError;
use crate::open_files::{OpenFile, beside, remove_if_there};

const INFIX: &str = "-log-";
/// A file is closed at this size, and deleted once none of its rows is needed.
const FILE_BYTES: u64 = 16 << 20;

/// It is stored as text, in the place of the row's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// A file has the number of its first row.
    pub file: u64,
    offset: u64,
    length: u64,
}

pub struct LogFiles {
    database: PathBuf,
    /// An open file can still be read when the gateway, or somebody else, has deleted it.
    open: BTreeMap<u64, (File, OpenFile)>,
    /// The last row that this process has appended.
    last: Option<(u64, Place)>,
}

impl Place {
    pub fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split(' ').map(|number| number.parse().ok());
        Some(Self { file: numbers.next()??, offset: numbers.next()??, length: numbers.next()?? })
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.file, self.offset, self.length)
    }
}

impl LogFiles {
    pub fn new(database: &Path) -> Self {
        Self { database: database.into(), open: BTreeMap::new(), last: None }
    }

    /// Those that are on disk, with their numbers.
    pub fn list(database: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
        let first_part = beside(database, INFIX);
        let mut found = Vec::new();
        for entry in fs::read_dir(database.parent().unwrap_or(database))? {
            let path = entry?.path();
            let rest = path.to_string_lossy().strip_prefix(&*first_part.to_string_lossy()).map(str::parse);
            if let Some(Ok(number)) = rest {
                found.push((number, path));
            }
        }
        Ok(found)
    }

    /// One that cannot be opened is an error only when a row in it is read.
    pub fn open_all(&mut self) {
        for (number, _) in Self::list(&self.database).unwrap_or_default() {
            let _ = self.file(number);
        }
    }

    pub fn are_in_place(&self) -> bool {
        self.open.values().all(|(_, name)| name.is_in_place())
    }

    pub fn name(&self, place: Place) -> String {
        self.path(place.file).file_name().unwrap_or_default().to_string_lossy().into()
    }

    pub fn read(&mut self, row: u64, place: Place, data: &mut Vec<u8>) -> Result<(), StoreError> {
        let name = self.name(place);
        let damaged = |how: &str| Damaged(format!("{name}, which has row {row} of the journal, is {how}")).into();
        let file = match self.file(place.file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(damaged("gone")),
            file => file?,
        };
        if file.metadata()?.len() < place.offset.saturating_add(place.length) {
            return Err(damaged("cut short"));
        }
        data.resize(place.length as usize, 0);
        Ok(file.read_exact_at(data, place.offset)?)
    }

    /// Returns once the row is durable. A commit that is repeated finds it there.
    pub fn append(&mut self, row: u64, data: &[u8]) -> io::Result<Place> {
        let length = data.len() as u64;
        let place = match self.last {
            Some((last, place)) if last == row => return Ok(place),
            Some((_, last)) if last.offset + last.length < FILE_BYTES => {
                Place { offset: last.offset + last.length, length, ..last }
            }
            _ => self.create(row).map(|()| Place { file: row, offset: 0, length })?,
        };
        let file = self.file(place.file)?;
        file.write_all_at(data, place.offset)?;
        file.sync_data()?;
        self.last = Some((row, place));
        Ok(place)
    }

    pub fn delete_all_but(&mut self, needed: &[u64]) -> io::Result<()> {
        self.last.take_if(|(_, place)| !needed.contains(&place.file));
        self.open.retain(|number, _| needed.contains(number));
        for (number, path) in Self::list(&self.database)? {
            if !needed.contains(&number) {
                remove_if_there(&path)?;
            }
        }
        Ok(())
    }

    fn create(&mut self, number: u64) -> io::Result<()> {
        let path = self.path(number);
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(true).mode(0o640).open(&path)?;
        File::open(path.parent().unwrap_or(&path))?.sync_all()?;
        self.open.insert(number, (file, OpenFile::new(path)));
        Ok(())
    }

    fn file(&mut self, number: u64) -> io::Result<&File> {
        if !self.open.contains_key(&number) {
            let path = self.path(number);
            self.open.insert(number, (File::open(&path)?, OpenFile::new(path)));
        }
        Ok(&self.open[&number].0)
    }

    fn path(&self, number: u64) -> PathBuf {
        beside(&self.database, &format!("{INFIX}{number}"))
    }
}
