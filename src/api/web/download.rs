//! CSV files for the browser to save.

use analytics::report::Value;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use url::form_urlencoded::byte_serialize;

use super::clock::Clock;
use super::frame;
use crate::api::Failure;

/// Of one part of a file's name.
const MAX_LETTERS: usize = 30;

pub struct Download {
    /// What its name is made of.
    pub name: Vec<String>,
    pub header: Vec<String>,
    pub rows: Vec<Vec<Value>>,
}

pub fn respond(download: Result<Download, Failure>, clock: &Clock) -> Response {
    download.and_then(|download| download.into_response(clock)).unwrap_or_else(|failure| frame::refusal(&failure))
}

impl Download {
    fn into_response(self, clock: &Clock) -> Result<Response, Failure> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(&self.header).map_err(Failure::unavailable)?;
        for row in &self.rows {
            writer.write_record(row.iter().map(|value| value.cell(&clock.calendar.0))).map_err(Failure::unavailable)?;
        }
        let headers = [(CONTENT_TYPE, "text/csv; charset=utf-8".into()), (CONTENT_DISPOSITION, self.disposition())];
        Ok((headers, writer.into_inner().map_err(Failure::unavailable)?).into_response())
    }

    /// RFC 6266 4.3: the name in any script, and for older programs in ASCII.
    fn disposition(&self) -> String {
        let safe = |letter: char| if letter.is_alphanumeric() || "-.".contains(letter) { letter } else { '_' };
        let parts = self.name.iter().map(|part| part.chars().take(MAX_LETTERS).map(safe).collect());
        let name = parts.collect::<Vec<String>>().join("-") + ".csv";
        let ascii = name.replace(|letter: char| !letter.is_ascii(), "_");
        let encoded: String = byte_serialize(name.as_bytes()).collect();
        format!("attachment; filename=\"{ascii}\"; filename*=UTF-8''{encoded}")
    }
}
