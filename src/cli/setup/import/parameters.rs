//! The `key=value` lines of fastPCRF's and fastDPI's files. No message repeats a value, since it may be a secret.

use serde::Serialize;

use crate::config::text::trim;

/// A file that is wrong throughout is not the right one.
const MAX_FAULTS: usize = 20;

#[derive(Default)]
pub struct Parameters {
    all: Vec<Parameter>,
    faults: Vec<String>,
}

struct Parameter {
    /// The file and the line.
    place: String,
    /// In lower case.
    key: String,
    value: String,
    status: Status,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Unused,
    Taken,
    Overridden,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct LeftOut {
    pub parameter: String,
    pub place: String,
    pub why: &'static str,
}

impl Parameters {
    pub fn add_file(&mut self, name: &str, text: &str) {
        for (line, content) in (1_u32..).zip(text.lines().map(trim)) {
            if content.is_empty() || content.starts_with(['#', ';']) || content.starts_with("//") {
                continue;
            }
            let place = format!("{name}, line {line}");
            let is_key =
                |key: &str| !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c));
            match content.split_once('=').map(|(key, value)| (trim(key), bare(value))) {
                Some((key, value)) if is_key(key) => {
                    self.all.push(Parameter {
                        place,
                        key: key.to_ascii_lowercase(),
                        value: value.into(),
                        status: Status::Unused,
                    });
                }
                _ => self.faults.push(format!("{place}: it is not `name=value`; correct it, or put # before it")),
            }
        }
    }

    /// The values of a parameter that may be repeated, each with its place. An error says what the value must be.
    pub fn each<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Vec<(String, T)> {
        let mut values = Vec::new();
        for parameter in self.all.iter_mut().filter(|parameter| parameter.key == key) {
            parameter.status = Status::Taken;
            match parse(&parameter.value) {
                Ok(value) => values.push((parameter.place.clone(), value)),
                Err(needed) => self.faults.push(format!("{}: {key} must be {needed}", parameter.place)),
            }
        }
        values
    }

    /// The last value of a parameter. An empty one counts as none.
    pub fn last<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Option<T> {
        let last = self.each(key, |text| (!text.is_empty()).then(|| parse(text)).transpose()).pop();
        let mut latest_first = self.all.iter_mut().rev().filter(|parameter| parameter.key == key);
        let winner = latest_first.next()?;
        for earlier in latest_first.filter(|earlier| earlier.value != winner.value) {
            earlier.status = Status::Overridden;
        }
        last?.1
    }

    /// What nobody has taken, or else what could not be read.
    pub fn finish(mut self, why: impl Fn(&str) -> &'static str) -> Result<Vec<LeftOut>, String> {
        if self.faults.len() > MAX_FAULTS {
            let more = self.faults.split_off(MAX_FAULTS).len();
            self.faults.push(format!("and {more} more"));
        }
        if !self.faults.is_empty() {
            return Err(self.faults.join("\n"));
        }
        if self.all.is_empty() {
            return Err("the files set no parameter; name fastpcrf.conf and fastdpi.conf".into());
        }
        let left_out = self.all.into_iter().filter(|parameter| parameter.status != Status::Taken).map(|parameter| {
            let why =
                if parameter.status == Status::Overridden { "a later line sets it again" } else { why(&parameter.key) };
            LeftOut { parameter: parameter.key, place: parameter.place, why }
        });
        Ok(left_out.collect())
    }
}

/// Without quotes and a comment. A `#` within a word belongs to it, as it may in a secret.
fn bare(value: &str) -> &str {
    let quoted = ['"', '\''].into_iter().find_map(|quote| {
        let (inside, after) = trim(value).strip_prefix(quote)?.split_once(quote)?;
        (after.is_empty() || trim(after).starts_with('#')).then_some(inside)
    });
    let comment = [" #", "\t#"].into_iter().filter_map(|mark| value.find(mark)).min();
    quoted.unwrap_or_else(|| trim(comment.and_then(|start| value.get(..start)).unwrap_or(value)))
}
