//! Why a capture cannot be read.

use std::io;

/// The messages leave out the file's name, which the caller puts before them.
#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is empty; capture some traffic first, as with `tcpdump -w FILE udp`")]
    Empty,
    #[error("is {format}-compressed; unpack it first, or pipe it in with `{command} FILE` and give - as the file")]
    Compressed { format: &'static str, command: &'static str },
    #[error("is not a pcap or pcapng capture; make one with `tcpdump -w FILE`, or convert it with `editcap -F pcap`")]
    NotACapture,
    #[error("is cut short after {packets} packet(s); stop the capture before copying its file")]
    CutShort { packets: u64 },
    #[error("is damaged after {packets} packet(s): {cause}; copy it again, in binary mode")]
    Damaged { packets: u64, cause: String },
}
