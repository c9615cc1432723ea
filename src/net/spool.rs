//! The datagrams that arrive while no engine can take them: during a start, and from one process to the next.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use format::handover;
use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};
use storage::uptime;
use tracing::warn;

use super::udp::Batch;

const MAX_BYTES: u64 = 1 << 30;

/// A file in memory, so that it outlasts an `exec`.
pub struct Spool {
    file: File,
    length: Mutex<u64>,
}

impl Spool {
    pub fn new() -> io::Result<Self> {
        Self::resume(memfd_create("spool", MemfdFlags::CLOEXEC)?.into())
    }

    pub fn resume(file: File) -> io::Result<Self> {
        Ok(Self { length: Mutex::new(file.metadata()?.len()), file })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// What it has no room for shows as a gap in its exporter's sequence.
    pub(super) fn append(&self, batch: Batch<'_, '_>, arrived: Instant) {
        let arrived = uptime().millis.saturating_sub(arrived.elapsed().as_millis() as u64);
        let bytes = format::encode(&handover::Batch { arrived, datagrams: batch.collect() });
        let framed = [&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat();
        let mut length = self.length.lock();
        let written = match *length < MAX_BYTES {
            true => self.file.write_all_at(&framed, *length),
            false => Err(io::Error::other("1 GiB of them wait already")),
        };
        match written {
            Ok(()) => *length += framed.len() as u64,
            Err(error) => warn!("flows that arrive during the start are dropped: {error}"),
        }
    }

    /// Gives `each` the batch at `position` with when it came, and moves on. Returns false at the end.
    pub(super) fn read(&self, position: &mut u64, each: impl FnOnce(Batch<'_, '_>, Instant)) -> io::Result<bool> {
        if *position >= *self.length.lock() {
            return Ok(false);
        }
        let mut length = [0; 4];
        self.file.read_exact_at(&mut length, *position)?;
        let mut bytes = vec![0; u32::from_be_bytes(length) as usize];
        self.file.read_exact_at(&mut bytes, *position + 4)?;
        *position += 4 + bytes.len() as u64;
        let handover::Batch { arrived, datagrams } = format::decode(&bytes).map_err(io::Error::other)?;
        let waited = Duration::from_millis(uptime().millis.saturating_sub(arrived));
        each(&mut datagrams.into_iter(), Instant::now() - waited);
        Ok(true)
    }
}
