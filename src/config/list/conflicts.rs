//! Finds rows that claim the same addresses.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::net::IpAddr;

use foldhash::quality::FixedState;
use ipnet::IpNet;
use types::{MeterSize, Prefix, Space};

use super::{ListRow, RowFaults};
use crate::config::text::LineFault;

/// Every prefix of every row, packed: 12 bytes a row, 12 for an IPv4 prefix and 24 for an IPv6 one.
#[derive(Default)]
pub struct AddressIndex {
    v4: Vec<IndexEntry<4>>,
    v6: Vec<IndexEntry<16>>,
    lines: Vec<u32>,
    /// Of all that a row says, to tell a repeat from a conflict.
    hashes: Vec<u64>,
}

#[derive(Clone, Copy)]
struct IndexEntry<const N: usize> {
    space: Space,
    octets: [u8; N],
    length: u8,
    row: u32,
    ranged: bool,
}

/// The lines that repeat an earlier one, in order, each with that earlier line.
pub struct Repeats(Vec<(u32, u32)>);

impl AddressIndex {
    pub fn rows(&self) -> usize {
        self.lines.len()
    }

    pub fn add(&mut self, row: ListRow<'_>, ranged: &[bool]) {
        let ListRow { line, user, addresses, dhcp_id, rating_groups, package, billing_day, source } = row;
        let row = self.lines.len() as u32;
        self.lines.push(line);
        self.hashes.push(FixedState::default().hash_one((
            user,
            addresses,
            dhcp_id,
            rating_groups,
            package,
            billing_day,
            source,
        )));
        for (prefix, &ranged) in addresses.iter().zip(ranged) {
            let (space, length) = (prefix.space, prefix.length());
            match prefix.net.addr() {
                IpAddr::V4(v4) => self.v4.push(IndexEntry { space, octets: v4.octets(), length, row, ranged }),
                IpAddr::V6(v6) => self.v6.push(IndexEntry { space, octets: v6.octets(), length, row, ranged }),
            }
        }
    }

    /// Adds an error for each row in conflict with an earlier one. Also returns the IPv6 meters that rows share.
    pub fn find_conflicts(
        self,
        meter_size: MeterSize,
        unit: &'static str,
        errors: &mut RowFaults,
    ) -> (Repeats, BTreeSet<Prefix>) {
        let Self { v4, v6, lines, hashes } = self;
        let is_reported = vec![false; lines.len()];
        let mut sweep = Sweep {
            lines,
            hashes,
            is_reported,
            meter_size,
            unit,
            shared_meters: BTreeSet::new(),
            repeats: Vec::new(),
            errors,
        };
        sweep.run(v4);
        sweep.run(v6);
        sweep.repeats.sort_unstable();
        (Repeats(sweep.repeats), sweep.shared_meters)
    }
}

impl<const N: usize> IndexEntry<N> {
    /// By space and address, with a prefix before those inside it.
    fn order(&self) -> (Space, u128, u8, u32) {
        let mut octets = [0; 16];
        octets[16 - N..].copy_from_slice(&self.octets);
        (self.space, u128::from_be_bytes(octets), self.length, self.row)
    }
}

struct Sweep<'a> {
    lines: Vec<u32>,
    hashes: Vec<u64>,
    /// By row: already found to be a repeat or in conflict.
    is_reported: Vec<bool>,
    meter_size: MeterSize,
    unit: &'static str,
    shared_meters: BTreeSet<Prefix>,
    repeats: Vec<(u32, u32)>,
    errors: &'a mut RowFaults,
}

impl Sweep<'_> {
    fn run<const N: usize>(&mut self, mut entries: Vec<IndexEntry<N>>)
    where
        IpAddr: From<[u8; N]>,
    {
        entries.sort_unstable_by_key(IndexEntry::order);
        let mut enclosing: Vec<(Prefix, IndexEntry<N>)> = Vec::new();
        let mut last_meter = None;
        for entry in entries {
            let Ok(net) = IpNet::new(entry.octets.into(), entry.length) else { continue };
            let prefix = Prefix::new(entry.space, net);
            let meter = self.meter_size.enclosing(prefix).unwrap_or(prefix);
            if let Some((last, last_row)) = last_meter.replace((meter, entry.row))
                && last == meter
                && self.hashes[last_row as usize] != self.hashes[entry.row as usize]
            {
                self.shared_meters.insert(meter);
            }
            while enclosing.pop_if(|(outer, _)| !outer.contains(prefix)).is_some() {}
            if let Some(&(_, other)) = enclosing.last().filter(|(outer, _)| *outer == prefix) {
                self.clash(prefix, entry, other);
                continue;
            }
            // Inside a prefix, the longer one wins. Inside a range, that would depend on how the range splits.
            if let Some(&(_, range)) = enclosing.iter().find(|(_, outer)| outer.ranged && outer.row != entry.row) {
                self.clash(prefix, entry, range);
            }
            enclosing.push((prefix, entry));
        }
    }

    fn clash<const N: usize>(&mut self, prefix: Prefix, one: IndexEntry<N>, other: IndexEntry<N>) {
        let earlier = one.row.min(other.row) as usize;
        let later = one.row.max(other.row) as usize;
        if std::mem::replace(&mut self.is_reported[later], true) {
            return;
        }
        let line = self.lines[later];
        let earlier_line = self.lines[earlier];
        if self.hashes[earlier] == self.hashes[later] {
            return self.repeats.push((line, earlier_line));
        }
        let hint = if one.ranged || other.ranged {
            "a range may not overlap another row, so shorten or split it"
        } else {
            "an address has one holder, so remove it from one of them"
        };
        let message = format!("{prefix} is on both {0} {earlier_line} and {0} {line}; {hint}", self.unit);
        self.errors.lines.insert(earlier_line);
        self.errors.add(LineFault { line: Some(line), message });
    }
}

impl Repeats {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, line: u32) -> bool {
        self.0.binary_search_by_key(&line, |&(repeat, _)| repeat).is_ok()
    }

    pub fn warning(&self, unit: &str) -> Option<String> {
        let ((line, earlier), others) = self.0.split_first()?;
        Some(match others.len() {
            0 => format!("{unit} {line} repeats {unit} {earlier} and is ignored"),
            more => format!("{unit} {line} repeats {unit} {earlier} and is ignored; repeated rows after it: {more}"),
        })
    }
}
