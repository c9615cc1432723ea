//! Splits delimited text into rows of cells, after RFC 4180.
//!
//! The `csv` crate reads a quote that is never closed as a cell that runs to the end of the file, which here would
//! silently drop every row below it.

use std::borrow::Cow;

#[derive(Clone, Debug)]
pub struct Cells<'a> {
    rest: &'a str,
    /// Always ASCII.
    delimiter: u8,
    /// Of the start of `rest`.
    line: u32,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum QuoteError {
    #[error("a quote opens here and is never closed; close it, or remove it")]
    Unclosed,
    #[error("a quote opens here, and text follows the next one; close it at the cell's end, and double quotes inside")]
    TextFollows,
}

impl<'a> Cells<'a> {
    pub fn new(text: &'a str, delimiter: u8, line: u32) -> Self {
        Self { rest: text, delimiter, line }
    }

    pub fn rest(&self) -> &'a str {
        self.rest
    }

    pub fn line(&self) -> u32 {
        self.line
    }

    pub fn skip_line(&mut self) {
        self.rest = self.rest.split_once('\n').map_or("", |(_, rest)| rest);
        self.line = self.line.saturating_add(1);
    }

    /// Gives `each` the cells of the next row, without quotes and padding. After an error, it goes on at the next line.
    pub fn read_row(&mut self, mut each: impl FnMut(Cow<'a, str>)) -> Result<(), QuoteError> {
        loop {
            each(self.cell().inspect_err(|_| self.skip_line())?);
            match self.rest.strip_prefix(char::from(self.delimiter)) {
                Some(rest) => self.rest = rest,
                None => break,
            }
        }
        self.skip_line();
        Ok(())
    }

    /// Leaves `rest` at the delimiter or the line's end.
    fn cell(&mut self) -> Result<Cow<'a, str>, QuoteError> {
        let (plain, rest) = self.split_at_delimiter(self.rest);
        let content = trim(plain);
        // `="007"` is how exports keep a spreadsheet from taking text for a number.
        if !content.starts_with('"') && !content.starts_with("=\"") {
            self.rest = rest;
            return Ok(content.into());
        }
        let inside = self.rest.split_once('"').map_or("", |(_, inside)| inside);
        let mut after = inside;
        loop {
            (_, after) = after.split_once('"').ok_or(QuoteError::Unclosed)?;
            let Some(after_pair) = after.strip_prefix('"') else { break };
            after = after_pair;
        }
        let (trailing, rest) = self.split_at_delimiter(after);
        if !trim(trailing).is_empty() {
            return Err(QuoteError::TextFollows);
        }
        let content = inside.get(..inside.len() - after.len() - 1).unwrap_or_default();
        self.line = self.line.saturating_add(content.bytes().filter(|&byte| byte == b'\n').count() as u32);
        self.rest = rest;
        let content = trim(content);
        let content = content.strip_prefix("=\"\"").and_then(|text| text.strip_suffix("\"\"")).unwrap_or(content);
        Ok(if content.contains('"') { content.replace("\"\"", "\"").into() } else { content.into() })
    }

    fn split_at_delimiter(&self, text: &'a str) -> (&'a str, &'a str) {
        let end = text.bytes().position(|byte| byte == self.delimiter || byte == b'\n');
        end.and_then(|end| text.split_at_checked(end)).unwrap_or((text, ""))
    }
}

pub fn trim(text: &str) -> &str {
    text.trim_matches(is_blank)
}

/// White space, and the invisible characters that come along when text is pasted.
pub fn is_blank(character: char) -> bool {
    character.is_whitespace()
        || matches!(character, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}')
}
