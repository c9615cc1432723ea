//! A look over a whole set before it is read, for what its records show about the exporter.

use super::FlowPlan;
use crate::boot::later;
use crate::layout::{Layout, Record, Visit};
use crate::settings::Direction;

#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// Fields 23 and 24 count the replies.
    pub has_replies: bool,
    /// Records whose only octets are in field 23.
    pub only_post_octets: u32,
    /// The uptime at which the last flow ended, if the records do not say when the exporter started.
    pub last_end: Option<u32>,
}

struct Scan<'p>(&'p FlowPlan, Evidence);

impl FlowPlan {
    /// Most templates have nothing to show, and are not looked at.
    pub fn scan(&self, layout: &Layout, set: &[u8], needs_uptime: bool) -> Evidence {
        let mut scan = Scan(self, Evidence::default());
        if self.counters.may_have_replies() || needs_uptime && self.times.ends_in_uptime() {
            layout.walk(set, &mut scan);
        }
        scan.1
    }
}

impl<'a> Visit<'a> for Scan<'_> {
    fn visit(&mut self, record: &impl Record<'a>) {
        let Self(plan, evidence) = self;
        if let Some(end) = plan.times.unanchored_end(record) {
            evidence.last_end = Some(evidence.last_end.map_or(end, |last| later(last, end)));
        }
        let forward = plan.counters.forward(record);
        let post = plan.counters.post(record);
        let has_only_post = forward.octets == 0 && post.octets > 0;
        evidence.only_post_octets += u32::from(has_only_post);
        // Some devices count an egress flow in the post fields alone.
        let is_egress_count = has_only_post && plan.direction(record) == Some(Direction::Egress);
        evidence.has_replies |= !is_egress_count && !forward.may_become(post);
    }
}
