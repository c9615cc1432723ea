//! The top subscribers of one scope, by each metric.

use std::cmp::Reverse;

use format::record_key::Identity;
use format::{Storable, pipeline as stored, storable_enum, storable_newtype, storable_struct};
use types::{Name, RatingGroup, Stamp};

use super::TopRecord;
use super::cycles::{Cycle, Role};
use super::subscribers::{Subscriber, Tally};

/// Whose traffic a ranking is about. `None` is all.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scope {
    pub package: Option<Name>,
    pub group: Option<RatingGroup>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    Total,
    Upload,
    Download,
    Sessions,
}

/// A list for each metric, best first. Equals stand in the order of their names.
#[derive(Debug, Default)]
pub struct Ranking([Vec<Leader>; 4]);

#[derive(Debug)]
struct Leader {
    user: Name,
    source: Option<String>,
    tally: Tally,
}

storable_struct!(Scope => stored::Scope { package, group });
storable_enum!(Metric => format::cluster::Metric { Total, Upload, Download, Sessions });
storable_newtype!(Ranking => stored::Ranking);
storable_struct!(Leader => stored::Leader { user, source, tally });

impl Metric {
    pub const ALL: [Self; 4] = [Self::Total, Self::Upload, Self::Download, Self::Sessions];

    pub fn name(self) -> &'static str {
        match self {
            Self::Total => "total",
            Self::Upload => "upload",
            Self::Download => "download",
            Self::Sessions => "sessions",
        }
    }

    fn of(self, Tally { usage, sessions }: Tally) -> u128 {
        match self {
            Self::Total => usage.octets().0,
            Self::Upload => usage.upload.octets.into(),
            Self::Download => usage.download.octets.into(),
            Self::Sessions => sessions.into(),
        }
    }
}

impl Ranking {
    /// Returns whether the subscriber is among the first `count` by any metric.
    pub fn offer(&mut self, count: usize, Subscriber { user, source, .. }: &Subscriber, tally: Tally) -> bool {
        let mut placed = false;
        for (metric, leaders) in Metric::ALL.into_iter().zip(&mut self.0).filter(|(metric, _)| metric.of(tally) > 0) {
            let own = (Reverse(metric.of(tally)), user);
            let is_ahead = |leader: &Leader| (Reverse(metric.of(leader.tally)), &leader.user) < own;
            if leaders.len() < count || leaders.last().is_some_and(|last| !is_ahead(last)) {
                leaders.insert(
                    leaders.partition_point(is_ahead),
                    Leader { user: user.clone(), source: source.clone(), tally },
                );
                leaders.truncate(count);
                placed = true;
            }
        }
        placed
    }

    pub fn records(
        &self,
        cycle: &Cycle,
        role: Role,
        scope: &Scope,
        metric: Metric,
        gateway: &str,
        arrived: Stamp,
    ) -> impl Iterator<Item = TopRecord> {
        self.0[metric as usize].iter().zip(1..).map(move |(Leader { user, source, tally }, place)| TopRecord {
            period_start: cycle.start,
            period_end: cycle.end,
            cycle: role.name().into(),
            metric: metric.name().into(),
            package: scope.package.as_ref().map(Name::text),
            rating_group: scope.group,
            place,
            user: user.text(),
            upload_octets: tally.usage.upload.octets,
            download_octets: tally.usage.download.octets,
            sessions: tally.sessions,
            origin: cycle.opened.origin(
                gateway,
                source.clone(),
                arrived,
                Identity::Top { role: role.to_stored(), metric: metric.name(), scope: scope.to_stored(), place },
            ),
        })
    }
}
