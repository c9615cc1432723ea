//! Cisco SCE raw data records (RDRv1): the framing of their TCP stream, and a dictionary that names their fields.

mod dictionary;
mod meaning;
mod stream;
#[cfg(test)]
mod tests;

pub use dictionary::{Dictionary, FieldType, Layout, is_plain_name, parse_field};
pub use meaning::{Meaning, Reported};
pub use stream::{Record, Stream, Value};
