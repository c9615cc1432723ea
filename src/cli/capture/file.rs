//! The two file formats, as a stream of frames.

use std::error::Error;
use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::{ENHANCED_PACKET_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK};
use pcap_file::pcapng::{Block, PcapNgReadError, PcapNgReader};

use super::CaptureError;

/// The longest packet or block that can be read. tcpdump's largest snap length is an eighth of it.
const MAX_BLOCK: usize = 2 << 20;

pub struct Frame<'a> {
    pub time: Duration,
    pub link_type: u32,
    pub bytes: &'a [u8],
    /// The frame was longer on the wire.
    pub cut: bool,
}

pub struct CaptureFile {
    format: Format,
    position: Arc<AtomicU64>,
    packets: u64,
    /// Of the last packet, for pcapng's simple packet blocks, which have none of their own.
    time: Duration,
}

enum Format {
    Pcap(PcapReader<Counted>),
    PcapNg(PcapNgReader<Counted>),
}

impl CaptureFile {
    pub fn new(mut input: impl Read + Send + 'static) -> Result<Self, CaptureError> {
        let mut magic = Vec::new();
        input.by_ref().take(4).read_to_end(&mut magic)?;
        let position = Arc::default();
        let input =
            Counted { input: Box::new(Cursor::new(magic.clone()).chain(input)), position: Arc::clone(&position) };
        let compressed = |format, command| Err(CaptureError::Compressed { format, command });
        let format = match magic[..] {
            [] => return Err(CaptureError::Empty),
            [0xa1, 0xb2, 0xc3, 0xd4]
            | [0xd4, 0xc3, 0xb2, 0xa1]
            | [0xa1, 0xb2, 0x3c, 0x4d]
            | [0x4d, 0x3c, 0xb2, 0xa1] => {
                Format::Pcap(PcapReader::with_capacity(input, MAX_BLOCK).map_err(|error| pcap_error(error, 0))?)
            }
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                Format::PcapNg(PcapNgReader::with_capacity(input, MAX_BLOCK).map_err(|error| pcapng_error(error, 0))?)
            }
            [0x1f, 0x8b, ..] => return compressed("gzip", "zcat"),
            [0x28, 0xb5, 0x2f, 0xfd] => return compressed("zstd", "zstdcat"),
            [0xfd, b'7', b'z', b'X'] => return compressed("xz", "xzcat"),
            [b'B', b'Z', b'h', _] => return compressed("bzip2", "bzcat"),
            [0x04, 0x22, 0x4d, 0x18] => return compressed("lz4", "lz4cat"),
            [b'P', b'K', 3, 4] => return compressed("zip", "unzip -p"),
            _ => return Err(CaptureError::NotACapture),
        };
        Ok(Self { format, position, packets: 0, time: Duration::ZERO })
    }

    pub fn position(&self) -> u64 {
        self.position.load(Ordering::Relaxed)
    }

    /// Reads one block, and gives `each` its frame if it has one. Returns `false` at the end of the file.
    ///
    /// Raw packets and blocks are read, because the checked ones refuse lengths and options that real files have.
    pub fn read(&mut self, each: impl FnOnce(Frame<'_>)) -> Result<bool, CaptureError> {
        let packets = self.packets;
        let (time, link_type, bytes, length) = match &mut self.format {
            Format::Pcap(reader) => {
                let header = reader.header();
                let Some(packet) = reader.next_raw_packet() else { return Ok(false) };
                let packet = packet.map_err(|error| pcap_error(error, packets))?;
                let fraction = match header.ts_resolution {
                    PcapTsResolution::MicroSecond => Duration::from_micros(packet.ts_frac.into()),
                    PcapTsResolution::NanoSecond => Duration::from_nanos(packet.ts_frac.into()),
                };
                (Duration::from_secs(packet.ts_sec.into()) + fraction, header.datalink, packet.data, packet.orig_len)
            }
            Format::PcapNg(reader) => {
                let Some(block) = reader.next_raw_block() else { return Ok(false) };
                let (block, state) = block.map_err(|error| pcapng_error(error, packets))?;
                if !matches!(block.type_, ENHANCED_PACKET_BLOCK | SIMPLE_PACKET_BLOCK | PACKET_BLOCK) {
                    return Ok(true);
                }
                let (time, interface, bytes, length) = match block.try_into_block(state) {
                    Ok(Block::EnhancedPacket(it)) => (it.timestamp, it.interface_id, it.data, it.original_len),
                    Ok(Block::Packet(it)) => (it.timestamp, it.interface_id.into(), it.data, it.original_len),
                    Ok(Block::SimplePacket(it)) => (self.time, 0, it.data, it.original_len),
                    Ok(_) => return Ok(true),
                    Err(error) => return Err(damaged(&error, packets)),
                };
                let Some(interface) = state.interfaces().get(interface as usize) else {
                    return Err(CaptureError::Damaged { packets, cause: "a packet comes before its interface".into() });
                };
                (time, interface.linktype, bytes, length)
            }
        };
        self.packets += 1;
        self.time = time;
        each(Frame { time, link_type: link_type.into(), bytes: &bytes, cut: bytes.len() < length as usize });
        Ok(true)
    }
}

fn pcap_error(error: PcapReadError, packets: u64) -> CaptureError {
    match error {
        PcapReadError::Io(error) => io_error(error, packets),
        other => damaged(&other, packets),
    }
}

fn pcapng_error(error: PcapNgReadError, packets: u64) -> CaptureError {
    match error {
        PcapNgReadError::Io(error) => io_error(error, packets),
        other => damaged(&other, packets),
    }
}

fn io_error(error: io::Error, packets: u64) -> CaptureError {
    if error.kind() == io::ErrorKind::UnexpectedEof { CaptureError::CutShort { packets } } else { error.into() }
}

fn damaged(error: &dyn Error, packets: u64) -> CaptureError {
    match error.source() {
        Some(deeper) => damaged(deeper, packets),
        None => CaptureError::Damaged { packets, cause: error.to_string() },
    }
}

struct Counted {
    input: Box<dyn Read + Send>,
    position: Arc<AtomicU64>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // Reading far ahead would put the position at the end of a small file before its first packet is used.
        let count = self.input.by_ref().take(16 << 10).read(buffer)?;
        self.position.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}
