//! Flow export protocols, decoded into [`Flow`] records.
//!
//! An [`Exporter`] holds all that is known about one sending address. It reads NetFlow v5, NetFlow v9 and IPFIX by a
//! plan of offsets compiled from each template, and sFlow v5 from the sampled packet headers.

mod addresses;
mod boot;
mod charge;
mod counters;
mod element;
mod exporter;
mod forward;
mod gap;
mod header;
mod held;
mod layout;
mod losses;
mod malformed;
mod names;
mod options;
mod packet;
mod plan;
mod profile;
pub mod rdr;
mod record;
mod repeats;
mod report;
mod restart;
mod sampling;
mod sequence;
mod settings;
mod sflow;
mod sink;
mod stored;
mod stream;
mod template;
mod templates;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod times;
mod tunnel;
mod warning;
mod wire;

pub use charge::{Charge, SourceRules, Total, flow_times};
pub use element::Element;
pub use exporter::{Exporter, HandedOver, Outcome, SavedExporter};
pub use forward::{Forwarded, Writer};
pub use gap::{Gap, GapCause, Lost};
pub use header::{Protocol, Transport, ipfix_message_length};
pub use packet::ip_behind;
pub use profile::Profile;
pub use record::{Age, ApplicationField, Counters, Counting, End, Facts, Flow, MAX_WANTED, Orientation};
pub use report::{ExporterReport, HeldReport, StreamReport, TemplateReport};
pub use sampling::{RateInUse, RateOrigin, SamplingRate};
pub use settings::{CounterKind, Direction, ExporterSettings, FieldMap, Filter, FirewallEvents, Sampling};
pub use sink::{Bits, CHUNK_RECORDS, Declined, Each, PlainFlow, PlainFlows, RecordChunk, Remote, Sink, WithFacts};
pub use stream::SavedSequence;
