//! A look over a whole set before it is read, for what its records show about the exporter.

use super::FlowPlan;
use crate::boot::later;
use crate::layout::{Layout, Record, Visit};
use crate::settings::Direction;

/// Replies may happen to equal the requests, so a record that rules out the same packets outweighs many equal ones.
pub const WEIGHT_OF_REPLIES: i32 = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// Above zero, fields 23 and 24 seem to count the replies, and below it the same packets.
    pub replies: i32,
    /// Records whose field 23 has other octets than the forward counter.
    pub other_post_octets: u32,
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
        if post.octets == 0 {
            return;
        }
        evidence.other_post_octets += u32::from(post.octets != forward.octets);
        // Some devices count an egress flow in the post fields alone, and an echo's reply is as long as its request.
        let is_egress_count = forward.octets == 0 && plan.direction(record) == Some(Direction::Egress);
        let is_icmp = matches!(record.number(plan.protocol), 1 | 58);
        if !is_egress_count && !forward.may_become(post) {
            evidence.replies += WEIGHT_OF_REPLIES;
        } else if post == forward && !is_icmp {
            evidence.replies -= 1;
        }
    }
}
