//! Why records cannot be made, written or read, in words for the operator.

use std::fmt;

/// Any error converts to it, so it cannot itself implement [`std::error::Error`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReportError(pub String);

impl<E: std::error::Error> From<E> for ReportError {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

impl fmt::Display for ReportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
