//! Usage from a NAS's own cumulative counters: telling growth from a repeat, a wrap and a reboot.

use std::cmp::Ordering;

use radius::{Attribute, rfc2866, rfc2869};
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{Groups, StopReason, Time, Traffic, Unbilled, Usage};

use super::Engine;
use super::binding::State;
use super::nas::{Ended, NasRecord};
use super::table::Slot;

const WRAP: u64 = 1 << 32;

/// A NAS's counters as it sent them, and the times that say which of two readings is the newer.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct NasReading {
    usage: Usage,
    has_gigawords: bool,
    stamp: Option<u32>,
    session_time: Option<u32>,
    at: Time,
}

#[derive(Debug, PartialEq, Eq)]
enum Step {
    Older,
    Grew(Usage),
    /// Newer and lower: the counters have begun anew.
    Rebooted,
}

impl NasReading {
    /// `None` if the record has no counters. For a NAS, input is upload (RFC 2866 5.3).
    fn of(record: &NasRecord<'_>) -> Option<Self> {
        let attributes = record.attributes;
        let number = |attribute: Attribute<u32>| u64::from(attributes.get(attribute).unwrap_or(0));
        let traffic = |octets, gigawords, packets| Traffic {
            octets: number(gigawords) * WRAP + number(octets),
            packets: number(packets),
        };
        (attributes.contains(rfc2866::ACCT_INPUT_OCTETS) || attributes.contains(rfc2866::ACCT_OUTPUT_OCTETS)).then(
            || Self {
                usage: Usage {
                    upload: traffic(
                        rfc2866::ACCT_INPUT_OCTETS,
                        rfc2869::ACCT_INPUT_GIGAWORDS,
                        rfc2866::ACCT_INPUT_PACKETS,
                    ),
                    download: traffic(
                        rfc2866::ACCT_OUTPUT_OCTETS,
                        rfc2869::ACCT_OUTPUT_GIGAWORDS,
                        rfc2866::ACCT_OUTPUT_PACKETS,
                    ),
                },
                has_gigawords: attributes.contains(rfc2869::ACCT_INPUT_GIGAWORDS)
                    || attributes.contains(rfc2869::ACCT_OUTPUT_GIGAWORDS),
                stamp: attributes.get(rfc2869::EVENT_TIMESTAMP),
                session_time: attributes.get(rfc2866::ACCT_SESSION_TIME),
                at: record.at,
            },
        )
    }

    pub(super) fn is_repeated_by(&self, record: &NasRecord<'_>) -> bool {
        let content = |reading: &Self| (reading.usage, reading.stamp, reading.session_time);
        !self.usage.is_zero() && Self::of(record).is_some_and(|reading| content(&reading) == content(self))
    }

    /// By the NAS's own clocks where it gives them, and otherwise by arrival.
    fn order(&self, last: &Self) -> Ordering {
        let by = |clock: fn(&Self) -> Option<u32>| clock(self).zip(clock(last)).map(|(own, last)| own.cmp(&last));
        match (by(|reading| reading.stamp), by(|reading| reading.session_time)) {
            (None, None) => self.at.cmp(&last.at),
            (stamp, session_time) => stamp.unwrap_or(Ordering::Equal).then(session_time.unwrap_or(Ordering::Equal)),
        }
    }

    fn step_from(&self, last: &Self) -> Step {
        let growth = |new: Traffic, old: Traffic| {
            let packets = new.packets.wrapping_sub(old.packets) % WRAP;
            let packets_grew = (1..WRAP / 2).contains(&packets);
            // Without Gigawords, a counter that falls while its packets grow has wrapped. So has one that falls by
            // more than half its range, if there are no packets to go by.
            let wrapped = (new.octets + WRAP).checked_sub(old.octets).filter(|octets| {
                let no_high_word = !self.has_gigawords && !last.has_gigawords;
                no_high_word && if new.packets == 0 && old.packets == 0 { *octets < WRAP / 2 } else { packets_grew }
            });
            let octets = new.octets.checked_sub(old.octets).or(wrapped)?;
            Some(Traffic { octets, packets: if packets < WRAP / 2 || old.packets == 0 { packets } else { 0 } })
        };
        let session_time_fell = self.session_time.zip(last.session_time).is_some_and(|(own, last)| own < last);
        let fell = self.usage.has_fewer_octets_than(last.usage);
        let both = growth(self.usage.upload, last.usage.upload).zip(growth(self.usage.download, last.usage.download));
        match (self.order(last), both.filter(|_| !(fell && session_time_fell))) {
            (Ordering::Less, _) | (Ordering::Equal, None) => Step::Older,
            (Ordering::Equal, _) if fell => Step::Older,
            (_, Some((upload, download))) => Step::Grew(Usage { upload, download }),
            (Ordering::Greater, None) => Step::Rebooted,
        }
    }
}

impl Engine {
    /// What a session that is new here has been billed already: nothing if it `began` while we were listening.
    /// Otherwise its counters may have reached billing by another way, and only set the baseline.
    pub(super) fn first_reading(
        &self,
        record: &NasRecord<'_>,
        earlier: Option<NasReading>,
        began: Option<Time>,
    ) -> NasReading {
        let from_zero =
            record.status == rfc2866::START || began.is_some_and(|began| began >= self.head.forgotten_sessions);
        earlier.or_else(|| NasReading::of(record).filter(|_| !from_zero)).unwrap_or_default()
    }

    /// Bills the growth of the binding's NAS counters, if those are its usage. Returns false for an older record.
    pub(super) fn take_nas_counters(&mut self, slot: Slot, record: &NasRecord<'_>) -> bool {
        let last = self.table[slot].nas_session().and_then(|nas| nas.reading);
        let Some((last, reading)) = last.zip(NasReading::of(record)).filter(|_| record.status != rfc2866::START) else {
            return true;
        };
        let usage = match reading.step_from(&last) {
            Step::Older => return false,
            Step::Grew(growth) => growth,
            // Some NASes send zeros in a Stop.
            Step::Rebooted if record.status == rfc2866::STOP && reading.usage.is_zero() => return true,
            Step::Rebooted => {
                warn!(
                    "the counters of {} fell at the source {}: it has rebooted",
                    self.table[slot].user,
                    self.sources.name(record.source)
                );
                if self.table[slot].has_session() {
                    self.roll_over(slot, StopReason::SourceReboot);
                }
                reading.usage
            }
        };
        self.table
            .change(slot, |binding| binding.details_mut().nas.iter_mut().for_each(|nas| nas.reading = Some(reading)));
        self.credit_nas_usage(Some(slot), usage, record);
        true
    }

    /// A record of a session that is over. Its counters may still hold usage beyond `last`.
    pub(super) fn take_late_record(
        &mut self,
        record: &NasRecord<'_>,
        ended: Option<Ended>,
        mut last: Option<NasReading>,
    ) {
        if let Some((before, reading)) = last.zip(NasReading::of(record))
            && let Step::Grew(usage) = reading.step_from(&before)
        {
            let user = ended.as_ref().map(|ended| &ended.user).or(record.user.as_ref());
            let closing = ended.as_ref().and_then(|ended| self.table.by_session(ended.session?));
            let came_back = || {
                let mut holders = record.addresses.prefixes().filter_map(|prefix| self.table.holder_of(prefix));
                holders.find(|slot| user.is_some_and(|user| self.table[*slot].is_user(user)))
            };
            self.credit_nas_usage(
                closing.filter(|slot| self.table[*slot].state == State::Closing).or_else(came_back),
                usage,
                record,
            );
            last = Some(reading);
        }
        let is_stop = record.status == rfc2866::STOP;
        let unheard = || Ended {
            at: record.at,
            user: record.user.clone().unwrap_or_else(|| record.id.clone()),
            addresses: record.addresses.clone(),
            session: None,
            may_return: true,
            own_start: record.own_start(),
            reading: None,
        };
        let key = (record.source, record.id.clone());
        if record.status != rfc2866::START {
            let ended = ended.unwrap_or_else(unheard);
            self.memory.ended.put(
                key,
                Ended { may_return: ended.may_return && !is_stop, reading: last.or(ended.reading), ..ended },
                self.now.time,
            );
        }
    }

    fn credit_nas_usage(&mut self, slot: Option<Slot>, usage: Usage, record: &NasRecord<'_>) {
        let Some((rules, address)) =
            self.sources.settings(record.source).zip(record.addresses.prefixes().find(|net| self.is_metered(*net)))
        else {
            return;
        };
        match (rules.rules.bill && rules.rules.bills(address.addr()), rules.rules.is_plausible(usage, None), slot) {
            _ if usage.is_zero() => {}
            (false, ..) => self.leave_unbilled(Unbilled::Filtered, usage),
            (_, false, _) => self.leave_unbilled(Unbilled::Implausible, usage),
            (_, _, None) => self.leave_unbilled(Unbilled::Late, usage),
            (_, _, Some(slot)) => {
                self.meters.lock().note(
                    self.settings.meter_size.unit(address.addr()),
                    usage,
                    record.source,
                    self.now.time,
                );
                self.credit(slot, usage, &Groups::default());
            }
        }
    }
}
