//! What is wrong with a file, line by line.

use std::fmt;

/// A file that is wrong throughout is best fixed from its first few errors.
const MAX_SHOWN: usize = 20;
const MAX_QUOTED: usize = 60;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LineFaults {
    /// Those on the earliest lines, in order.
    pub first: Vec<LineFault>,
    pub count: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LineFault {
    /// `None` for a fault of the file as a whole.
    pub line: Option<u32>,
    /// The cause, and what to do.
    pub message: String,
}

impl LineFaults {
    pub fn one(line: Option<u32>, message: String) -> Self {
        Self { first: vec![LineFault { line, message }], count: 1 }
    }

    pub fn add(&mut self, error: LineFault) {
        self.count += 1;
        self.first.insert(self.first.partition_point(|earlier| earlier.line <= error.line), error);
        self.first.truncate(MAX_SHOWN);
    }

    pub fn add_at(&mut self, line: u32, message: impl Into<String>) {
        self.add(LineFault { line: Some(line), message: message.into() });
    }

    /// `value` if there is no fault.
    pub fn or<T>(self, value: T) -> Result<T, Self> {
        if self.count == 0 { Ok(value) } else { Err(self) }
    }
}

/// Text from the file, made safe and short enough for a terminal or a log.
pub fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(MAX_QUOTED).collect();
    if shown.len() < text.len() { format!("{shown:?}...") } else { format!("{shown:?}") }
}

impl fmt::Display for LineFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

/// One error a line.
impl fmt::Display for LineFaults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<_> = self.first.iter().map(LineFault::to_string).collect();
        if self.count > lines.len() {
            lines.push(format!("and {} more", self.count - lines.len()));
        }
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for LineFaults {}
