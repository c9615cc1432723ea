//! The quantities, names and instants that every other crate speaks in.

mod addresses;
mod books;
mod capacity;
mod groups;
mod meter_key;
mod name;
mod networks;
mod prefix;
mod session_id;
mod source_id;
mod space;
mod stop_reason;
mod stored;
mod time;
mod usage;
mod words;

pub use addresses::{Address, Addresses, MAX_ADDRESSES};
pub use books::{Books, Octets, Unbilled};
pub use capacity::reserve_for;
pub use groups::{Groups, RatingGroup};
pub use meter_key::{MeterKey, MeterSize};
pub use name::{BadLength, MAX_VALUE, Name, escaped};
pub use networks::{Networks, NetworksBySpace, Ranges, rank, ranks};
pub use prefix::{Prefix, PrefixTable, parse_prefix, show_prefix};
pub use session_id::{SessionId, SessionIds};
pub use source_id::{ExporterId, SourceId};
pub use space::{MAX_SPACES, Space};
pub use stop_reason::StopReason;
pub use time::{Now, Stamp, Time, Uptime};
pub use usage::{Traffic, Usage};
pub use words::{count, plural, show_duration, show_rate, size, word};
