//! Message headers, and the streams that they name.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::malformed::Malformed;
use super::wire::Reader;

const IPFIX_HEADER: usize = 16;
const V5_HEADER: usize = 24;
const V5_RECORD: usize = 48;

/// How a message arrived, with the sender's port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Transport {
    Udp { port: u16 },
    Tcp { port: u16 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    Netflow5,
    Netflow9,
    Ipfix,
    Sflow5,
}

/// The length of the IPFIX message that begins with these bytes, header included (RFC 7011, section 10.4).
pub fn ipfix_message_length(header: [u8; 4]) -> Result<usize, Malformed> {
    let [a, b, c, d] = header;
    match (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])) {
        (10, length) if usize::from(length) >= IPFIX_HEADER => Ok(length.into()),
        (10, length) => Err(Malformed::DeclaredLength(length)),
        (version, _) => Err(Malformed::NotIpfix(version)),
    }
}

/// The scope of sequence numbers and template ids within an exporter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamKey {
    pub transport: Transport,
    pub protocol: Protocol,
    /// The observation domain, the v9 source id, the v5 engine type and id, or the sFlow sub-agent.
    pub domain: u32,
}

impl StreamKey {
    /// With `port_varies`, all UDP ports count as port 0.
    pub fn merged(self, port_varies: bool) -> Self {
        match self.transport {
            Transport::Udp { .. } if port_varies => Self { transport: Transport::Udp { port: 0 }, ..self },
            _ => self,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub stream: StreamKey,
    pub sequence: u32,
    /// Unix milliseconds by the exporter's clock. sFlow has none.
    pub exported: Option<u64>,
    /// Milliseconds since the exporter started. IPFIX has none.
    pub uptime: Option<u32>,
    /// The rate in a v5 header.
    pub sampling_rate: Option<u32>,
    /// What the header says of the message's length, where it says anything.
    pub length: Option<usize>,
}

impl Header {
    /// Splits a message into its header and as much of its declared body as arrived.
    pub fn parse(transport: Transport, message: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let mut reader = Reader::new(message);
        let start: [u8; 4] = reader.array().ok_or(Malformed::ShortHeader)?;
        let [a, b, c, d] = start;
        let header = match (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])) {
            (5, count) => Self::v5(transport, count, &mut reader),
            (9, _) => Self::v9(transport, &mut reader),
            (10, _) => Self::ipfix(transport, ipfix_message_length(start)?, &mut reader),
            (0, 5) => Self::sflow(transport, &mut reader)?,
            (0, version @ 2..=4) => return Err(Malformed::SflowVersion(version)),
            (version, _) => return Err(Malformed::Version(version)),
        };
        let header = header.ok_or(Malformed::ShortHeader)?;
        let body_start = message.len() - reader.rest().len();
        let body = header.length.and_then(|length| message.get(body_start..length)).unwrap_or(reader.rest());
        Ok((header, body))
    }

    fn v5(transport: Transport, count: u16, reader: &mut Reader<'_>) -> Option<Self> {
        let uptime = reader.u32()?;
        let seconds = reader.u32()?;
        let nanoseconds = reader.u32()?;
        let sequence = reader.u32()?;
        let engine = reader.u16()?;
        let sampling = reader.u16()?;
        Some(Self {
            exported: Some(u64::from(seconds) * 1000 + u64::from(nanoseconds / 1_000_000)),
            uptime: Some(uptime),
            // The top two bits give the mode, which Juniper leaves at "none" while it samples.
            sampling_rate: Some((sampling & 0x3fff).into()),
            length: Some(V5_HEADER + usize::from(count) * V5_RECORD),
            ..Self::new(transport, Protocol::Netflow5, engine.into(), sequence)
        })
    }

    /// RFC 3954, section 5.1. The count is wrong on too many devices to be of use.
    fn v9(transport: Transport, reader: &mut Reader<'_>) -> Option<Self> {
        let uptime = reader.u32()?;
        let seconds = reader.u32()?;
        let sequence = reader.u32()?;
        let domain = reader.u32()?;
        Some(Self {
            exported: Some(u64::from(seconds) * 1000),
            uptime: Some(uptime),
            ..Self::new(transport, Protocol::Netflow9, domain, sequence)
        })
    }

    /// RFC 7011, section 3.1.
    fn ipfix(transport: Transport, length: usize, reader: &mut Reader<'_>) -> Option<Self> {
        let seconds = reader.u32()?;
        let sequence = reader.u32()?;
        let domain = reader.u32()?;
        Some(Self {
            exported: Some(u64::from(seconds) * 1000),
            length: Some(length),
            ..Self::new(transport, Protocol::Ipfix, domain, sequence)
        })
    }

    fn sflow(transport: Transport, reader: &mut Reader<'_>) -> Result<Option<Self>, Malformed> {
        let agent_length = match reader.u32().ok_or(Malformed::ShortHeader)? {
            0 => 0,
            1 => 4,
            2 => 16,
            other => return Err(Malformed::AddressType(other)),
        };
        Ok(reader.take(agent_length).and_then(|_| {
            let sub_agent = reader.u32()?;
            let sequence = reader.u32()?;
            let uptime = reader.u32()?;
            Some(Self { uptime: Some(uptime), ..Self::new(transport, Protocol::Sflow5, sub_agent, sequence) })
        }))
    }

    fn new(transport: Transport, protocol: Protocol, domain: u32, sequence: u32) -> Self {
        let stream = StreamKey { transport, protocol, domain };
        Self { stream, sequence, exported: None, uptime: None, sampling_rate: None, length: None }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Netflow5 => "NetFlow v5",
            Self::Netflow9 => "NetFlow v9",
            Self::Ipfix => "IPFIX",
            Self::Sflow5 => "sFlow v5",
        })
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp { port: 0 } => f.write_str("any UDP port"),
            Self::Udp { port } => write!(f, "UDP port {port}"),
            Self::Tcp { port } => write!(f, "TCP port {port}"),
        }
    }
}
