//! HTTP, on the control socket and over TCP: the API, the metrics and the dashboard. Routes reach the engine
//! through its commands and queries.

mod admission;
mod catalogue;
mod cluster;
mod control;
mod diagnosis;
mod failure;
mod health;
mod inquiry;
mod letters;
mod listing;
mod metrics;
mod reports;
mod routes;
mod search;
mod server;
mod traffic;
mod views;
mod web;

pub use admission::Admission;
pub use cluster::{ClusterView, HandedOver, Node, NodeStatus};
pub use control::{Control, Order, Readers, StoreHealth, reply_channel};
pub use failure::{Failure, FailureBody};
pub use letters::{Ask, answer_letters};
pub use routes::MAX_BODY;
pub use server::{ControlSocket, HttpListener};
pub use traffic::{TrafficOptions, TrafficReport};
pub use views::{CaughtUp, Dropped, Holder, Listeners, Reloaded, Retried, SourceDetail, Status, Switched};
