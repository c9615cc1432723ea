//! From events to report records, and from flows to traffic slices. It does no I/O, and reads no clock.

pub mod report;
pub mod traffic;
