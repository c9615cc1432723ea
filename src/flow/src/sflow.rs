//! sFlow version 5, as sflow.org specifies it. Each flow sample is one packet, counted at its IP length.

mod agent;

use std::net::IpAddr;

pub use agent::{Agent, FrameLengths};

use self::agent::Frame;
use super::addresses::{address, is_specified};
use super::element::{self as ie, Element};
use super::gap::{GapCause, Gaps};
use super::header::Protocol;
use super::malformed::Malformed;
use super::packet::{IpPacket, MPLS, ip_behind, ip_in_ethernet, ip_in_ppp};
use super::plan::SetStats;
use super::record::{Age, Counters, Flow};
use super::sampling::{RateInUse, RateOrigin, SamplingRate};
use super::settings::{Direction, ExporterSettings, FilterInput};
use super::sink::Sink;
use super::warning::{TemplateRef, Warning};
use super::wire::Reader;

const FLOW_SAMPLE: u32 = 1;
const EXPANDED_FLOW_SAMPLE: u32 = 3;

const RAW_HEADER: u32 = 1;
const SAMPLED_IPV4: u32 = 3;
const SAMPLED_IPV6: u32 = 4;
const EXTENDED_SWITCH: u32 = 1001;
const EXTENDED_GATEWAY: u32 = 1003;
const EXTENDED_NAT: u32 = 1007;

/// The interface of a packet that comes from, or is meant for, the device itself.
const INTERNAL: u32 = 0x3fff_ffff;
const DISCARDED: u32 = 1;

/// What a datagram is read with.
pub struct Context<'a> {
    pub settings: &'a ExporterSettings,
    pub agent: &'a mut Agent,
    pub gaps: &'a mut Gaps,
    pub sub_agent: u32,
    pub now: u64,
}

/// Reads what follows the datagram's header. Counter samples and unknown kinds are skipped by their length.
pub fn read(body: &[u8], context: Context<'_>, stats: &mut SetStats, sink: &mut impl Sink) -> Result<(), Malformed> {
    let Context { settings, agent, gaps, sub_agent, now } = context;
    let mut reader = Reader::new(body);
    for _ in 0..reader.u32().ok_or(Malformed::ShortHeader)? {
        let (format, bytes) = tagged(&mut reader).ok_or(Malformed::ShortSample)?;
        if !matches!(format, FLOW_SAMPLE | EXPANDED_FLOW_SAMPLE) {
            continue;
        }
        let mut sample = Sample::parse(bytes, format == EXPANDED_FLOW_SAMPLE, &mut agent.frame_lengths)
            .ok_or(Malformed::ShortSample)?;
        if let Some(since) = agent.note_drops(sub_agent, sample.data_source, sample.drops, now) {
            gaps.add(GapCause::DroppedSamples, since, now);
        }
        if sample.flow.source.address.is_none() {
            stats.unusable += 1;
            continue;
        }
        let rate = RateInUse::from_setting(settings.sampling).unwrap_or_else(|| {
            let stated = SamplingRate::from_word(sample.rate).inspect_err(|_| stats.implausible_rate = true);
            stated.map_or(RateInUse::UNANNOUNCED, |rate| RateInUse::new(rate, RateOrigin::Record))
        });
        sample.flow.sampling_rate = rate.rate;
        sample.flow.clock = now;
        sample.flow.filtered = settings.filter.excludes(sample.filter_input);
        sample.flow.rating_group = settings.fields.rating_group.and_then(|element| sample.field(element));
        stats.flows += 1;
        stats.rate = Some(rate);
        stats.note_direction(sample.flow.direction);
        sink.take(&sample.flow);
    }
    Ok(())
}

/// The warning for a rating group in a field that samples do not have.
pub fn find_warnings(settings: &ExporterSettings) -> Option<Warning> {
    let field = settings.fields.rating_group.filter(|&element| Sample::default().field(element).is_none())?;
    Some(Warning::MissingField {
        form: TemplateRef { protocol: Protocol::Sflow5, template: None },
        key: "rating_group",
        field,
    })
}

#[derive(Default)]
struct Sample<'a> {
    flow: Flow<'a>,
    /// Its kind and index.
    data_source: (u32, u32),
    rate: u32,
    /// A running total of the samples that the data source has lost.
    drops: u32,
    vlan: u32,
    filter_input: FilterInput,
}

impl<'a> Sample<'a> {
    fn parse(bytes: &'a [u8], expanded: bool, frame_lengths: &mut FrameLengths) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        // The compact form packs a kind and a value into one word.
        let pair = |reader: &mut Reader<'_>, value_bits: u32| match reader.u32()? {
            kind if expanded => Some((kind, reader.u32()?)),
            word => Some((word >> value_bits, word & ((1 << value_bits) - 1))),
        };
        let _sequence = reader.u32()?;
        let data_source = pair(&mut reader, 24)?;
        let rate = reader.u32()?;
        let _pool = reader.u32()?;
        let drops = reader.u32()?;
        let input = pair(&mut reader, 30)?;
        let output = pair(&mut reader, 30)?;

        let interfaces =
            [input, output].map(|(format, value)| if format == 0 && value != INTERNAL { value } else { 0 });
        let direction = match data_source {
            (0, index @ 1..) if index == interfaces[0] => Some(Direction::Ingress),
            (0, index @ 1..) if index == interfaces[1] => Some(Direction::Egress),
            _ => None,
        };
        let is_dropped = output.0 == DISCARDED;
        let goes_nowhere = output == (0, INTERNAL);
        let mut sample = Self {
            data_source,
            rate,
            drops,
            filter_input: FilterInput { direction, interfaces: Some(interfaces), is_dropped, goes_nowhere },
            ..Self::default()
        };
        [sample.flow.source.interface, sample.flow.destination.interface] = interfaces;
        sample.flow.direction = direction;
        sample.flow.age = Some(Age { start: 0, end: 0 });

        for _ in 0..reader.u32()? {
            let (format, record) = tagged(&mut reader)?;
            // A record that cannot be read takes nothing from the others.
            sample.read_record(format, Reader::new(record), frame_lengths);
        }
        for end in [&mut sample.flow.source, &mut sample.flow.destination] {
            end.translated = end.translated.filter(|after| is_specified(after) && Some(*after) != end.address);
        }
        Some(sample)
    }

    /// Several records may describe the one packet. The raw header wins, as some agents put the frame's length in the
    /// others.
    fn read_record(&mut self, format: u32, mut reader: Reader<'a>, frame_lengths: &mut FrameLengths) -> Option<()> {
        match format {
            RAW_HEADER => self.read_raw_header(reader, frame_lengths)?,
            SAMPLED_IPV4 if self.flow.source.address.is_none() => self.read_ip_summary(reader, 4)?,
            SAMPLED_IPV6 if self.flow.source.address.is_none() => self.read_ip_summary(reader, 16)?,
            EXTENDED_SWITCH => self.vlan = reader.u32()?,
            EXTENDED_GATEWAY => self.read_gateway(reader)?,
            EXTENDED_NAT => {
                self.flow.source.translated = typed_address(&mut reader)?;
                self.flow.destination.translated = typed_address(&mut reader)?;
            }
            _ => {}
        }
        Some(())
    }

    fn read_raw_header(&mut self, mut reader: Reader<'a>, frame_lengths: &mut FrameLengths) -> Option<()> {
        let link = reader.u32()?;
        let length = reader.u32()? as usize;
        let stripped = reader.u32()? as usize;
        let captured = reader.u32()?;
        let frame = reader.take(captured as usize)?;
        let ip = match link {
            1 => ip_in_ethernet(frame)?,
            7 | 14 => ip_in_ppp(frame)?,
            11 | 12 => frame,
            13 => ip_behind(MPLS, frame)?,
            _ => return None,
        };
        let packet = IpPacket::parse(ip)?;
        let frame = Frame { length, stripped, captured: frame.len(), link_header: frame.len() - ip.len() };
        packet.describe(&mut self.flow);
        self.flow.forward = Counters { octets: frame_lengths.ip_length(&packet, frame) as u64, packets: 1 };
        Some(())
    }

    fn read_ip_summary(&mut self, mut reader: Reader<'_>, address_length: usize) -> Option<()> {
        let length = reader.u32()?;
        let protocol = reader.u32()?;
        let source = reader.take(address_length)?;
        let destination = reader.take(address_length)?;
        let source_port = reader.u32()?;
        let destination_port = reader.u32()?;
        let _flags = reader.u32()?;
        let tos = reader.u32()?;
        let flow = &mut self.flow;
        flow.source.address = address(source);
        flow.destination.address = address(destination);
        flow.source.port = source_port as u16;
        flow.destination.port = destination_port as u16;
        flow.protocol = protocol as u8;
        flow.tos = tos as u8;
        flow.forward = Counters { octets: length.into(), packets: 1 };
        Some(())
    }

    /// The destination's AS ends the path, and an empty path means the router's own.
    fn read_gateway(&mut self, mut reader: Reader<'_>) -> Option<()> {
        let _next_hop = typed_address(&mut reader)?;
        let mut destination = reader.u32()?;
        let source = reader.u32()?;
        let _peer = reader.u32()?;
        for _ in 0..reader.u32()? {
            let _segment_type = reader.u32()?;
            for _ in 0..reader.u32()? {
                destination = reader.u32()?;
            }
        }
        self.flow.source.as_number = source;
        self.flow.destination.as_number = destination;
        Some(())
    }

    fn field(&self, element: Element) -> Option<u64> {
        let Flow { source, destination, protocol, tos, .. } = self.flow;
        let value: u32 = match element {
            ie::PROTOCOL => protocol.into(),
            ie::TOS => tos.into(),
            ie::DSCP => (tos >> 2).into(),
            ie::SOURCE_PORT => source.port.into(),
            ie::DESTINATION_PORT => destination.port.into(),
            ie::INGRESS_INTERFACE => source.interface,
            ie::EGRESS_INTERFACE => destination.interface,
            ie::SOURCE_AS => source.as_number,
            ie::DESTINATION_AS => destination.as_number,
            ie::VLAN => self.vlan,
            _ => return None,
        };
        Some(value.into())
    }
}

/// A format number and its data, which XDR pads to whole words.
fn tagged<'a>(reader: &mut Reader<'a>) -> Option<(u32, &'a [u8])> {
    let format = reader.u32()?;
    let length = reader.u32()? as usize;
    let bytes = reader.take(length)?;
    reader.take(length.wrapping_neg() % 4);
    Some((format, bytes))
}

/// The outer `None` is a fault, and the inner one an address that the agent does not know.
fn typed_address(reader: &mut Reader<'_>) -> Option<Option<IpAddr>> {
    match reader.u32()? {
        0 => Some(None),
        1 => reader.take(4).map(address),
        2 => reader.take(16).map(address),
        _ => None,
    }
}
