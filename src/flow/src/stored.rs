//! How templates, sampling rates and the values of raw data records are stored.

use format::{exporter as stored, storable_enum, storable_struct};

use crate::exporter::SavedExporter;
use crate::header::{Protocol, StreamKey, Transport};
use crate::rdr;
use crate::sampling::{Announcement, Scope};
use crate::template::{Field, Kind, Template};
use crate::templates::SavedTemplate;

storable_struct!(SavedExporter => stored::Exporter { templates, rates });
storable_struct!(SavedTemplate => stored::StreamTemplate { stream, id, template });
storable_struct!(StreamKey => stored::Stream { transport, protocol, domain });
storable_enum!(Transport => stored::Transport { Udp { port }, Tcp { port } });
storable_enum!(Protocol => stored::Protocol { Netflow5, Netflow9, Ipfix, Sflow5 });
storable_struct!(Template => stored::Template { kind, fields });
storable_enum!(Kind => stored::TemplateKind { Data, Options { scope } });
storable_struct!(Field => stored::Field { enterprise, number, length });
storable_struct!(Announcement => stored::Rate { stream, scope, rate });
storable_enum!(Scope => stored::RateScope { Domain, Interface(index), Sampler(id) });
storable_enum!(rdr::Value => format::events::RawValue {
    Integer(number), Float(number), Boolean(truth), Text(bytes), Bytes(bytes)
});
