//! From a session's cumulative readings to its growth, and from that to the subscriber's share of each open cycle.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use format::record_key::Identity;
use format::{Storable, pipeline as stored, storable_struct};
use types::{Groups, Name, RatingGroup, Stamp, Usage};

use super::cycles::{Cycle, CycleId, Cycles};
use super::kv_store::Item;
use super::{KvStore, KvTable, Reading, ReportError, Scope, TotalRecord, UsageRecord};

/// `None` stands for the usage that was not sorted into groups.
type Group = Option<RatingGroup>;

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
}

#[derive(Debug)]
struct Share {
    cycle: CycleId,
    package: Option<Name>,
    sessions: u64,
    groups: BTreeMap<Group, Tally>,
}

/// A session's last reading.
#[derive(Default)]
struct LastReading {
    usage: Usage,
    groups: Groups,
    /// The newest cycle when the session last grew, and when each group did. Those up to it have counted the session.
    counted: CycleId,
    counted_groups: BTreeMap<Group, CycleId>,
}

/// What a session has used since its last reading. The parts add up to the whole.
pub struct Growth(Vec<(Group, Usage)>);

storable_struct!(Tally => stored::Tally { usage, sessions });
storable_struct!(Share => stored::Share { cycle, package, sessions, groups });
storable_struct!(LastReading => stored::LastReading { usage, groups, counted, counted_groups });

impl LastReading {
    fn of(reading: &Reading) -> Self {
        Self { usage: reading.usage, groups: reading.groups.clone(), ..Self::default() }
    }
}

impl Growth {
    /// Makes `reading` the session's baseline, and adds its growth to the open cycles.
    ///
    /// Usage that was read since the last cut may have proved to be somebody else's, and is then taken out again.
    pub fn take(reading: &Reading, is_last: bool, cycles: &Cycles, kv: &dyn KvStore) -> Result<Self, ReportError> {
        let key = reading.session.to_bytes();
        let stored: Option<LastReading> = kv.get(KvTable::Readings, &key)?;
        if is_last && stored.is_some() {
            kv.remove(KvTable::Readings, &key)?;
        }
        let mut last = stored.unwrap_or_default();
        let growth = Self::between(&last, reading.usage, &reading.groups);
        let withdrawn = Self::between(&LastReading::of(reading), last.usage, &last.groups);
        if growth.0.is_empty() && withdrawn.0.is_empty() && !is_last {
            return Ok(growth);
        }
        let mut subscriber = Subscriber::load(&reading.user, kv)?;
        subscriber.shares.retain(|share| cycles.needs(share.cycle));
        for cycle in &cycles.open {
            let share = subscriber.share(cycle.id, &reading.package);
            share.add(&growth, &last);
            share.subtract(&withdrawn);
        }
        subscriber.source = reading.source.clone().or(subscriber.source);
        subscriber.save(kv)?;
        if !is_last {
            last.counted_groups.extend(growth.groups().map(|(group, _)| (group, cycles.newest)));
            let usage = reading.usage;
            let groups = reading.groups.clone();
            kv.put(KvTable::Readings, &key, &LastReading { usage, groups, counted: cycles.newest, ..last })?;
        }
        Ok(growth)
    }

    pub fn groups(&self) -> impl Iterator<Item = (Group, Usage)> {
        self.0.iter().copied()
    }

    /// The totals are what is billed, so the groups get no more than those have grown, and the rest is in no group.
    fn between(last: &LastReading, usage: Usage, groups: &Groups) -> Self {
        let mut rest = usage.growth_over(last.usage);
        let mut parts = Vec::new();
        for (group, usage) in groups.iter() {
            let left = rest.growth_over(usage.growth_over(last.groups.get(group)));
            parts.push((Some(group), rest.growth_over(left)));
            rest = left;
        }
        parts.push((None, rest));
        parts.retain(|(_, usage)| !usage.is_zero());
        Self(parts)
    }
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

    pub fn cycles(&self) -> impl Iterator<Item = CycleId> {
        self.shares.iter().map(|share| share.cycle)
    }

    pub fn usage(&self, cycle: &Cycle, gateway: &str, arrived: Stamp) -> impl Iterator<Item = UsageRecord> {
        let parts = self.shares_of(cycle).flat_map(|share| share.groups.iter().map(move |part| (share, part)));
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

    fn load(user: &Name, kv: &dyn KvStore) -> Result<Self, ReportError> {
        match kv.read(KvTable::Subscribers, user.bytes())? {
            Some(data) => Self::decode(user.clone(), &data),
            None => Ok(Self { user: user.clone(), source: None, shares: Vec::new() }),
        }
    }

    fn decode(user: Name, data: &[u8]) -> Result<Self, ReportError> {
        let stored::Subscriber { source, shares } = format::decode(data)?;
        Ok(Self { user, source, shares: Storable::from_stored(shares)? })
    }

    fn save(self, kv: &dyn KvStore) -> Result<(), ReportError> {
        let stored = stored::Subscriber { source: self.source, shares: self.shares.to_stored() };
        kv.write(KvTable::Subscribers, self.user.bytes(), &format::encode(&stored))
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
    fn add(&mut self, growth: &Growth, last: &LastReading) {
        self.sessions += u64::from(last.counted < self.cycle);
        for (group, usage) in growth.groups() {
            let is_new = last.counted_groups.get(&group).is_none_or(|counted| *counted < self.cycle);
            *self.groups.entry(group).or_default() += Tally { usage, sessions: is_new.into() };
        }
    }

    fn subtract(&mut self, withdrawn: &Growth) {
        for (group, usage) in withdrawn.groups() {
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
