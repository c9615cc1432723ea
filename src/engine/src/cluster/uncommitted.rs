//! The datagrams that this node has received and that no commit holds.
//!
//! Each commit lists the fingerprints of its datagrams. Every node keeps what it receives until such a digest names it,
//! so whatever it has left when it becomes active is exactly what is missing from the state.

use std::collections::BTreeMap;
use std::mem;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use types::Time;

/// Who held an address is remembered for an hour, and a flow is some minutes old when it arrives.
const MAX_AGE: Duration = Duration::from_secs(1800);
/// A committed datagram is recognised for one to two of these times, among one to two of these many.
const GENERATION_TIME: Duration = Duration::from_secs(120);
const GENERATION_SIZE: usize = 3_000_000;
/// What a datagram costs beside its bytes.
const OVERHEAD: usize = 160;
/// An exporter is taken to send this node other bytes once so many of its datagrams, and no other, were passed over
/// by commits of datagrams that came so much later, and half as many were committed that this node never had.
const PASSED_OVER_COUNT: u32 = 8;
const PASSED_OVER_TIME: Duration = Duration::from_secs(5);
/// This node is taken not to get the flows once it has received none of so many committed datagrams.
const MISSED_IN_A_ROW: usize = 64;
const MAX_EXPORTERS: usize = 16_384;

/// It is the same on every node and in every release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub u64);

/// The datagrams that one commit holds.
#[derive(Clone, Debug, Default)]
pub struct Digest {
    /// When the last of them reached the node that made it. It may be read much later.
    pub received: Time,
    pub named: Vec<Fingerprint>,
}

#[derive(Debug)]
pub struct Datagram {
    pub fingerprint: Fingerprint,
    pub from: SocketAddr,
    pub arrived: Time,
    pub bytes: Box<[u8]>,
}

#[derive(Debug, Default)]
pub struct UncommittedDatagrams {
    max_bytes: usize,
    bytes: usize,
    /// By number, in the order of arrival.
    kept: BTreeMap<u64, Datagram>,
    numbers: HashMap<Fingerprint, u64>,
    next: u64,
    /// Those from this number on have not been given to the engine.
    unapplied: u64,
    /// The fingerprints that were committed since `generation_began`, and before.
    committed: [HashSet<Fingerprint>; 2],
    generation_began: Time,
    /// When the last digest was read, and up to when its node had received.
    last_digest: Time,
    reached: Time,
    /// How many fingerprints have named no datagram.
    unmatched: u64,
    /// Nothing that arrives before this is known not to be committed.
    blind_until: Time,
    exporters: HashMap<IpAddr, Exporter>,
    missed_in_a_row: usize,
    /// Datagrams that met a bound before the engine or a commit had them.
    pub dropped: u64,
}

#[derive(Clone, Copy, Debug)]
enum Exporter {
    Unconfirmed {
        datagrams: u32,
        /// When the datagram came that made them enough to judge by.
        enough_at: Time,
        unmatched_before: u64,
    },
    /// A digest has named one of its datagrams.
    Confirmed,
}

impl Fingerprint {
    /// A device may send to each node from another port. No setting counts, because nodes are reloaded one by one.
    pub fn of(sender: IpAddr, bytes: &[u8]) -> Self {
        use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
        let sender = match sender {
            IpAddr::V4(sender) => sender.to_ipv6_mapped(),
            IpAddr::V6(sender) => sender,
        };
        Self(xxh3_64_with_seed(bytes, xxh3_64(&sender.octets())))
    }
}

impl UncommittedDatagrams {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, ..Self::default() }
    }

    /// Returns false for a datagram that it has already, or that a commit holds.
    pub fn keep(&mut self, fingerprint: Fingerprint, from: SocketAddr, bytes: &[u8], now: Time) -> bool {
        if self.committed.iter().any(|committed| committed.contains(&fingerprint)) {
            self.note_match(from.ip());
            return false;
        }
        if self.numbers.contains_key(&fingerprint) {
            return false;
        }
        let new = Exporter::Unconfirmed { datagrams: 0, enough_at: now, unmatched_before: self.unmatched };
        if self.exporters.len() < MAX_EXPORTERS
            && let Exporter::Unconfirmed { datagrams, enough_at, .. } = self.exporters.entry(from.ip()).or_insert(new)
            && *datagrams < PASSED_OVER_COUNT
        {
            *datagrams += 1;
            *enough_at = now;
        }
        self.numbers.insert(fingerprint, self.next);
        self.kept.insert(self.next, Datagram { fingerprint, from, arrived: now, bytes: bytes.into() });
        self.next += 1;
        self.bytes += bytes.len() + OVERHEAD;
        self.trim(now);
        true
    }

    /// Takes a commit's digest, and returns the datagrams that it names.
    pub fn confirm(&mut self, Digest { received, named: digest }: &Digest, now: Time) -> Vec<Datagram> {
        if now >= self.generation_began + GENERATION_TIME || self.committed[0].len() >= GENERATION_SIZE {
            self.committed[1] = mem::take(&mut self.committed[0]);
            self.generation_began = now;
        }
        self.committed[0].extend(digest);
        self.last_digest = now;
        self.missed_in_a_row += digest.len();
        let named: Vec<Datagram> = digest
            .iter()
            .filter_map(|own| self.numbers.get(own).copied().and_then(|number| self.remove(number)))
            .collect();
        self.reached = now.min(*received);
        self.unmatched += (digest.len() - named.len()) as u64;
        for datagram in &named {
            self.note_match(datagram.from.ip());
        }
        named
    }

    /// Digests are gone that this node never read, so it cannot tell what is committed of what it has so far, or of
    /// what its sockets still hold.
    pub fn lose_track(&mut self, now: Time) {
        self.blind_until = now + Duration::from_secs(2);
    }

    /// The digests so far were from before this node listened.
    pub fn begin_listening(&mut self) {
        self.missed_in_a_row = 0;
    }

    /// This node becomes active, with every digest read. All that it keeps is then for the engine.
    pub fn become_active(&mut self, now: Time) {
        self.trim(now);
        let mismatched: HashSet<IpAddr> = self.mismatched_exporters().collect();
        let is_doubtful = |own: &Datagram| {
            own.arrived < self.blind_until || own.arrived <= self.last_digest && mismatched.contains(&own.from.ip())
        };
        let doubtful: Vec<u64> =
            self.kept.iter().filter(|(_, own)| is_doubtful(own)).map(|(number, _)| *number).collect();
        self.dropped += doubtful.len() as u64;
        for number in doubtful {
            self.remove(number);
        }
        self.unapplied = 0;
    }

    /// Gives `each` up to `most` of the datagrams that the engine has not had. Returns whether there are none left.
    pub fn apply(&mut self, most: usize, mut each: impl FnMut(&Datagram)) -> bool {
        let mut rest = self.kept.range(self.unapplied..);
        for (_, datagram) in rest.by_ref().take(most) {
            each(datagram);
        }
        self.unapplied = rest.next().map_or(self.next, |(number, _)| *number);
        self.unapplied == self.next
    }

    /// The engine has had all that is kept so far.
    pub fn note_applied(&mut self) {
        self.unapplied = self.next;
    }

    /// The exporters whose datagrams no commit ever names: they send this node other bytes than the active one.
    pub fn mismatched_exporters(&self) -> impl Iterator<Item = IpAddr> {
        let is_mismatched = |own: &Exporter| match *own {
            Exporter::Unconfirmed { datagrams, enough_at, unmatched_before } => {
                let is_passed_over = datagrams == PASSED_OVER_COUNT && enough_at + PASSED_OVER_TIME <= self.reached;
                is_passed_over && self.unmatched >= unmatched_before + u64::from(datagrams / 2)
            }
            Exporter::Confirmed => false,
        };
        self.exporters.iter().filter(move |(_, exporter)| is_mismatched(exporter)).map(|(address, _)| *address)
    }

    pub fn misses_flows(&self) -> bool {
        self.missed_in_a_row >= MISSED_IN_A_ROW
    }

    /// The datagrams, and their bytes.
    pub fn size(&self) -> (usize, usize) {
        (self.kept.len(), self.bytes)
    }

    fn note_match(&mut self, exporter: IpAddr) {
        self.missed_in_a_row = 0;
        if self.exporters.len() < MAX_EXPORTERS || self.exporters.contains_key(&exporter) {
            self.exporters.insert(exporter, Exporter::Confirmed);
        }
    }

    fn trim(&mut self, now: Time) {
        while let Some((&number, _)) =
            self.kept.first_key_value().filter(|(_, own)| self.bytes > self.max_bytes || own.arrived + MAX_AGE < now)
        {
            self.dropped += u64::from(number >= self.unapplied);
            self.remove(number);
        }
    }

    fn remove(&mut self, number: u64) -> Option<Datagram> {
        let datagram = self.kept.remove(&number)?;
        self.numbers.remove(&datagram.fingerprint);
        self.bytes -= datagram.bytes.len() + OVERHEAD;
        Some(datagram)
    }
}
