//! The aggregation level: who holds which addresses, their sessions, and the [`Engine`] that drives the gateway.
//!
//! The engine does no I/O. Its caller hands it the time, packets, commands and the results of commits, and polls it
//! for packets to send and commits to make. [`life`] has the steps that every cause of a Start or Stop shares.

mod abandon;
mod access;
mod answers;
mod authorization;
mod binding;
mod chores;
mod coa;
mod commands;
mod counters;
mod deadlines;
mod engine;
mod events;
mod explain;
mod hands;
mod journal;
mod life;
mod list;
mod nas;
mod nas_usage;
mod recent;
mod restore;
mod settings;
mod sources;
mod table;
mod traffic;
mod usage;
mod view;

pub use answers::{Answer, Port};
pub use binding::Origin;
pub use commands::{Action, CommandError, Key, StartRequest};
pub use counters::{BatchOutcome, CounterBatch};
pub use engine::Engine;
pub use events::{EventLog, RawUsage};
pub use explain::{AddressStory, Authorization, BindingStory, Explanation};
pub use journal::{Commit, CommitNumber, Damaged};
pub use list::{List, ListEntry};
pub use nas::{is_always_passed_on, is_gateways_own};
pub use restore::{Audit, Restorer};
pub use settings::{
    Accounting, Auth, Coa, FirstFlow, Limits, NoAnswer, PassOn, RatingGroups, Settings, SourceSettings, UsageFrom,
};
pub use sources::RadiusCounts;
pub use view::{BindingState, BooksView, EngineStatus, RawView, SessionView, SourceView};
