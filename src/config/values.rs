//! The kinds of value in the settings file, each with an error that shows how to write it.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use analytics::report::Period;
use ipnet::IpNet;
use jiff::SpanRelativeTo;
use jiff::civil::Time;
use jiff::fmt::friendly::SpanParser;
use radius::Secret;
use secrecy::{ExposeSecret, SecretString};
use serde::de::{self, Deserialize, Deserializer, Visitor};
use types::parse_prefix;

const LONGEST: Duration = Duration::from_secs(3650 * 86_400);

/// Declares a type that is written as text, or as a number that stands for the same text.
macro_rules! text_value {
    ($(#[$doc:meta])* $name:ident($inner:ty), $expected:literal, $parse:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq)]
        pub struct $name(pub $inner);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = deserializer.deserialize_any(Text($expected))?;
                $parse(text.trim()).map(Self).map_err(de::Error::custom)
            }
        }
    };
}

text_value!(DurationText(Duration), "a duration, such as \"90s\"", parse_duration);
text_value!(Retention(Duration), "a time, such as \"90d\" or \"13mo\"", parse_retention);
text_value!(Prefix(IpNet), "an address or a prefix, in quotes", parse_prefix);
text_value!(Endpoint(SocketAddr), "an address and port, in quotes", parse_endpoint);
text_value!(
    /// In bits a second.
    Rate(u64), "a rate, such as \"10Gbit/s\"", parse_rate
);
text_value!(Size(u64), "a size, such as \"8MiB\"", parse_size);
text_value!(Numbers(RangeInclusive<u32>), "a number, or a range such as \"6881-6889\"", parse_numbers);
text_value!(Protocols(RangeInclusive<u32>), "a protocol's name or number", parse_protocol);
text_value!(Cycle(Period), "a period, such as \"day\" or \"1h\"", parse_period);
text_value!(Hours(Option<Period>), "hours, such as \"18:00-23:00\"", parse_hours);
text_value!(TimeOfDay((Time, Time)), "hours, such as \"01:00-07:00\"", parse_time_of_day);
text_value!(
    /// From 0 for Monday.
    Weekday(u32), "a weekday, such as \"sat\"", parse_weekday
);
text_value!(ObjectId(Vec<u32>), "an object identifier, in quotes", parse_object_id);
text_value!(TextOrNumber(String), "text or a number", |text: &str| Ok::<_, String>(text.into()));

#[derive(Clone, Debug, serde::Deserialize)]
#[serde(untagged, expecting = "it must be text, a number, or a list of them")]
pub enum OneOrMore {
    One(TextOrNumber),
    More(Vec<TextOrNumber>),
}

/// A whole number within bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounded<const MIN: i64, const MAX: i64>(pub i64);

/// A secret or password, which no error repeats.
#[derive(Clone, Debug)]
pub struct SecretText {
    pub secret: Secret,
    pub bytes: usize,
    text: SecretString,
}

impl<'de, const MIN: i64, const MAX: i64> Deserialize<'de> for Bounded<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = deserializer.deserialize_any(Text("a whole number"))?;
        let number = text.trim().parse().ok().filter(|number| (MIN..=MAX).contains(number));
        number.map(Self).ok_or_else(|| de::Error::custom(format!("{text:?} is not a whole number from {MIN} to {MAX}")))
    }
}

impl<'de> Deserialize<'de> for SecretText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text =
            String::deserialize(deserializer).map_err(|_| de::Error::custom("it must be text, in \"quotes\""))?;
        Self::new(&text).map_err(de::Error::custom)
    }
}

impl OneOrMore {
    pub fn as_slice(&self) -> &[TextOrNumber] {
        match self {
            Self::One(value) => std::slice::from_ref(value),
            Self::More(values) => values,
        }
    }
}

impl SecretText {
    pub fn new(text: &str) -> Result<Self, &'static str> {
        if text.is_empty() {
            Err("it must not be empty")
        } else {
            Ok(Self { secret: Secret::new(text), bytes: text.len(), text: text.into() })
        }
    }

    pub fn text(&self) -> &str {
        self.text.expose_secret()
    }
}

struct Text(&'static str);

impl Visitor<'_> for Text {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.into())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_f64<E>(self, number: f64) -> Result<String, E> {
        Ok(number.to_string())
    }
}

/// `200ms`, `90s`, `1h30m`, `5d`, or a number of seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let is_number = text.trim().parse::<f64>().is_ok();
    let with_unit = format!("{}{}", text.trim(), if is_number { "s" } else { "" });
    let duration = SpanParser::new()
        .parse_span(with_unit)
        .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()))
        .and_then(Duration::try_from)
        .map_err(|_| {
            format!(
                "{text:?} is not a duration; write \"200ms\", \"90s\", \"30m\", \"12h\", \"5d\", or a number of seconds"
            )
        })?;
    if duration > LONGEST {
        return Err(format!("{text:?} is longer than the limit of 3650d"));
    }
    if !duration.is_zero() && duration < Duration::from_millis(1) {
        return Err(format!("{text:?} is shorter than a millisecond"));
    }
    // The engine's clock counts whole milliseconds.
    Ok(Duration::from_millis(duration.as_millis() as u64))
}

/// A duration, or months or years at their longest, so that nothing goes before its calendar time.
fn parse_retention(text: &str) -> Result<Duration, String> {
    let Some((number, unit)) = split_number(text) else { return parse_duration(text) };
    let days = match unit.to_lowercase().as_str() {
        "m" => {
            return Err(format!(
                "{text:?} is {number} minutes; write \"{number}mo\" for months, or \"{number}min\" if minutes are meant"
            ));
        }
        "mo" | "month" | "months" => number * 31.0,
        "y" | "year" | "years" => number * 366.0,
        _ => return parse_duration(text),
    };
    let retention = Duration::try_from_secs_f64(days.ceil() * 86_400.0).ok().filter(|_| days <= 100.0 * 366.0);
    retention.ok_or_else(|| format!("{text:?} is longer than the limit of 100y; 0 is for ever"))
}

fn split_number(text: &str) -> Option<(f64, &str)> {
    let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    Some((number.parse().ok()?, rest.trim_start()))
}

fn parse_endpoint(text: &str) -> Result<SocketAddr, String> {
    match (text.parse::<SocketAddr>(), text.parse::<IpAddr>()) {
        (Ok(address), _) => Ok(address),
        (_, Ok(address)) => Err(format!("{text:?} has no port; write it like \"{}\"", SocketAddr::new(address, 1813))),
        _ => Err(format!(
            "{text:?} is not an address and port, such as \"192.0.2.5:1813\" or \"[2001:db8::5]:1813\"; host names are not looked up"
        )),
    }
}

fn parse_object_id(text: &str) -> Result<Vec<u32>, String> {
    let arcs: Option<Vec<u32>> =
        text.strip_prefix('.').unwrap_or(text).split('.').map(|arc| arc.parse().ok()).collect();
    arcs.filter(|arcs| arcs.starts_with(&[1, 3]) && (3..=64).contains(&arcs.len()))
        .ok_or_else(|| format!("{text:?} is not up to 64 numbers that begin with 1.3, such as \"1.3.6.1.4.1.32473.1\""))
}

fn parse_period(text: &str) -> Result<Period, String> {
    let seconds = parse_duration(if text == "hour" { "1h" } else { text }).ok().filter(|own| own.subsec_millis() == 0);
    match (text, seconds.map(|own| own.as_secs())) {
        ("day", _) | (_, Some(86_400)) => Ok(Period::Day),
        ("week", _) | (_, Some(604_800)) => Ok(Period::Week),
        ("month", _) => Ok(Period::Month),
        (_, Some(seconds @ 1..)) if 86_400 % seconds == 0 => Ok(Period::PartOfDay(Duration::from_secs(seconds))),
        _ => Err(format!(
            "{text:?} is not \"day\", \"week\", \"month\", or whole seconds that divide a day, such as \"15m\""
        )),
    }
}

fn parse_hours(text: &str) -> Result<Option<Period>, String> {
    match parse_time_of_day(text) {
        Ok((from, to)) => Ok(Some(Period::Hours(from, to))),
        Err(_) if text == "off" => Ok(None),
        Err(_) => Err(format!("{text:?} is not \"off\", or two different times such as \"18:00-23:00\"")),
    }
}

fn parse_time_of_day(text: &str) -> Result<(Time, Time), String> {
    let time = |text: &str| Time::strptime("%H:%M", text.trim().replace("24:00", "00:00")).ok();
    let times = text.split_once(['-', '–']).and_then(|(from, to)| time(from).zip(time(to)));
    times.filter(|(from, to)| from != to).ok_or_else(|| {
        format!("{text:?} is not two different times, such as \"01:00-07:00\"; for the whole day, leave the key out")
    })
}

fn parse_weekday(text: &str) -> Result<u32, String> {
    const DAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
    let day = (0..).zip(DAYS).find(|(_, name)| text.len() >= 3 && name.starts_with(&text.to_lowercase()));
    day.map(|(number, _)| number).ok_or_else(|| format!("{text:?} is not one of mon, tue, wed, thu, fri, sat and sun"))
}

fn parse_rate(text: &str) -> Result<u64, String> {
    let rate = split_number(text).and_then(|(number, unit)| {
        let prefix = ["bit/s", "bps", "b/s", "bit"]
            .iter()
            .find_map(|name| unit.strip_suffix(name))
            .or(unit.is_empty().then_some(""))?;
        let power = ["", "k", "m", "g", "t", "p"].iter().position(|known| prefix.eq_ignore_ascii_case(known))?;
        Some((number * 1000_f64.powi(power as i32)) as u64).filter(|rate| *rate > 0)
    });
    rate.ok_or_else(|| format!("{text:?} is not a rate above zero, such as \"400Mbit/s\" or \"1Tbit/s\""))
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    text.parse::<bytesize::ByteSize>()
        .map(|size| size.as_u64())
        .map_err(|_| format!("{text:?} is not a size, such as \"8MiB\""))
}

fn parse_numbers(text: &str) -> Result<RangeInclusive<u32>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first.trim().parse().ok().zip(last.trim().parse().ok()).map(|(first, last)| first..=last);
    range
        .filter(|range| !range.is_empty())
        .ok_or_else(|| format!("{text:?} is not a number, or a range from low to high such as \"6881-6889\""))
}

fn parse_protocol(text: &str) -> Result<RangeInclusive<u32>, String> {
    const NAMES: [(&str, u32); 9] = [
        ("icmp", 1),
        ("igmp", 2),
        ("tcp", 6),
        ("udp", 17),
        ("gre", 47),
        ("esp", 50),
        ("ah", 51),
        ("icmpv6", 58),
        ("sctp", 132),
    ];
    match NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
        Some((_, number)) => Ok(*number..=*number),
        None => parse_numbers(text).map_err(|_| {
            format!("{text:?} is not a protocol number, or one of {}", NAMES.map(|(name, _)| name).join(", "))
        }),
    }
}
