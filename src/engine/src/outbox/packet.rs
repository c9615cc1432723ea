//! A record as Accounting-Request attributes. Only this file knows "input" and "output".

use radius::{Attributes, HEADER, Vocabulary, rfc2865, rfc2866, rfc2869};
use types::{Traffic, Usage};

use super::{Body, Dialect, Kind, NasIdentity, Record, Report};

const MAX_BYTES: usize = 4095;

/// The most bytes and attributes passed on from a NAS or an Access-Accept. With the longest names and all of a
/// session's addresses, a packet still has room for rating groups.
pub const MAX_PASSED_ON_BYTES: usize = 1400;
pub const MAX_PASSED_ON_COUNT: usize = 64;

/// Which of a record's packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Main,
    /// As many of the unsent rating groups as fit.
    Groups,
    /// An ordinary Interim with a Stop's counters: a probe for a server that may be refusing rating groups.
    Plain,
}

pub struct Built {
    pub attributes: Attributes,
    pub groups: usize,
}

pub fn build(
    record: &Record,
    part: Part,
    delay: u32,
    max_attributes: usize,
    vocabulary: &Vocabulary,
    dialect: &Dialect,
) -> Built {
    let mut attributes = Attributes::with_capacity(256);
    let status = match (&record.body, record.kind(), part) {
        (Body::Barrier(barrier), ..) if barrier.on => rfc2866::ACCOUNTING_ON,
        (_, None, _) => rfc2866::ACCOUNTING_OFF,
        (_, Some(Kind::Start), _) => rfc2866::START,
        (_, Some(Kind::Stop { .. }), Part::Main) => rfc2866::STOP,
        _ => rfc2866::INTERIM_UPDATE,
    };
    attributes.add(rfc2866::ACCT_STATUS_TYPE, status);
    let digits = record.report().map(|report| report.id.digits());
    let id = digits.as_ref().map_or(&b"0"[..], |digits| digits);
    attributes.add_octets(rfc2866::ACCT_SESSION_ID, id).expect("a session id is short");
    record.identity.write(&mut attributes);
    attributes.add(rfc2869::EVENT_TIMESTAMP, record.stamp.0);
    attributes.add(rfc2866::ACCT_DELAY_TIME, delay);
    let Some(report) = record.report() else {
        return Built { attributes: dialect.translate(attributes, record), groups: 0 };
    };

    identity(report, &mut attributes);
    if report.kind != Kind::Start {
        counters(report, &record.identity, &mut attributes);
    }
    match (report.kind, part) {
        (Kind::Start, _) => {}
        (Kind::Stop { reason, cause, .. }, Part::Main) => {
            attributes.add(rfc2866::ACCT_TERMINATE_CAUSE, cause);
            attributes.add_vendor([(vocabulary.terminate_cause, reason as u64)]);
        }
        _ => attributes.add_vendor([(vocabulary.acct_type, (part == Part::Groups).into())]),
    }
    let mut attributes = dialect.translate(attributes, record);
    let groups = match part {
        Part::Groups => rating_groups(report, &record.identity, max_attributes, vocabulary, &mut attributes),
        Part::Main | Part::Plain => 0,
    };
    Built { attributes, groups }
}

impl NasIdentity {
    pub fn write(&self, attributes: &mut Attributes) {
        attributes.add(rfc2865::NAS_IP_ADDRESS, self.ip);
        attributes.add_name(rfc2865::NAS_IDENTIFIER, &self.id);
    }

    fn input_and_output(&self, usage: Usage) -> (Traffic, Traffic) {
        if self.swap_dir { (usage.upload, usage.download) } else { (usage.download, usage.upload) }
    }
}

fn identity(report: &Report, attributes: &mut Attributes) {
    attributes.add_name(rfc2865::USER_NAME, &report.user);
    attributes.add_addresses(&report.addresses);
    if !report.passed_on.contains(rfc2866::ACCT_AUTHENTIC) {
        let authentic = if report.authorized { rfc2866::AUTHENTIC_RADIUS } else { rfc2866::AUTHENTIC_LOCAL };
        attributes.add(rfc2866::ACCT_AUTHENTIC, authentic);
    }
    attributes.extend(&report.passed_on);
}

/// Packet counts have no high word, and wrap.
fn counters(report: &Report, nas: &NasIdentity, attributes: &mut Attributes) {
    let (input, output) = nas.input_and_output(report.usage);
    attributes.add(rfc2866::ACCT_SESSION_TIME, report.session_time);
    attributes.add(rfc2866::ACCT_INPUT_OCTETS, input.octets as u32);
    attributes.add(rfc2866::ACCT_OUTPUT_OCTETS, output.octets as u32);
    attributes.add(rfc2869::ACCT_INPUT_GIGAWORDS, (input.octets >> 32) as u32);
    attributes.add(rfc2869::ACCT_OUTPUT_GIGAWORDS, (output.octets >> 32) as u32);
    attributes.add(rfc2866::ACCT_INPUT_PACKETS, input.packets as u32);
    attributes.add(rfc2866::ACCT_OUTPUT_PACKETS, output.packets as u32);
}

/// Adds groups while they fit by bytes and by count, and at least one. Returns how many.
fn rating_groups(
    report: &Report,
    nas: &NasIdentity,
    max_attributes: usize,
    vocabulary: &Vocabulary,
    attributes: &mut Attributes,
) -> usize {
    let [number, input_octets, output_octets, input_packets, output_packets] = vocabulary.rating_group;
    let by_count = max_attributes.saturating_sub(attributes.count()) / vocabulary.rating_group.len();
    let mut added = 0;
    for (group, usage) in report.groups.iter().take(by_count.max(1)) {
        let (before, (input, output)) = (attributes.wire().len(), nas.input_and_output(usage));
        attributes.add_vendor([
            (number, group.0.into()),
            (input_octets, input.octets),
            (output_octets, output.octets),
            (input_packets, input.packets),
            (output_packets, output.packets),
        ]);
        added += 1;
        let length = attributes.wire().len();
        if HEADER + length + (length - before) > MAX_BYTES {
            break;
        }
    }
    added
}
