//! The subscriber list, and what a new one changes.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use types::{Addresses, Name, Octets, Prefix, SourceId, Time, reserve_for};
use utoipa::ToSchema;

use crate::dhcp::{DhcpClient, DhcpClients, client_key};
use crate::directory::Directory;
use crate::listed::Differences;
use crate::operator::CommandError;
use crate::outbox::NasIdentity;
use crate::plans::{Plan, Plans};
use crate::session::{Binding, Claim, Origin, Slot};
use crate::sources::Sources;

/// The memory of applied entries is given back when they have this many bytes, and are a quarter of all.
const SPENT_BYTES: usize = 4 << 20;
/// Entries, or bindings, that are looked at in one step of planning.
const PLAN_STEP: u32 = 16_384;
/// Entries whose addresses are looked up together.
const WARM_ENTRIES: u32 = 128;

/// Its entries are packed, since a million of them stand beside a million bindings while they are compared.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct List {
    packed: Vec<u8>,
    entries: usize,
    plans: BTreeMap<Name, Plan>,
    dhcp_clients: BTreeMap<Name, DhcpClient>,
    /// The users who stay as they are, whatever the list says of them.
    kept: BTreeSet<Name>,
    /// The same for whoever has these now.
    kept_addresses: Vec<Prefix>,
    kept_clients: Vec<Name>,
}

/// Traffic that nobody held, at an address that a new list gives to a user.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Claimable {
    pub user: String,
    pub address: String,
    pub octets: Octets,
}

/// One session's worth of addresses.
#[derive(Clone, Debug)]
pub struct ListEntry<'a> {
    pub user: Name,
    pub addresses: Addresses,
    pub rating_groups: Option<bool>,
    pub package: Option<Name>,
    pub source: Option<&'a str>,
}

type Packed<'a> = (format::Name, format::Addresses, Option<bool>, Option<format::Name>, Option<&'a str>);

/// Compares a list with the bindings, a step at a time. It changes nothing.
pub struct ListPlanner {
    list: List,
    offset: usize,
    plan: ListPlan,
    force: bool,
    /// By slot, the bindings that the list has.
    kept: Vec<bool>,
    /// The bindings of users whom the list has on other addresses.
    moved: HashSet<Slot>,
    next_slot: u32,
}

pub enum Planning {
    More(Box<ListPlanner>),
    Done(Box<Result<ListPlan, CommandError>>),
}

/// The differences between a list and the bindings.
#[derive(Default)]
pub struct ListPlan {
    pub added: usize,
    pub removed: usize,
    pub claimable: Vec<Claimable>,
    /// The users whose plans change. They come before the entries.
    plans: Differences<Plan>,
    dhcp_clients: Differences<DhcpClient>,
    /// The entries that no binding fulfils as it is.
    list: List,
    offset: usize,
    /// The list's bindings that are not in the new one. A slot leaves the set when an entry takes it.
    unlisted: BTreeSet<Slot>,
}

/// What an entry or a lease changes of a binding that it names.
#[derive(Debug, PartialEq, Eq)]
pub struct Revision {
    origin: Origin,
    source: Option<SourceId>,
    wants_groups: Option<bool>,
    pub package: Option<Name>,
    pub has_other_identity: bool,
}

impl List {
    pub fn push(&mut self, entry: &ListEntry<'_>) {
        let ListEntry { user, addresses, rating_groups, package, source } = entry;
        let packed: Packed<'_> =
            (user.into(), addresses.into(), *rating_groups, package.as_ref().map(Into::into), *source);
        reserve_for(&mut self.packed, 4096);
        format::append(&packed, &mut self.packed);
        self.entries += 1;
    }

    /// Gives the user a package or a billing day wherever they turn up. It fails with what they have another of.
    pub fn add_plan(&mut self, user: Name, Plan { package, billing_day }: Plan) -> Result<(), &'static str> {
        let plan = self.plans.entry(user).or_default();
        if plan.package.as_ref().zip(package.as_ref()).is_some_and(|(own, other)| own != other) {
            return Err("package");
        }
        if plan.billing_day.zip(billing_day).is_some_and(|(own, other)| own != other) {
            return Err("billing_day");
        }
        *plan = Plan { package: package.or(plan.package.take()), billing_day: billing_day.or(plan.billing_day) };
        Ok(())
    }

    /// Gives the leases of the client `id` to a user. It fails with the user whom they are given to in another way.
    pub fn add_dhcp_client(&mut self, id: &Name, client: DhcpClient) -> Result<(), Name> {
        match self.dhcp_clients.entry(client_key(id)) {
            Entry::Vacant(entry) => _ = entry.insert(client),
            Entry::Occupied(entry) if *entry.get() == client => {}
            Entry::Occupied(entry) => return Err(entry.get().user.clone()),
        }
        Ok(())
    }

    /// For a row that is bad: the user's bindings, plan and DHCP clients stay as they are.
    pub fn keep_user(&mut self, user: Name) {
        self.kept.insert(user);
    }

    /// The same for one whose user cannot be read.
    pub fn keep_holders(&mut self, addresses: &[Prefix], dhcp_id: Option<&Name>) {
        self.kept_addresses.extend(addresses);
        self.kept_clients.extend(dhcp_id.map(client_key));
    }

    pub fn dhcp_clients(&self) -> usize {
        self.dhcp_clients.len()
    }

    pub fn has_dhcp_client(&self, key: &Name) -> bool {
        self.dhcp_clients.contains_key(key)
    }

    pub fn has_billing_days(&self) -> bool {
        self.plans.values().any(|plan| plan.billing_day.is_some())
    }

    /// Those that anybody has. It reads the whole list.
    pub fn packages(&self) -> BTreeSet<Name> {
        let mut offset = 0;
        let of_entries = std::iter::from_fn(|| self.read(&mut offset)).filter_map(|entry| entry.package);
        let mut packages = BTreeSet::new();
        packages.extend(of_entries.chain(self.plans.values().filter_map(|plan| plan.package.clone())));
        packages.extend(self.dhcp_clients.values().filter_map(|client| client.package.clone()));
        packages
    }

    pub fn len(&self) -> usize {
        self.entries
    }

    pub fn is_empty(&self) -> bool {
        self.entries == 0
    }

    /// The user of the first entry that covers `prefix`. It reads the whole list.
    pub fn user_of(&self, prefix: Prefix) -> Option<Name> {
        let mut offset = 0;
        let mut entries = std::iter::from_fn(|| self.read(&mut offset));
        entries.find(|entry| entry.addresses.prefixes().any(|own| own.contains(prefix))).map(|entry| entry.user)
    }

    /// The entry at `offset`, which moves on to the next.
    fn read(&self, offset: &mut usize) -> Option<ListEntry<'_>> {
        let (packed, rest) = format::take::<Packed<'_>>(self.packed.get(*offset..)?).ok()?;
        *offset = self.packed.len() - rest.len();
        let (user, addresses, rating_groups, package, source) = packed;
        let user = user.try_into().ok()?;
        let package = package.and_then(|name| name.try_into().ok()).or_else(|| self.plans.get(&user)?.package.clone());
        Some(ListEntry { user, addresses: addresses.try_into().ok()?, rating_groups, package, source })
    }
}

impl ListEntry<'_> {
    fn claimable(&self, directory: Directory<'_>) -> impl Iterator<Item = Claimable> {
        let unheld = self.addresses.prefixes().map(move |own| (own, directory.ownership.unheld.octets_within(own)));
        unheld.filter(|(_, octets)| *octets > Octets(0)).map(|(address, octets)| Claimable {
            user: self.user.text(),
            address: address.to_string(),
            octets,
        })
    }

    /// For a binding that has its user and its addresses. A source that the settings are about to bring is a change.
    fn is_fulfilled_by(&self, binding: &Binding, sources: &Sources) -> bool {
        let source = self.source.and_then(|name| sources.named(name));
        source.is_some() == self.source.is_some()
            && binding.origin == Origin::List
            && has_terms(binding, source, self.package.as_ref(), self.rating_groups)
    }
}

impl ListPlanner {
    /// Unless `force`d, it refuses a list that lacks most of the users: that is what a half-written file looks like.
    pub fn new(list: List, force: bool) -> Box<Self> {
        let plan = ListPlan::default();
        Box::new(Self { list, offset: 0, plan, force, kept: Vec::new(), moved: HashSet::default(), next_slot: 0 })
    }

    pub(crate) fn step(
        mut self: Box<Self>,
        directory: Directory<'_>,
        plans: &Plans,
        clients: &DhcpClients,
    ) -> Planning {
        self.kept.resize(directory.bindings.end() as usize, false);
        self.find_kept_users(directory, clients);
        if self.offset < self.list.packed.len() {
            self.match_entries(directory);
            return Planning::More(self);
        }
        let (bindings, next) = directory.bindings.page(self.next_slot, PLAN_STEP);
        for (slot, binding) in bindings {
            if is_listed(binding) && !self.kept[slot.0 as usize] && !self.list.kept.contains(binding.login()) {
                self.plan.unlisted.insert(slot);
            }
        }
        match next {
            Some(next) => {
                self.next_slot = next;
                Planning::More(self)
            }
            None => Planning::Done(Box::new(self.finish(directory.bindings.census().listed, plans, clients))),
        }
    }

    fn find_kept_users(&mut self, directory: Directory<'_>, clients: &DhcpClients) {
        let List { kept, kept_addresses, kept_clients, .. } = &mut self.list;
        for prefix in kept_addresses.drain(..) {
            let holders = directory.ownership.nearest_holders(prefix).into_iter().map(|slot| &directory.bindings[slot]);
            kept.extend(holders.filter(|binding| is_listed(binding)).map(|binding| binding.login().clone()));
        }
        kept.extend(kept_clients.drain(..).filter_map(|key| Some(clients.get(&key)?.user.clone())));
    }

    fn match_entries(&mut self, directory: Directory<'_>) {
        for _ in 0..PLAN_STEP / WARM_ENTRIES {
            let entries = std::iter::from_fn(|| self.list.read(&mut self.offset));
            let entries: Vec<_> = entries.take(WARM_ENTRIES as usize).collect();
            directory.ownership.warm_prefixes(entries.iter().flat_map(|entry| entry.addresses.prefixes()));
            for entry in entries.iter().filter(|entry| !self.list.kept.contains(&entry.user)) {
                let slot = binding_for(&entry.user, &entry.addresses, directory);
                match slot {
                    Some(slot) => self.kept[slot.0 as usize] = true,
                    None => {
                        self.plan.added += 1;
                        self.plan.claimable.extend(entry.claimable(directory));
                        self.moved.extend(directory.bindings.by_user(&entry.user).take(16));
                    }
                }
                if !slot.is_some_and(|slot| entry.is_fulfilled_by(&directory.bindings[slot], directory.sources)) {
                    self.plan.list.push(entry);
                }
            }
        }
    }

    fn finish(self, before: usize, plans: &Plans, clients: &DhcpClients) -> Result<ListPlan, CommandError> {
        let removed = self.plan.unlisted.len();
        let gone = removed - self.moved.iter().filter(|slot| self.plan.unlisted.contains(slot)).count();
        let changed_plans = plans.differences(self.list.plans, &self.list.kept);
        let plans_gone = changed_plans.iter().filter(|(_, plan)| plan.is_none()).count();
        let clients_gone = clients.len().saturating_sub(self.list.dhcp_clients.len() + self.list.kept.len());
        let dhcp_clients = clients.differences(self.list.dhcp_clients, &self.list.kept);
        for (gone, before) in [(gone, before), (plans_gone, plans.len()), (clients_gone, clients.len())] {
            if !self.force && gone > 1 && gone * 2 > before {
                return Err(CommandError::ListShrinks { gone, before });
            }
        }
        Ok(ListPlan { removed, plans: changed_plans, dhcp_clients, ..self.plan })
    }
}

impl ListPlan {
    /// How many DHCP clients come, go or change.
    pub fn changed_dhcp_clients(&self) -> usize {
        self.dhcp_clients.len()
    }

    pub(crate) fn next_plan(&mut self) -> Option<(Name, Option<Plan>)> {
        self.plans.pop()
    }

    pub(crate) fn has_plans(&self) -> bool {
        !self.plans.is_empty()
    }

    pub(crate) fn next_client(&mut self) -> Option<(Name, Option<DhcpClient>)> {
        self.dhcp_clients.pop()
    }

    pub(crate) fn has_clients(&self) -> bool {
        !self.dhcp_clients.is_empty()
    }

    pub(crate) fn has_entries(&self) -> bool {
        self.offset < self.list.packed.len()
    }

    pub(crate) fn next_claim(&mut self, sources: &Sources, now: Time) -> Option<Claim> {
        if self.offset >= SPENT_BYTES.max(self.list.packed.len() / 4) {
            self.list.packed.drain(..std::mem::take(&mut self.offset));
            self.list.packed.shrink_to_fit();
        }
        let entry = self.list.read(&mut self.offset)?;
        let source = entry.source.and_then(|name| sources.named(name));
        let mut claim = Claim::new(entry.user, entry.addresses, Origin::List, source, now);
        claim.wants_groups = entry.rating_groups;
        claim.details.package = entry.package;
        Some(claim)
    }

    pub(crate) fn keep(&mut self, slot: Slot) {
        self.unlisted.remove(&slot);
    }

    /// Its binding may have ended since the plan was made, and another may have the slot.
    pub(crate) fn next_unlisted(&mut self) -> Option<Slot> {
        self.unlisted.pop_first()
    }
}

impl Revision {
    /// `None` if nothing changes. A NAS's binding stays the NAS's.
    pub fn of(claim: Claim, binding: &Binding, identity: &NasIdentity) -> Option<Self> {
        let wants_groups = if binding.details().groups_by_billing { binding.wants_groups } else { claim.wants_groups };
        let package = claim.details.package;
        let same_source = binding.source == claim.source;
        let is_same =
            binding.origin == claim.origin && has_terms(binding, claim.source, package.as_ref(), claim.wants_groups);
        (binding.origin != Origin::Nas && !is_same).then(|| Self {
            origin: claim.origin,
            source: claim.source,
            wants_groups,
            package,
            has_other_identity: binding.has_session() && !same_source && **binding.identity() != *identity,
        })
    }

    pub fn apply(&self, binding: &mut Binding) {
        binding.origin = self.origin;
        binding.source = self.source;
        binding.wants_groups = self.wants_groups;
    }
}

/// The binding that is this entry already, whoever made it.
pub fn binding_for(user: &Name, addresses: &Addresses, directory: Directory<'_>) -> Option<Slot> {
    let slot = addresses.prefixes().find_map(|prefix| directory.ownership.holder_of(prefix))?;
    let binding = &directory.bindings[slot];
    let own = binding.own_addresses();
    let same_addresses = own.len() == addresses.len() && own.prefixes().all(|prefix| addresses.contains(prefix));
    (binding.login() == user && (same_addresses || binding.origin == Origin::Nas)).then_some(slot)
}

pub fn is_listed(binding: &Binding) -> bool {
    binding.origin == Origin::List && !binding.is_closing()
}

fn has_terms(binding: &Binding, source: Option<SourceId>, package: Option<&Name>, groups: Option<bool>) -> bool {
    binding.source == source
        && binding.package() == package
        && (binding.wants_groups == groups || binding.details().groups_by_billing)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::testing::{World, name};

    fn entry(number: u32, host: u32) -> ListEntry<'static> {
        let address = types::Prefix::from(std::net::IpAddr::from(Ipv4Addr::from_bits(0x6440_0000 + host)));
        let addresses = [address].into_iter().collect();
        ListEntry { user: name(&format!("u{number}")), addresses, rating_groups: None, package: None, source: None }
    }

    /// The number of steps, and how many entries are added, removed, and left to apply.
    fn plan(world: &World, entries: impl Iterator<Item = ListEntry<'static>>) -> Result<[usize; 4], CommandError> {
        let mut list = List::default();
        for entry in entries {
            list.push(&entry);
        }
        let mut planner = ListPlanner::new(list, false);
        for steps in 1.. {
            match planner.step(world.directory(), &Plans::default(), &DhcpClients::default()) {
                Planning::More(more) => planner = more,
                Planning::Done(plan) => return plan.map(|plan| [steps, plan.added, plan.removed, plan.list.len()]),
            }
        }
        unreachable!()
    }

    fn listed(count: u32) -> World {
        let mut world = World::default();
        for ListEntry { user, addresses, .. } in (0..count).map(|number| entry(number, number)) {
            world.bind_claim(Claim::new(user, addresses, Origin::List, None, Time::ZERO));
        }
        world
    }

    #[test]
    fn a_long_list_is_compared_in_several_steps() {
        let entries = (5..20_003).map(|number| entry(number, number));
        assert_eq!(plan(&listed(20_000), entries), Ok([4, 3, 5, 3]));
    }

    #[test]
    fn a_list_that_lacks_most_users_is_refused_and_one_that_moves_them_is_not() {
        let world = listed(10);
        let shrunk = plan(&world, (0..4).map(|number| entry(number, number)));
        assert_eq!(shrunk, Err(CommandError::ListShrinks { gone: 6, before: 10 }));
        assert_eq!(plan(&world, (0..10).map(|number| entry(number, number + 100))), Ok([2, 10, 10, 10]));
    }

    #[test]
    fn only_the_entries_that_change_something_are_left_to_apply() {
        let entries = [
            entry(0, 0),
            ListEntry { package: Some(name("gold")), ..entry(1, 1) },
            ListEntry { rating_groups: Some(true), ..entry(2, 2) },
            ListEntry { source: Some("dpi"), ..entry(3, 3) },
            ListEntry { source: Some("not yet in the settings"), ..entry(4, 4) },
        ];
        assert_eq!(plan(&listed(5), entries.into_iter()), Ok([2, 0, 0, 4]));
    }
}
