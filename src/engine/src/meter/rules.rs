//! Rating-group rules, indexed so that a thousand cost little more than one.

use std::iter;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use flow::{Flow, RecordChunk, Remote};
use foldhash::HashSet;
use ipnet::IpNet;
use smallvec::SmallVec;
use types::{Name, Ranges, RatingGroup, rank, ranks};

/// A flow matches if it meets every list that is not empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub group: RatingGroup,
    pub remote_networks: Vec<IpNet>,
    pub remote_ports: Vec<RangeInclusive<u32>>,
    pub remote_as: Vec<RangeInclusive<u32>>,
    /// The exporter's interface towards the remote end.
    pub interfaces: Vec<RangeInclusive<u32>>,
    pub protocols: Vec<RangeInclusive<u32>>,
    pub tos: Vec<RangeInclusive<u32>>,
    pub dscp: Vec<RangeInclusive<u32>>,
    /// These three are the numbers of [`Facts`](flow::Facts). The class is that of `interfaces`.
    pub applications: Vec<RangeInclusive<u32>>,
    pub interface_classes: Vec<RangeInclusive<u32>>,
    pub on_net: Vec<RangeInclusive<u32>>,
    /// In local time, from the beginning of Monday.
    pub minutes_of_week: Vec<RangeInclusive<u32>>,
    pub packages: Vec<Name>,
}

/// What rules may ask beyond the flow itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Circumstances {
    pub minute_of_week: u32,
    /// By [`package_number`].
    pub package: u32,
}

/// 0 for none.
pub fn package_number(package: Option<&Name>) -> u32 {
    package.map_or(0, super::cell::fingerprint)
}

/// The first rule that matches wins.
///
/// Each rule is filed under one of its conditions, the one in which the rules differ most. A flow looks up the rules
/// filed under its own values and checks only those.
#[derive(Debug, Default)]
pub struct RuleSet {
    rules: Vec<Compiled>,
    indexes: Vec<Index>,
    /// Rules that are checked for every flow.
    unfiled: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Field {
    Address,
    Port,
    AsNumber,
    Interface,
    Protocol,
    Tos,
    Dscp,
    Application,
    Class,
    OnNet,
    Minute,
    Package,
}

const FIELDS: [Field; 12] = [
    Field::Address,
    Field::Port,
    Field::AsNumber,
    Field::Interface,
    Field::Protocol,
    Field::Tos,
    Field::Dscp,
    Field::Application,
    Field::Class,
    Field::OnNet,
    Field::Minute,
    Field::Package,
];

/// Overlapping ranges make an index grow with the square of the rules; past this, rules stay unfiled.
const MAX_INDEX_ENTRIES: usize = 4_000_000;

#[derive(Debug)]
struct Compiled {
    group: RatingGroup,
    conditions: SmallVec<[(Field, Ranges); 2]>,
}

/// A field's values, cut into stretches within which the same rules apply.
#[derive(Debug)]
struct Index {
    field: Field,
    starts: Vec<u128>,
    /// The stretch of each small value, up to the first of the last stretch.
    direct: Vec<u16>,
    rules: Vec<SmallVec<[u32; 2]>>,
}

/// The earliest rule so far that matches a flow.
#[derive(Clone, Copy)]
struct Match {
    number: u32,
    group: RatingGroup,
}

/// A flow as the subscriber sees it.
#[derive(Clone, Copy)]
pub(super) struct Seen<R> {
    flow: R,
    end: usize,
    address: Option<u128>,
    circumstances: Circumstances,
}

impl Match {
    const NONE: Self = Self { number: u32::MAX, group: RatingGroup(0) };
}

impl<R> Seen<R> {
    pub fn new(flow: R, end: usize, address: Option<IpAddr>) -> Self {
        Self { flow, end, address: address.map(rank), circumstances: Circumstances::default() }
    }
}

impl RuleSet {
    pub fn new(rules: &[Rule]) -> Self {
        let mut set = Self { rules: rules.iter().map(Compiled::new).collect(), ..Self::default() };
        let variety = FIELDS
            .map(|field| set.rules.iter().filter_map(|rule| rule.condition(field)).collect::<HashSet<&Ranges>>().len());
        let mut filed = FIELDS.map(|_| Vec::new());
        for (number, rule) in (0..).zip(&set.rules) {
            match rule.conditions.iter().rev().max_by_key(|(field, _)| variety[*field as usize]) {
                Some((field, ranges)) => filed[*field as usize].push((number, ranges)),
                None => set.unfiled.push(number),
            }
        }
        for (field, rules) in FIELDS.into_iter().zip(filed).filter(|(_, rules)| !rules.is_empty()) {
            set.indexes.push(Index::new(field, &rules, &mut set.unfiled));
        }
        set.unfiled.sort_unstable();
        set
    }

    /// Group 0 if no rule matches. `end` is the remote one.
    #[inline(always)]
    pub fn group(&self, flow: &Flow<'_>, end: usize, circumstances: Circumstances) -> RatingGroup {
        let [group] = self.groups(iter::once(Seen { circumstances, ..Seen::new(flow, end, flow.end(end).address) }));
        group
    }

    /// For counters, of which only the rules that ask about nothing but the circumstances can tell.
    pub fn group_without_flow(&self, Circumstances { minute_of_week, package }: Circumstances) -> RatingGroup {
        let holds = |(field, ranges): &(Field, Ranges)| match field {
            Field::Minute => ranges.contains(minute_of_week.into()),
            Field::Package => ranges.contains(package.into()),
            _ => false,
        };
        let found = self.rules.iter().find(|rule| !rule.conditions.is_empty() && rule.conditions.iter().all(holds));
        found.map_or(RatingGroup(0), |rule| rule.group)
    }

    /// The groups of up to `N` flows, which go through one index after the other.
    #[inline(always)]
    pub(super) fn groups<const N: usize>(&self, flows: impl RecordChunk<Item = Seen<impl Remote>>) -> [RatingGroup; N] {
        let mut found = [Match::NONE; N];
        for index in &self.indexes {
            // Most rules go by port, which so gets a loop that need not ask for the field.
            match index.field {
                Field::Port => self.look_up(index, Field::Port, flows.clone(), &mut found),
                field => self.look_up(index, field, flows.clone(), &mut found),
            }
        }
        if !self.unfiled.is_empty() {
            for (flow, found) in flows.zip(&mut found) {
                self.try_rules(&self.unfiled, &flow, None, found);
            }
        }
        let mut groups = [RatingGroup(0); N];
        for (group, found) in groups.iter_mut().zip(&found) {
            *group = found.group;
        }
        groups
    }

    #[inline(always)]
    fn look_up(
        &self,
        index: &Index,
        field: Field,
        flows: impl RecordChunk<Item = Seen<impl Remote>>,
        found: &mut [Match],
    ) {
        for (flow, found) in flows.zip(found) {
            if let Some(value) = field.of(&flow) {
                self.try_rules(index.candidates(value), &flow, Some(field), found);
            }
        }
    }

    /// Only a rule before the one that was `found` can take its place.
    #[inline(always)]
    fn try_rules(&self, candidates: &[u32], flow: &Seen<impl Remote>, known: Option<Field>, found: &mut Match) {
        for &number in candidates {
            let rule = &self.rules[number as usize];
            if number >= found.number {
                return;
            }
            if rule.matches(flow, known) {
                return *found = Match { number, group: rule.group };
            }
        }
    }
}

impl Field {
    #[inline(always)]
    fn of(self, flow: &Seen<impl Remote>) -> Option<u128> {
        Some(match self {
            Self::Address => flow.address?,
            Self::Port => flow.flow.port(flow.end).into(),
            Self::AsNumber => flow.flow.as_number(flow.end).into(),
            Self::Interface => flow.flow.interface(flow.end).into(),
            Self::Protocol => flow.flow.protocol().into(),
            Self::Tos => flow.flow.tos().into(),
            Self::Dscp => (flow.flow.tos() >> 2).into(),
            Self::Application => flow.flow.facts().application.into(),
            Self::Class => flow.flow.facts().classes[flow.end % 2].into(),
            Self::OnNet => flow.flow.facts().is_on_net.into(),
            Self::Minute => flow.circumstances.minute_of_week.into(),
            Self::Package => flow.circumstances.package.into(),
        })
    }
}

impl Compiled {
    fn new(rule: &Rule) -> Self {
        let numbers = |list: &[RangeInclusive<u32>]| -> Ranges {
            list.iter().map(|range| (*range.start()).into()..=(*range.end()).into()).collect()
        };
        let packages = rule.packages.iter().map(|name| u128::from(package_number(Some(name))));
        let all = [
            (Field::Address, rule.remote_networks.iter().map(ranks).collect()),
            (Field::Port, numbers(&rule.remote_ports)),
            (Field::AsNumber, numbers(&rule.remote_as)),
            (Field::Interface, numbers(&rule.interfaces)),
            (Field::Protocol, numbers(&rule.protocols)),
            (Field::Tos, numbers(&rule.tos)),
            (Field::Dscp, numbers(&rule.dscp)),
            (Field::Application, numbers(&rule.applications)),
            (Field::Class, numbers(&rule.interface_classes)),
            (Field::OnNet, numbers(&rule.on_net)),
            (Field::Minute, numbers(&rule.minutes_of_week)),
            (Field::Package, packages.map(|number| number..=number).collect()),
        ];
        Self { group: rule.group, conditions: all.into_iter().filter(|(_, ranges)| !ranges.0.is_empty()).collect() }
    }

    fn condition(&self, wanted: Field) -> Option<&Ranges> {
        self.conditions.iter().find(|(field, _)| *field == wanted).map(|(_, ranges)| ranges)
    }

    /// `known` is a field that the index has already matched.
    fn matches(&self, flow: &Seen<impl Remote>, known: Option<Field>) -> bool {
        self.conditions
            .iter()
            .all(|(field, ranges)| known == Some(*field) || field.of(flow).is_some_and(|value| ranges.contains(value)))
    }
}

impl Index {
    fn new(field: Field, rules: &[(u32, &Ranges)], unfiled: &mut Vec<u32>) -> Self {
        let edges =
            rules.iter().flat_map(|(_, ranges)| &ranges.0).flat_map(|(first, last)| [*first, last.wrapping_add(1)]);
        let mut starts: Vec<u128> = edges.chain([0]).collect();
        starts.sort_unstable();
        starts.dedup();
        let mut index = Self { field, rules: vec![SmallVec::new(); starts.len()], starts, direct: Vec::new() };
        if let Some(&last) = index.starts.last().filter(|last| **last <= 1 << 16 && index.rules.len() <= 1 << 16) {
            index.direct = (0..=last).map(|value| index.stretch(value) as u16).collect();
        }
        let mut capacity = MAX_INDEX_ENTRIES;
        for (number, ranges) in rules {
            let spans: Vec<_> =
                ranges.0.iter().map(|(first, last)| index.stretch(*first)..index.stretch(*last) + 1).collect();
            match capacity.checked_sub(spans.iter().map(ExactSizeIterator::len).sum()) {
                Some(left) => {
                    capacity = left;
                    for stretch in spans.into_iter().flatten() {
                        index.rules[stretch].push(*number);
                    }
                }
                None => unfiled.push(*number),
            }
        }
        index
    }

    #[inline(always)]
    fn candidates(&self, value: u128) -> &[u32] {
        let stretch = match self.direct.len().checked_sub(1) {
            Some(last) => self.direct[value.min(last as u128) as usize].into(),
            None => self.stretch(value),
        };
        &self.rules[stretch]
    }

    /// The first stretch starts at 0, so there always is one.
    fn stretch(&self, value: u128) -> usize {
        self.starts.partition_point(|start| *start <= value) - 1
    }
}
