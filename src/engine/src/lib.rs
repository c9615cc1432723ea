//! Every decision about usage, sessions and delivery. It does no I/O, and reads no clock.
//!
//! Each module but [`engine`] is a component with private state. The [`Engine`] hands one's outputs to the next.

mod answers;
mod auth;
mod back_billing;
mod bulk;
pub mod cluster;
pub mod command;
mod commits;
mod counters;
mod devices;
mod dhcp;
mod directory;
mod dyn_auth;
mod engine;
mod events;
mod gaps;
mod journal;
mod ledger;
mod list;
mod listed;
mod meter;
mod nas;
mod operator;
mod outbox;
mod ownership;
mod periods;
mod plans;
mod portion;
pub mod query;
mod quota;
mod recent;
mod restore;
mod session;
mod settings;
mod sources;
mod start;
#[cfg(test)]
mod testing;
mod traffic;
mod view;
mod wall_clock;

pub use answers::{Answer, Port, PortRequest};
pub use back_billing::{ClaimRequest, ClaimView, UnbilledView};
pub use commits::{Commit, CommitNumber};
pub use counters::{BatchOutcome, CounterBatch, RawUsage};
pub use dhcp::{DhcpClient, Lease, LeaseEnd, LeaseNews, LeasePolicy, client_key, hex_key};
pub use directory::Key;
pub use engine::Engine;
pub use events::EventLogExtent;
pub use format::Damaged;
pub use gaps::{GapCause, GapView};
pub use list::{Claimable, List, ListEntry, ListPlan, ListPlanner, Planning};
pub use meter::{Batch, Classifier, Copies, Meters, Rule, Sorter, Verdict};
pub use nas::{RadiusCounts, UnusableRecord, is_always_passed_on, is_gateways_own};
pub use operator::{Action, CommandError, StartRequest};
pub use outbox::{
    Dialect, Kind, MAX_ADDED_BYTES, Outbox, OutboxCounts, OutboxSettings, Page, PageRequest, Piece, RecordState,
    RecordView, Refused, Seq, ServerSettings, ServerState, ServerView, StoredRecord, Writes,
};
pub use plans::Plan;
pub use quota::{IDENTIFYING, NasAction, Quota, QuotaCounts, QuotaPeriod};
pub use radius::client::Transmit;
pub use restore::{Audit, Restorer};
pub use session::Origin;
pub use settings::{
    Accounting, Auth, BoundaryRecords, Coa, CoaTarget, CounterUnit, FirstFlow, Ipv6Counters, Limits, NoAnswer, PassOn,
    RatingGroups, RecordFormat, Settings, SourceSettings, UsageFrom, UserFrom,
};
pub use start::{Start, StartKind};
pub use view::{
    AddressStory, Authorization, BindingState, BindingStory, BooksView, EngineStatus, Explanation, LeaseView,
    QuotaStatus, QuotaView, RawView, RestrictionState, RestrictionView, SessionView, SharedAddresses, SourceView,
    SubscriberView, View,
};
