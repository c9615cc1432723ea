//! Whether a record says that its packets went no further.

use crate::element as ie;
use crate::layout::{FieldSlots, Record, Slot};

/// RFC 7270, section 4.12: the top bits of the status are 10 for dropped and 11 for consumed.
const NOT_FORWARDED: u64 = 0x80;
/// A value of `firewallEvent`.
const DENIED: u64 = 3;

#[derive(Clone, Copy, Debug)]
pub struct DropPlan {
    status: Slot,
    event: Slot,
}

impl DropPlan {
    /// `None` if the template cannot say.
    pub fn compile(field_slots: &FieldSlots) -> Option<Self> {
        let status = field_slots.number(&[ie::FORWARDING_STATUS]);
        let event = field_slots.number(&[ie::FIREWALL_EVENT, ie::ASA_FIREWALL_EVENT]);
        (status.is_present() || event.is_present()).then_some(Self { status, event })
    }

    #[inline]
    pub fn is_dropped<'a>(&self, record: &impl Record<'a>) -> bool {
        record.number(self.status) & NOT_FORWARDED != 0 || record.number(self.event) == DENIED
    }
}
