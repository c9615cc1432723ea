//! Quantities as people read them.

use std::fmt::Display;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Serialize;

use super::Octets;

/// With their milliseconds.
pub const TIME_UNITS: [(&str, u64); 6] =
    [("w", 604_800_000), ("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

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
    let mut rest = duration.as_millis() as u64;
    let parts = TIME_UNITS[1..].iter().skip_while(|(_, size)| *size > duration.as_millis() as u64).take(2).filter_map(
        |(name, size)| {
            let count = rest / size;
            rest %= size;
            (count > 0).then(|| format!("{count}{name}"))
        },
    );
    Some(parts.collect::<String>()).filter(|text| !text.is_empty()).unwrap_or_else(|| "0s".into())
}
