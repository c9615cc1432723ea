//! Quantities as people read them.

use std::fmt::Display;
use std::time::Duration;

use bytesize::ByteSize;
use jiff::fmt::friendly::{Spacing, SpanPrinter};
use jiff::{RoundMode, Span, SpanRound, Unit};
use serde::Serialize;

use super::Octets;

/// Bits a second, to three digits.
pub fn show_rate(rate: u64) -> String {
    let power = (rate.checked_ilog10().unwrap_or(0) / 3).min(5);
    let number = rate as f64 / 1000_f64.powi(power as i32);
    let digits = format!("{number:.*}", 2_usize.saturating_sub(number.log10().max(0.0) as usize));
    let digits = if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { &digits };
    format!("{digits} {}bit/s", ["", "k", "M", "G", "T", "P"][power as usize])
}

pub fn size(octets: impl Into<Octets>) -> String {
    u64::try_from(octets.into().0)
        .map_or_else(|_| "over 16 EiB".into(), |octets| ByteSize(octets).display().iec().to_string())
}

/// With thousands set apart.
pub fn count(number: impl Display) -> String {
    let digits = number.to_string();
    let groups: Vec<&str> = digits.as_bytes().rchunks(3).rev().filter_map(|group| str::from_utf8(group).ok()).collect();
    groups.join(",")
}

pub fn plural(number: impl Display, noun: &str) -> String {
    let number = count(number);
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

/// The name that a value has in JSON.
pub fn word(value: impl Serialize) -> String {
    serde_json::to_string(&value).unwrap_or_default().trim_matches('"').into()
}

/// In its two largest units, as the settings take it.
pub fn show_duration(duration: Duration) -> String {
    let smallest = match duration.as_secs() {
        86_400.. => Unit::Hour,
        3600.. => Unit::Minute,
        60.. => Unit::Second,
        _ => Unit::Millisecond,
    };
    let rounding = SpanRound::new().largest(Unit::Day).smallest(smallest).mode(RoundMode::Trunc).days_are_24_hours();
    match Span::try_from(duration).and_then(|span| span.round(rounding)) {
        Ok(span) => SpanPrinter::new().spacing(Spacing::None).span_to_string(&span),
        Err(_) => "thousands of years".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_is_cut_to_its_two_largest_units() {
        for (millis, expected) in [
            (0, "0s"),
            (200, "200ms"),
            (1500, "1s500ms"),
            (90_999, "1m30s"),
            (3_659_000, "1h"),
            (8 * 86_400_000 + 7_199_000, "8d1h"),
            (u64::MAX, "thousands of years"),
        ] {
            assert_eq!(show_duration(Duration::from_millis(millis)), expected);
        }
    }
}
