//! A subscriber's share of each open cycle, and their open statements.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use format::record_key::Identity;
use format::{Storable, pipeline as stored, storable_struct};
use types::{Name, Stamp, Usage};

use super::cycles::{Cycle, CycleId, Cycles};
use super::growth::{Change, Counted, Group};
use super::kv_store::Item;
use super::statements::OpenStatement;
use super::{KvStore, KvTable, ReportError, Scope, TotalRecord, UsageRecord};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub usage: Usage,
    pub sessions: u64,
}

/// One row holds all cycles, so that a reading costs one write however many there are.
#[derive(Debug)]
pub struct Subscriber {
    pub user: Name,
    /// That of the latest reading.
    pub source: Option<String>,
    shares: Vec<Share>,
    pub(super) statements: Vec<OpenStatement>,
}

#[derive(Debug)]
struct Share {
    cycle: CycleId,
    package: Option<Name>,
    sessions: u64,
    groups: BTreeMap<Group, Tally>,
}

storable_struct!(Tally => stored::Tally { usage, sessions });
storable_struct!(Share => stored::Share { cycle, package, sessions, groups });

/// Visits the subscribers whose names, as text, are `first` or later, for as long as `visit` wants more.
///
/// Those that are UTF-8 come in order, and then the others do.
pub fn each_from(kv: &dyn KvStore, first: &str, mut visit: impl FnMut(Subscriber) -> bool) -> Result<(), ReportError> {
    for table in [KvTable::Subscribers, KvTable::EscapedNames] {
        let own = kv.read(table, first.as_bytes())?.map(|data| (first.into(), data));
        let mut items: Vec<Item> = own.into_iter().chain(kv.step(table, first.as_bytes())?).collect();
        'table: while let Some((last, _)) = items.last() {
            for item @ (key, data) in &items {
                let subscriber = match table {
                    KvTable::EscapedNames => Subscriber::load(&format::Name::from(data.as_slice()).try_into()?, kv)?,
                    _ if str::from_utf8(key).is_err() => continue,
                    _ => Subscriber::unpack(item)?,
                };
                if !visit(subscriber) {
                    break 'table;
                }
            }
            items = kv.step(table, last)?;
        }
    }
    Ok(())
}

/// Visits one subscriber, or all in the order of their names.
pub fn each<E: From<ReportError>>(
    kv: &dyn KvStore,
    user: Option<&Name>,
    mut visit: impl FnMut(Subscriber) -> Result<(), E>,
) -> Result<(), E> {
    if let Some(user) = user {
        return visit(Subscriber::load(user, kv)?);
    }
    let mut items = kv.step(KvTable::Subscribers, &[])?;
    while let Some((last, _)) = items.last() {
        for item in &items {
            visit(Subscriber::unpack(item)?)?;
        }
        items = kv.step(KvTable::Subscribers, last)?;
    }
    Ok(())
}

impl Subscriber {
    pub fn unpack((key, data): &Item) -> Result<Self, ReportError> {
        Self::decode(format::Name::from(key.as_slice()).try_into()?, data)
    }

    /// `has_ended` counts the session even if it has had no traffic.
    pub(super) fn add_to_cycles(
        &mut self,
        change: &Change,
        has_ended: bool,
        package: &Option<Name>,
        counted: &mut Counted,
        cycles: &Cycles,
    ) {
        let is_billed = !(change.growth.0.usage.is_zero() && change.withdrawn.0.usage.is_zero());
        let Some(newest) = cycles.taking(change.until).max().filter(|_| is_billed || has_ended) else { return };
        for cycle in cycles.taking(change.until) {
            self.share(cycle, package).add(change, counted);
        }
        counted.session = counted.session.max(newest);
        for (group, _) in change.growth.groups() {
            let own = counted.groups.entry(group).or_default();
            *own = newest.max(*own);
        }
    }

    /// Sheds the shares of cycles that are done with. Returns whether anything is left.
    pub(super) fn keep_needed(&mut self, cycles: &Cycles) -> bool {
        self.shares.retain(|share| cycles.needs(share.cycle));
        !(self.shares.is_empty() && self.statements.is_empty())
    }

    pub fn usage(&self, cycle: &Cycle, gateway: &str, arrived: Stamp) -> impl Iterator<Item = UsageRecord> {
        let parts = self.shares_of(cycle).flat_map(|share| share.groups.iter().map(move |part| (share, part)));
        let parts = parts.filter(|(_, (_, tally))| !tally.usage.is_zero());
        parts.map(move |(share, (group, Tally { usage, sessions }))| UsageRecord {
            period_start: cycle.start,
            period_end: cycle.end,
            user: self.user.text(),
            package: share.package.as_ref().map(Name::text),
            rating_group: *group,
            upload_octets: usage.upload.octets,
            download_octets: usage.download.octets,
            upload_packets: usage.upload.packets,
            download_packets: usage.download.packets,
            sessions: *sessions,
            origin: cycle.opened.origin(
                gateway,
                self.source.clone(),
                arrived,
                Identity::Usage {
                    user: self.user.to_stored(),
                    package: share.package.to_stored(),
                    group: group.to_stored(),
                },
            ),
        })
    }

    pub fn totals(&self, cycle: &Cycle, gateway: &str, arrived: Stamp) -> impl Iterator<Item = TotalRecord> {
        self.shares_of(cycle).map(move |share| {
            let Tally { usage, sessions } = share.total();
            TotalRecord {
                period_start: cycle.start,
                period_end: cycle.end,
                user: self.user.text(),
                package: share.package.as_ref().map(Name::text),
                upload_octets: usage.upload.octets,
                download_octets: usage.download.octets,
                upload_packets: usage.upload.packets,
                download_packets: usage.download.packets,
                sessions,
                origin: cycle.opened.origin(
                    gateway,
                    self.source.clone(),
                    arrived,
                    Identity::Totals { user: self.user.to_stored(), package: share.package.to_stored() },
                ),
            }
        })
    }

    /// The figures with which the subscriber enters each ranking.
    pub fn standings(&self, cycle: &Cycle, by_package: bool) -> BTreeMap<Scope, Tally> {
        let mut standings: BTreeMap<Scope, Tally> = BTreeMap::new();
        for share in self.shares_of(cycle) {
            let groups =
                share.groups.iter().filter(|(group, _)| group.is_some()).map(|(group, tally)| (*group, *tally));
            for (group, tally) in groups.chain([(None, share.total())]) {
                *standings.entry(Scope { package: None, group }).or_default() += tally;
                if by_package && share.package.is_some() {
                    standings.insert(Scope { package: share.package.clone(), group }, tally);
                }
            }
        }
        standings
    }

    pub(super) fn load(user: &Name, kv: &dyn KvStore) -> Result<Self, ReportError> {
        match kv.read(KvTable::Subscribers, user.bytes())? {
            Some(data) => Self::decode(user.clone(), &data),
            None => Ok(Self { user: user.clone(), source: None, shares: Vec::new(), statements: Vec::new() }),
        }
    }

    pub(super) fn save(&self, kv: &dyn KvStore) -> Result<(), ReportError> {
        if let Some(text) = self.escaped_name() {
            kv.write(KvTable::EscapedNames, text.as_bytes(), self.user.bytes())?;
        }
        let stored = stored::Subscriber { source: self.source.clone(), shares: self.shares.to_stored() };
        kv.write(KvTable::Subscribers, self.user.bytes(), &format::encode(&(stored, self.statements.to_stored())))
    }

    pub(super) fn remove(&self, kv: &dyn KvStore) -> Result<(), ReportError> {
        if let Some(text) = self.escaped_name() {
            kv.remove(KvTable::EscapedNames, text.as_bytes())?;
        }
        kv.remove(KvTable::Subscribers, self.user.bytes())
    }

    fn escaped_name(&self) -> Option<String> {
        str::from_utf8(self.user.bytes()).is_err().then(|| self.user.text())
    }

    fn decode(user: Name, data: &[u8]) -> Result<Self, ReportError> {
        let (stored::Subscriber { source, shares }, statements) = format::decode_extended(data)?;
        let statements = Storable::from_stored(statements.unwrap_or_default())?;
        Ok(Self { user, source, shares: Storable::from_stored(shares)?, statements })
    }

    fn shares_of(&self, cycle: &Cycle) -> impl Iterator<Item = &Share> {
        self.shares.iter().filter(|share| share.cycle == cycle.id)
    }

    fn share(&mut self, cycle: CycleId, package: &Option<Name>) -> &mut Share {
        let index = self.shares.iter().position(|share| share.cycle == cycle && share.package == *package);
        let index = index.unwrap_or_else(|| {
            self.shares.push(Share { cycle, package: package.clone(), sessions: 0, groups: BTreeMap::new() });
            self.shares.len() - 1
        });
        &mut self.shares[index]
    }
}

impl Share {
    fn add(&mut self, change: &Change, counted: &Counted) {
        self.sessions += u64::from(counted.session < self.cycle);
        for (group, usage) in change.growth.groups() {
            let is_new = counted.groups.get(&group).is_none_or(|counted| *counted < self.cycle);
            *self.groups.entry(group).or_default() += Tally { usage, sessions: is_new.into() };
        }
        for (group, usage) in change.withdrawn.groups() {
            if let Some(tally) = self.groups.get_mut(&group) {
                tally.usage = tally.usage.growth_over(usage);
            }
        }
    }

    fn total(&self) -> Tally {
        let mut usage = Usage::default();
        for tally in self.groups.values() {
            usage += tally.usage;
        }
        Tally { usage, sessions: self.sessions }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.usage += other.usage;
        self.sessions += other.sessions;
    }
}
