//! Finds rows that claim the same addresses.

use std::hash::BuildHasher;
use std::net::IpAddr;

use foldhash::quality::FixedState;
use ipnet::IpNet;
use types::show_prefix;

use super::ListRow;
use crate::config::text::{LineFault, LineFaults};

/// Every prefix of every row, packed: 12 bytes a row, 12 for an IPv4 prefix and 24 for an IPv6 one.
#[derive(Default)]
pub struct AddressIndex {
    v4: Vec<IndexEntry<4>>,
    v6: Vec<IndexEntry<16>>,
    lines: Vec<u32>,
    /// Of all that a row says, to tell a repeat from a conflict.
    hashes: Vec<u64>,
}

/// Sorts by address, with a prefix before those inside it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct IndexEntry<const N: usize> {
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
        let ListRow { line, user, addresses, rating_groups, package, source } = row;
        let row = self.lines.len() as u32;
        self.lines.push(line);
        self.hashes.push(FixedState::default().hash_one((user, addresses, rating_groups, package, source)));
        for (prefix, &ranged) in addresses.iter().zip(ranged) {
            let length = prefix.prefix_len();
            match prefix.addr() {
                IpAddr::V4(v4) => self.v4.push(IndexEntry { octets: v4.octets(), length, row, ranged }),
                IpAddr::V6(v6) => self.v6.push(IndexEntry { octets: v6.octets(), length, row, ranged }),
            }
        }
    }

    /// Adds an error for each row in conflict with an earlier one.
    pub fn find_conflicts(self, ipv6_prefix_length: u8, errors: &mut LineFaults) -> Repeats {
        let Self { v4, v6, lines, hashes } = self;
        let is_reported = vec![false; lines.len()];
        let mut sweep = Sweep { lines, hashes, is_reported, ipv6_prefix_length, repeats: Vec::new(), errors };
        sweep.run(v4);
        sweep.run(v6);
        sweep.repeats.sort_unstable();
        Repeats(sweep.repeats)
    }
}

struct Sweep<'a> {
    lines: Vec<u32>,
    hashes: Vec<u64>,
    /// By row: already found to be a repeat or in conflict.
    is_reported: Vec<bool>,
    ipv6_prefix_length: u8,
    repeats: Vec<(u32, u32)>,
    errors: &'a mut LineFaults,
}

impl Sweep<'_> {
    fn run<const N: usize>(&mut self, mut entries: Vec<IndexEntry<N>>)
    where
        IpAddr: From<[u8; N]>,
    {
        entries.sort_unstable();
        let mut enclosing: Vec<(IpNet, IndexEntry<N>)> = Vec::new();
        for entry in entries {
            let Ok(prefix) = IpNet::new(entry.octets.into(), entry.length) else { continue };
            while enclosing.pop_if(|(outer, _)| !outer.contains(&prefix)).is_some() {}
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

    fn clash<const N: usize>(&mut self, prefix: IpNet, one: IndexEntry<N>, other: IndexEntry<N>) {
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
        let hint = match prefix {
            _ if one.ranged || other.ranged => "a range may not overlap another row, so shorten or split it",
            IpNet::V6(v6) if v6.prefix_len() == self.ipv6_prefix_length => {
                "IPv6 is metered by prefixes of `subscribers.ipv6_prefix_length`, so give each row its own"
            }
            _ => "an address has one holder, so remove it from one of them",
        };
        let message = format!("{} is on both line {earlier_line} and line {line}; {hint}", show_prefix(prefix));
        self.errors.add(LineFault { line: Some(line), message });
    }
}

impl Repeats {
    pub fn contains(&self, line: u32) -> bool {
        self.0.binary_search_by_key(&line, |&(repeat, _)| repeat).is_ok()
    }

    pub fn warning(&self) -> Option<String> {
        let ((line, earlier), others) = self.0.split_first()?;
        Some(match others.len() {
            0 => format!("line {line} repeats line {earlier} and is ignored"),
            more => format!("line {line} repeats line {earlier} and is ignored; repeated rows after it: {more}"),
        })
    }
}
