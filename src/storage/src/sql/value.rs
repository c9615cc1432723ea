//! All that our statements take and give.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub enum SqlValue {
    /// As a parameter, it stands for a missing number.
    Null,
    NullText,
    Number(i64),
    Text(String),
    Bytes(Vec<u8>),
    /// Only PostgreSQL takes these two.
    Numbers(Vec<i64>),
    Blobs(Vec<Vec<u8>>),
}

pub struct SqlRow(pub(super) Vec<SqlValue>);

impl SqlRow {
    pub fn number(&self, index: usize) -> Option<i64> {
        if let Some(SqlValue::Number(number)) = self.0.get(index) { Some(*number) } else { None }
    }

    /// 0 if it is missing or below that.
    pub fn count(&self, index: usize) -> u64 {
        self.number(index).map_or(0, |number| number.max(0).unsigned_abs())
    }

    pub fn is_true(&self, index: usize) -> bool {
        self.count(index) > 0
    }

    pub fn text(&self, index: usize) -> Option<String> {
        if let Some(SqlValue::Text(text)) = self.0.get(index) { Some(text.clone()) } else { None }
    }

    pub fn bytes(&self, index: usize) -> Option<&[u8]> {
        if let Some(SqlValue::Bytes(bytes)) = self.0.get(index) { Some(bytes) } else { None }
    }

    /// A column that is not text gives an empty one.
    pub fn into_texts(self) -> Vec<String> {
        self.0.into_iter().map(|value| if let SqlValue::Text(text) = value { text } else { String::new() }).collect()
    }
}

impl From<u64> for SqlValue {
    fn from(number: u64) -> Self {
        Self::Number(number.try_into().unwrap_or(i64::MAX))
    }
}

impl From<Duration> for SqlValue {
    /// In milliseconds.
    fn from(duration: Duration) -> Self {
        (duration.as_millis() as u64).into()
    }
}

impl From<&str> for SqlValue {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl<T: Into<Self>> From<Option<T>> for SqlValue {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
