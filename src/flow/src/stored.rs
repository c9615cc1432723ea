//! How what is known of an exporter, and the values of raw data records, are stored.

use format::{exporter as stored, storable_enum, storable_struct};

use crate::boot::{Boot, Estimate};
use crate::exporter::SavedExporter;
use crate::header::{Protocol, StreamKey, Transport};
use crate::rdr;
use crate::restart::Mark;
use crate::sampling::{Announcement, Refreshes, SavedRate, Scope};
use crate::sequence::MessageNumber;
use crate::sflow::FrameLengths;
use crate::stream::{SavedSequence, SavedStream};
use crate::template::{Field, Kind, Template};
use crate::templates::SavedTemplate;

storable_struct!(SavedExporter => stored::Exporter { templates, rates, streams, with_replies, frame_lengths });
storable_struct!(SavedTemplate => stored::StreamTemplate { stream, id, template });
storable_struct!(StreamKey => stored::Stream { transport, protocol, domain });
storable_enum!(Transport => stored::Transport { Udp { port }, Tcp { port } });
storable_enum!(Protocol => stored::Protocol { Netflow5, Netflow9, Ipfix, Sflow5 });
storable_struct!(Template => stored::Template { kind, fields });
storable_enum!(Kind => stored::TemplateKind { Data, Options { scope } });
storable_struct!(Field => stored::Field { enterprise, number, length });
storable_struct!(SavedRate => stored::Rate { announcement, refreshes, ended_in });
storable_struct!(Announcement => stored::Announcement { stream, scope, is_for_domain_alone, rate });
storable_enum!(Scope => stored::RateScope { All, Interface(index), Sampler(id), Selector(id), Template(id) });
storable_struct!(Refreshes => stored::Refreshes { count, millis, messages });
storable_struct!(SavedStream => stored::StreamState { stream, mark, boot });
storable_struct!(SavedSequence => stored::Sequence { stream, front, is_inclusive, heard });
storable_struct!(MessageNumber => stored::MessageNumber { number, count, options, exported });
storable_struct!(Mark => stored::Mark { sequence, uptime, exported, heard });
storable_enum!(Boot => stored::Boot { Unknown, Announced(time), Estimated(estimate) });
storable_struct!(Estimate => stored::BootEstimate { offset, earlier_offset, began });
storable_enum!(FrameLengths => stored::FrameLengths { Unknown, Whole, Cut });
storable_enum!(rdr::Value => format::events::RawValue {
    Integer(number), Float(number), Boolean(truth), Text(bytes), Bytes(bytes)
});
