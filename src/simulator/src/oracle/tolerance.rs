//! Every way in which the gateway may differ from the truth. `docs/testing.md` has the same list.
//!
//! To be rid of one, run the seeds with `SIMULATE_WITHOUT=Name`, fix what fails, and delete it.

use crate::{HOUR, Millis};

/// A NAS's record is under way for up to 800 ms, and its delay and its session time are each cut to whole seconds.
pub const DATING_ERROR: Millis = 2800;
/// For so long the gateway remembers an address's earlier holders.
pub const MEMORY: Millis = HOUR;
/// So many flows of a session, or of an address that nobody holds, keep their own times.
pub const MAX_PORTIONS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tolerance {
    /// A flow is lost if it came within one commit interval, and the disk's delay, before a crash; in a cluster, only
    /// if the node that takes over did not hear it.
    CrashLoss,
    /// Traffic within [`DATING_ERROR`] of a reassignment goes to the other side of it, as far as the arrival times of
    /// the flow and of the records put it there.
    Dating,
    /// The same beyond that bound, by as much as a clock step across a restart has moved a datagram's time. Records
    /// that this puts in the wrong order may end the wrong assignment.
    Misdating,
    /// Until a reassignment is reported, traffic goes to the holder that the gateway knows of, or to nobody. Traffic
    /// that was nobody's must move once a NAS's record covers its time.
    LateNews,
    /// A flow that a later claim divides once more is off by an octet and a packet in each direction.
    Rounding,
    /// A later claim takes a part of an earlier flow, if the address has had [`MAX_PORTIONS`] flows since the last claim.
    Joined,
    /// Traffic that nobody used goes to the next holder, if the one before is the same user or left over [`MEMORY`] ago.
    UnheldTime,
    /// From a Disconnect-Request until the NAS's next Interim or the next command, the holder's traffic is nobody's.
    Disconnected,
    /// A flow is billed or not by the state of service 9 at its arrival, and a reauthorization may switch that on.
    ServiceSwitch,
    /// Traffic that waits for an Access-Accept is written off if it was not being billed, or its service ends first.
    AuthorizationWait,
    /// With `source_session_stop = false`, a NAS's On writes off what came after billing's last Interim.
    SilentStop,
    /// A first running total only sets a baseline, if a clock step hides that it is the first.
    FirstTotal,
    /// A session's rating groups lack traffic if `max_subs` can be reached, a CoA has switched them, or it has no Stop.
    PartialGroups,
    /// After the clock is set back by up to a day, stamps stay at the highest so far. Across a longer step, two
    /// records' stamps say nothing of their order.
    ClockSetBack,
    /// The records of a period that the clock has been stepped out of are stamped with its end, whatever the clock reads.
    SteppedPeriod,
}

impl Tolerance {
    pub const ALL: [Self; 15] = [
        Self::CrashLoss,
        Self::Dating,
        Self::Misdating,
        Self::LateNews,
        Self::Rounding,
        Self::Joined,
        Self::UnheldTime,
        Self::Disconnected,
        Self::ServiceSwitch,
        Self::AuthorizationWait,
        Self::SilentStop,
        Self::FirstTotal,
        Self::PartialGroups,
        Self::ClockSetBack,
        Self::SteppedPeriod,
    ];

    pub fn named(name: &str) -> Self {
        let found = Self::ALL.into_iter().find(|tolerance| format!("{tolerance:?}") == name);
        found.unwrap_or_else(|| panic!("there is no tolerance {name}; there are {:?}", Self::ALL))
    }
}

#[test]
fn the_manual_lists_every_tolerance() {
    let manual = include_str!("../../../../docs/testing.md");
    for tolerance in Tolerance::ALL {
        assert!(manual.contains(&format!("| `{tolerance:?}` |")), "docs/testing.md lacks {tolerance:?}");
    }
}
