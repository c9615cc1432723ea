//! What is known of copies, on its way to the process that takes this one's place.

use format::{Damaged, Storable, handover, storable_struct};
use types::{ExporterId, Time};

use super::recent::Recent;
use super::{Copies, Report};

storable_struct!(Report => handover::Report {
    key, octets, packets, first, point, span, exporter, has_times, is_sampled, is_of_packets
});

impl Storable for Copies {
    type Stored = handover::Copies;

    fn to_stored(&self) -> Self::Stored {
        handover::Copies {
            reports: self.recent.oldest_first().map(Storable::to_stored).collect(),
            votes: self.votes.iter().map(|(pair, votes)| (pair.to_stored(), *votes)).collect(),
            alert_until: self.budget.alert_until.millis(),
        }
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        let mut copies = Self { recent: Recent::of(Vec::from_stored(stored.reports)?), ..Self::default() };
        for (pair, votes) in stored.votes {
            copies.votes.insert(<[ExporterId; 2]>::from_stored(pair)?, votes);
        }
        copies.budget.alert_until = Time::from_millis(stored.alert_until);
        Ok(copies)
    }
}
