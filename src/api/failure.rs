//! An error as the API gives it: a status, and `{"error": "the cause, and what to do"}`.

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use engine::{CommandError, Refused};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub(super) status: StatusCode,
    message: String,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct FailureBody {
    pub error: String,
}

impl Failure {
    pub(super) fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string() }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn is_invalid(&self) -> bool {
        self.status == StatusCode::BAD_REQUEST
    }

    pub fn conflict(message: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, message)
    }

    pub fn unavailable(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub(super) fn shutting_down() -> Self {
        Self::unavailable("the gateway is shutting down, or switching between active and standby; try again")
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, Json(FailureBody { error: self.message })).into_response()
    }
}

impl From<CommandError> for Failure {
    fn from(error: CommandError) -> Self {
        let status = match error {
            CommandError::Invalid(_) => StatusCode::BAD_REQUEST,
            CommandError::NotFound(_) | CommandError::NoSource(_) => StatusCode::NOT_FOUND,
            CommandError::Held { .. } | CommandError::BatchIdReused(_) | CommandError::ListShrinks { .. } => {
                StatusCode::CONFLICT
            }
            CommandError::Full(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error)
    }
}

impl From<Refused> for Failure {
    fn from(refused: Refused) -> Self {
        Self::new(
            if matches!(refused, Refused::NoRecord(_)) { StatusCode::NOT_FOUND } else { StatusCode::CONFLICT },
            refused,
        )
    }
}

impl From<PathRejection> for Failure {
    fn from(rejection: PathRejection) -> Self {
        Self::invalid(rejection.body_text())
    }
}

impl From<QueryRejection> for Failure {
    fn from(rejection: QueryRejection) -> Self {
        Self::invalid(rejection.body_text())
    }
}
