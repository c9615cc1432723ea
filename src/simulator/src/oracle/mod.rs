//! The judge. It uses no code of the gateway.
//!
//! [`PacketChecker`] holds each packet against the rules as it leaves. The bills are judged from the [`History`], which
//! has who really held each address, what they used, and what reached the gateway when:
//!
//! 1. [`shares`] cuts all usage into shares, each with the one place where it belongs.
//! 2. A share may end up elsewhere only if [`belief`] shows how a gateway could come to put it there, and a
//!    [`Tolerance`] covers that.
//! 3. [`verdict`] requires that the bills, the rating groups and the books are exactly the sum of the shares, with each
//!    share in one of its places. [`matching`] decides whether they can be.

mod belief;
mod clocks;
mod history;
mod matching;
mod packets;
mod periods;
mod shares;
mod tolerance;
mod verdict;

pub use clocks::{Clocks, GatewayTime, true_unix_millis};
pub use history::{
    Account, AssignmentId, Content, FirstFlow, Flow, FlowKind, History, Origin, Reason, Rules, SessionLog,
};
pub use packets::{PacketChecker, event_time};
pub use periods::{Statement, TimedFlow, check_dates, check_one_statement_a_period, check_rows_against_statements};
pub use tolerance::{DATING_ERROR, Tolerance};
pub use verdict::{Books, check_bills_so_far, check_final_state};
