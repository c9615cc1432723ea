//! HTTP, on the control socket and over TCP: the API, the metrics and the dashboard. Routes reach the engine through
//! its commands and queries.

mod access;
mod cluster_request;
mod cluster_rpc;
mod control;
mod diagnosis;
mod explain;
mod extract;
mod failure;
mod health;
mod list_state;
mod listing;
mod metrics;
mod openapi;
mod report_readers;
mod routes;
mod search;
mod server;
mod statements;
mod story;
mod traffic;
mod trends;
mod unbilled;
mod views;
mod web;
mod wording;

pub use access::AccessControl;
pub use cluster_request::ClusterRequest;
pub use cluster_rpc::serve_cluster_rpc;
pub use control::{Control, DaemonRequest, Node, reply_channel};
pub use extract::MAX_BODY;
pub use failure::{Failure, FailureBody};
pub use health::{Condition, Health};
pub use list_state::{ListState, ListStatus};
pub use report_readers::ReportReaders;
pub use routes::{ClaimOrder, TopUp};
pub use server::{ControlSocket, HttpListener, SocketFile};
pub use statements::{StatementView, add_gaps_if_open};
pub use story::{Story, restriction};
pub use traffic::{TrafficOptions, TrafficReport};
pub use trends::Trends;
pub use views::{
    CaughtUp, ClusterView, Dropped, HandedOver, Holder, Listeners, NodeStatus, Reloaded, Restarting, Retried,
    SourceDetail, Status, StoreHealth, Switched,
};
