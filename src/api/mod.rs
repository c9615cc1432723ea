//! The control API: HTTP on a Unix socket. Each route runs a closure on the engine's thread.

mod control;
mod diagnosis;
mod failure;
mod inquiry;
mod listing;
mod reports;
mod routes;
mod server;
mod views;

pub use control::{Control, Job, Reload, StoreHealth, Waiter};
pub use failure::{Failure, FailureBody};
pub use routes::MAX_BODY;
pub use server::ControlSocket;
pub use views::{CaughtUp, Dropped, Holder, Listeners, Reloaded, Retried, SourceDetail, Status, Switched};
