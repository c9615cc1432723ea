//! CSV files that appear under their final names only when they are complete.
//!
//! Lines are added to a hidden file, whose durable length is in the bookmark. What lies beyond that length was never
//! confirmed, and is cut off when it comes again. A file is closed only by a later delivery,
//! when all its lines are confirmed.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use analytics::report::{Batch, Formula, ReportError, Schema, Value};
use flate2::write::GzEncoder;
use format::{Storable, pipeline as stored, storable_struct};
use jiff::Timestamp;
use types::Stamp;

use super::CsvSettings;
use super::clock_history::Expired;
use super::sink::{DeliveryTime, PURGE_INTERVAL, Receipt, Sink, Unpacked, after, is_purge_due};
use super::sqlite::about;

pub struct CsvFiles {
    settings: CsvSettings,
    /// The gateway's name, fit for a file's.
    gateway: String,
    next_purge: Stamp,
}

#[derive(Default)]
struct Bookmark {
    /// Of the latest file.
    serial: u64,
    open: Vec<OpenFile>,
}

/// A file that is not complete.
struct OpenFile {
    path: PathBuf,
    final_name: String,
    kind: String,
    header: Vec<String>,
    opened: Stamp,
    bytes: u64,
    lines: u64,
}

storable_struct!(Bookmark => stored::CsvBookmark { serial, open });
storable_struct!(OpenFile => stored::CsvFile { path, final_name, kind, header, opened, bytes, lines });

impl CsvFiles {
    pub fn open(settings: &CsvSettings) -> Result<Self, ReportError> {
        fs::create_dir_all(&settings.directory)?;
        let plain = settings.gateway.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' });
        let mut gateway: String = plain.take(64).collect();
        if gateway != settings.gateway {
            gateway += &format!("_{:08x}", crc32fast::hash(settings.gateway.as_bytes()));
        }
        Ok(Self { settings: settings.clone(), gateway, next_purge: Stamp(0) })
    }

    fn due(&self, part: &OpenFile, now: Stamp) -> Stamp {
        let is_over = part.lines >= self.settings.max_lines || part.path.parent() != Some(&self.settings.directory);
        if is_over || now < part.opened { now } else { after(part.opened, self.settings.max_age) }
    }

    fn write(
        &self,
        batch: Batch,
        bookmark: &mut Bookmark,
        now: Stamp,
        receipt: &mut Receipt,
    ) -> Result<(), ReportError> {
        let Batch { schema, records } = batch;
        let formulas = match self.formulas(&schema) {
            Ok(formulas) => formulas,
            Err(cause) => {
                for record in &records {
                    receipt.refuse(&schema, record, &cause);
                }
                return Ok(());
            }
        };
        let header: Vec<String> = formulas.iter().map(|formula| formula.column.name.clone()).collect();
        let mut rest = records.as_slice();
        while !rest.is_empty() {
            let takes =
                |part: &mut OpenFile| part.kind == schema.name && part.header == header && self.due(part, now) > now;
            let found = bookmark.open.extract_if(.., takes).next();
            let mut part = found.unwrap_or_else(|| self.begin(&schema.name, &header, &mut bookmark.serial, now));
            let lines;
            (lines, rest) = rest.split_at(rest.len().min((self.settings.max_lines - part.lines) as usize));
            self.append(&mut part, &formulas, lines).map_err(about(&part.path))?;
            bookmark.open.push(part);
        }
        Ok(())
    }

    /// It fails for records that were queued before their kind got a field which a column now uses.
    fn formulas(&self, schema: &Schema) -> Result<Vec<Formula>, String> {
        let parse = |text: &String| Formula::parse(text, &schema.columns);
        match self.settings.columns.get(&schema.name) {
            Some(chosen) => chosen.iter().map(parse).collect(),
            None => schema.columns.iter().map(|column| parse(&column.name)).collect(),
        }
    }

    /// The hidden name holds no time, so that a file which was never confirmed is written over.
    fn begin(&self, kind: &str, header: &[String], serial: &mut u64, now: Stamp) -> OpenFile {
        *serial += 1;
        let Self { gateway, settings, .. } = self;
        let time = Timestamp::from(now).strftime("%Y%m%dT%H%M%SZ");
        OpenFile {
            path: settings.directory.join(format!(".{gateway}-{serial}.part")),
            final_name: format!("{kind}-{gateway}-{time}-{serial:06}.csv{}", if settings.gzip { ".gz" } else { "" }),
            kind: kind.into(),
            header: header.into(),
            opened: now,
            bytes: 0,
            lines: 0,
        }
    }

    fn append(&self, part: &mut OpenFile, formulas: &[Formula], records: &[Vec<Value>]) -> io::Result<()> {
        let mut file = part.open()?;
        let mut lines = csv::Writer::from_writer(&mut file);
        if part.bytes == 0 {
            lines.write_record(&part.header)?;
        }
        for record in records {
            lines.write_record(formulas.iter().map(|formula| formula.value(record).cell(&self.settings.zone)))?;
        }
        lines.flush()?;
        drop(lines);
        part.bytes = file.stream_position()?;
        part.lines += records.len() as u64;
        Ok(())
    }

    fn purge(&self, expired: &Expired) -> io::Result<()> {
        for entry in fs::read_dir(&self.settings.directory)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_ours =
                name.split('-').nth(1) == Some(&self.gateway) && name.trim_end_matches(".gz").ends_with(".csv");
            if is_ours && entry.metadata().is_ok_and(|file| expired.covers(file.mtime())) {
                unless_gone(fs::remove_file(entry.path()))?;
            }
        }
        Ok(())
    }
}

impl Sink for CsvFiles {
    fn deliver(
        &mut self,
        batches: Unpacked<'_>,
        DeliveryTime { now, clock, is_last }: DeliveryTime,
        receipt: &mut Receipt,
    ) -> Result<(), ReportError> {
        let mut bookmark =
            if receipt.bookmark.is_empty() { Bookmark::default() } else { Bookmark::from_bytes(&receipt.bookmark)? };
        // A part is gone if it was closed just before a crash.
        let is_done =
            |part: &mut OpenFile| is_last || self.due(part, now) <= now || part.path.try_exists().is_ok_and(|is| !is);
        for part in bookmark.open.extract_if(.., is_done) {
            part.close().map_err(about(&part.path))?;
        }
        for batch in batches {
            self.write(batch?, &mut bookmark, now, receipt)?;
        }
        for part in &bookmark.open {
            File::open(&part.path).and_then(|file| file.sync_data()).map_err(about(&part.path))?;
            receipt.schedule_by(self.due(part, now));
        }
        File::open(&self.settings.directory)?.sync_all()?;
        if !self.settings.retention.is_zero() {
            let next = after(now, PURGE_INTERVAL.min(self.settings.retention));
            if is_purge_due(self.next_purge, now, next) {
                self.purge(&clock.expired(self.settings.retention, now))?;
                self.next_purge = next;
            }
            receipt.schedule_by(self.next_purge);
        }
        receipt.bookmark = bookmark.to_bytes();
        Ok(())
    }
}

impl OpenFile {
    /// At the end of its confirmed lines.
    fn open(&self) -> io::Result<File> {
        let mut file =
            OpenOptions::new().read(true).write(true).create(self.bytes == 0).mode(0o640).open(&self.path)?;
        if file.metadata()?.len() < self.bytes {
            return Err(io::Error::other("somebody has cut it short; move it away, and the output goes on without it"));
        }
        file.set_len(self.bytes)?;
        file.seek(SeekFrom::End(0))?;
        Ok(file)
    }

    /// It can be repeated after a crash at any point, and the file still appears once.
    fn close(&self) -> io::Result<()> {
        let directory = self.path.parent().unwrap_or(Path::new("."));
        let packed = self.path.with_extension("gz.part");
        let is_packed = self.final_name.ends_with(".gz");
        if let Some(mut file) = unless_gone(self.open())? {
            if is_packed {
                let out = OpenOptions::new().write(true).create(true).truncate(true).mode(0o640).open(&packed)?;
                let mut encoder = GzEncoder::new(out, flate2::Compression::default());
                file.rewind()?;
                io::copy(&mut file, &mut encoder)?;
                encoder.finish()?.sync_all()?;
                File::open(directory)?.sync_all()?;
                fs::remove_file(&self.path)?;
            } else {
                file.sync_all()?;
            }
        }
        unless_gone(fs::rename(if is_packed { &packed } else { &self.path }, directory.join(&self.final_name)))?;
        unless_gone(File::open(directory))?.map_or(Ok(()), |directory| directory.sync_all())
    }
}

fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
