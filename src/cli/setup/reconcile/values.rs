//! Times and counts as databases, FreeRADIUS and spreadsheets write them. An error says what is wrong with the value.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use types::Stamp;

use crate::config::text::is_blank;

const DATES: [&str; 8] =
    ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%b %d %Y", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y"];
const CLOCKS: [&str; 4] = [" %H:%M:%S%.f", " %H:%M", " %I:%M:%S %p", " %I:%M %p"];
const NULLS: [&str; 5] = ["", "null", "\\n", "(null)", "0000-00-00 00:00:00"];

pub fn is_null(text: &str) -> bool {
    NULLS.iter().any(|null| null.eq_ignore_ascii_case(text))
}

pub fn stamp(time: Timestamp) -> Option<Stamp> {
    time.as_second().try_into().ok().map(Stamp)
}

/// A time that names no zone is in `zone`.
pub fn time(text: &str, zone: &TimeZone) -> Result<Stamp, &'static str> {
    const UNKNOWN: &str = "is not a time; export times like 2026-03-14 18:30:00, or as Unix seconds";
    if let Ok(seconds) = count(text) {
        // A spreadsheet's count of days is far smaller.
        return u32::try_from(seconds).ok().filter(|seconds| *seconds >= 100_000_000).map(Stamp).ok_or(UNKNOWN);
    }
    let text = text.split(is_blank).filter(|word| !word.is_empty()).collect::<Vec<&str>>().join(" ");
    let utc = [" UTC", " GMT"].iter().find_map(|name| text.strip_suffix(name));
    let (text, zone) = utc.map_or((text.as_str(), zone.clone()), |text| (text, TimeZone::UTC));
    let with_offset = || text.replace(" +", "+").replace(" -", "-").parse::<Timestamp>().ok();
    let time = with_offset().or_else(|| zone.to_timestamp(local(text)?).ok());
    let is_ambiguous = text.split('/').count() == 3 && text.find('/').is_some_and(|slash| slash <= 2);
    let ambiguous = "may have the day or the month first; export times like 2026-03-14 18:30:00";
    time.and_then(stamp).ok_or(if is_ambiguous { ambiguous } else { UNKNOWN })
}

/// Counts are whole, so marks between groups of three digits set thousands apart.
pub fn count(text: &str) -> Result<u64, &'static str> {
    const UNKNOWN: &str = "is not a whole number";
    if let Ok(number) = text.parse() {
        return Ok(number);
    }
    if text.contains(['E', 'e']) && text.replace(',', ".").parse::<f64>().is_ok() {
        return Err("was rounded by a spreadsheet; use the export as the database wrote it");
    }
    let is_zeros = |fraction: &str| ["0", "00"].contains(&fraction);
    let whole =
        text.rsplit_once(['.', ',']).filter(|(_, fraction)| is_zeros(fraction)).map_or(text, |(whole, _)| whole);
    let groups: Vec<&str> = whole.split(|c: char| is_blank(c) || ".,'’".contains(c)).collect();
    match groups[..] {
        [_, "000"] if whole == text && text.contains('.') => Err("may be thousands or a fraction; export plain digits"),
        [only] => only.parse().map_err(|_| UNKNOWN),
        [first, ref rest @ ..] if (1..=3).contains(&first.len()) && rest.iter().all(|group| group.len() == 3) => {
            groups.concat().parse().map_err(|_| UNKNOWN)
        }
        _ => Err(UNKNOWN),
    }
}

fn local(text: &str) -> Option<DateTime> {
    let spelled = || {
        let mut formats = DATES.iter().flat_map(|date| CLOCKS.map(|clock| [date, clock].concat()));
        formats.find_map(|format| DateTime::strptime(format, text).ok().filter(|time| time.year() >= 1970))
    };
    text.parse().ok().filter(|_| text.contains(':')).or_else(spelled)
}
