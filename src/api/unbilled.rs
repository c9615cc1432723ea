//! The addresses with the most unbilled traffic, for each reason.

use std::collections::BTreeMap;

use engine::UnbilledView;
use engine::query::Query;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{Octets, Stamp, Unbilled};

use super::{ClusterRequest, Control, Failure};

const MAX_ADDRESSES: usize = 100;

pub type UnbilledSummary = BTreeMap<Unbilled, OfReason>;

#[derive(Default, Serialize, Deserialize)]
pub struct OfReason {
    /// What the books have, of all time.
    pub booked: Octets,
    /// These two are of all addresses that are known to have some in the time.
    pub octets: Octets,
    pub addresses: usize,
    pub largest: Vec<UnbilledView>,
}

pub async fn summary(control: &Control, from: Option<Stamp>, to: Option<Stamp>) -> Result<UnbilledSummary, Failure> {
    let mut summary = UnbilledSummary::new();
    if control.all_clusters || control.is_standby() {
        for (_, answer) in control.ask_clusters::<UnbilledSummary>(ClusterRequest::Unbilled { from, to }).await? {
            for (reason, more) in answer {
                summary.entry(reason).or_default().add(more);
            }
        }
    } else {
        for (reason, booked) in control.query(Query::Status).await?.books.unbilled {
            summary.entry(reason).or_default().booked = booked;
        }
        let [from, to] = [from, to].map(|stamp| stamp.map(Timestamp::from));
        let mut next = Some(None);
        while let Some(after) = next {
            let (page, last) = control.query(|reply| Query::ListUnbilled { from, to, after, reply }).await?;
            for own in page {
                let sum = summary.entry(own.reason).or_default();
                sum.add(OfReason { booked: Octets(0), octets: own.octets, addresses: 1, largest: vec![own] });
            }
            next = last.map(Some);
        }
    }
    summary.retain(|_, own| own.booked.0 > 0 || own.addresses > 0);
    Ok(summary)
}

impl OfReason {
    fn add(&mut self, more: Self) {
        self.booked += more.booked;
        self.octets += more.octets;
        self.addresses += more.addresses;
        for address in more.largest {
            let place = self.largest.partition_point(|own| own.octets >= address.octets);
            self.largest.insert(place, address);
            self.largest.truncate(MAX_ADDRESSES);
        }
    }
}
