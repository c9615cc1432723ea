//! Cisco SCE raw data records (RDRv1): the framing of their TCP stream, and a dictionary that names their fields.

mod dictionary;
mod stream;
#[cfg(test)]
mod tests;
mod usage;

pub use dictionary::{Dictionary, FieldType, Layout, is_plain_name, parse_field};
pub use stream::{Record, Stream, Value};
pub use usage::{ReportedUsage, UsageFields};
