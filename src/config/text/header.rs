//! Finds a table's header and its delimiter, whatever stands above them.

use std::borrow::Cow;

use super::{Cells, trim};

/// Titles and comments above the header must fit in these.
const SEARCH_BYTES: usize = 64 << 10;
const SEARCH_LINES: usize = 1000;
const DELIMITERS: &[u8] = b",;\t|";

pub struct Header<'a> {
    pub line: u32,
    pub names: Vec<Cow<'a, str>>,
    /// The rows below it.
    pub body: Cells<'a>,
}

impl<'a> Header<'a> {
    /// The first line whose cells `is_header` accepts, under any delimiter.
    pub fn find(text: &'a str, is_header: impl Fn(&[Cow<'a, str>]) -> bool) -> Option<Self> {
        let text = text.trim_start_matches('\u{feff}');
        let start = text.get(..text.floor_char_boundary(SEARCH_BYTES))?;
        let declared = start.lines().next().and_then(declared_delimiter);
        let delimiters = || declared.iter().chain(DELIMITERS).copied();
        let at = |cells: Cells<'a>| Self::read(cells).filter(|header| is_header(&header.names));
        // A comment may describe the columns, so it is the header only if no other line is.
        for comments in [false, true] {
            let mut lines = Cells::new(start, b',', 1);
            for _ in 0..SEARCH_LINES {
                let here = lines.rest();
                let line = lines.line();
                if trim(here).starts_with('#') == comments
                    && let Some(delimiter) = delimiters().find(|&it| at(Cells::new(here, it, line)).is_some())
                    && let Some(rest) = text.get(start.len() - here.len()..)
                    && let Some(header) = at(Cells::new(rest, delimiter, line))
                {
                    return Some(header);
                }
                lines.skip_line();
            }
        }
        None
    }

    fn read(mut body: Cells<'a>) -> Option<Self> {
        let line = body.line();
        let mut names = Vec::new();
        body.read_row(|name| {
            if names.len() < SEARCH_BYTES {
                names.push(name);
            }
        })
        .ok()?;
        Some(Self { line, names, body })
    }
}

/// A column's name in lower case, without spaces, punctuation and a remark in brackets.
pub fn plain_name(name: &str) -> String {
    let without_remark = name.split(['(', '[']).next().unwrap_or_default();
    without_remark.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Excel's `sep=;` line.
fn declared_delimiter(line: &str) -> Option<u8> {
    let (key, value) = line.trim_start_matches('"').split_once('=')?;
    let delimiter = value.bytes().next().filter(|byte| byte.is_ascii() && *byte != b'"')?;
    key.eq_ignore_ascii_case("sep").then_some(delimiter)
}
