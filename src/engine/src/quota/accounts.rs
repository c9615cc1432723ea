//! The table of accounts: one for each user who has had traffic while there are quotas.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use analytics::report::QuotaEvent;
use foldhash::fast::RandomState;
use format::state::Change;
use format::{Damaged, Growth, GrowthWriter, PackedGrowth, Storable, periods as stored};
use hashbrown::HashTable;
use types::{Name, Stamp, Time, Traffic, Usage, reserve_for, warm};

use super::{Account, Present, Quota};
use crate::journal::{Journaled, Row};
use crate::session::Slot;

/// No setting allows more, so a higher number is damage.
const MAX_NUMBER: u32 = 200_000_000;

/// An account's place in the table, and its key in the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccountId(u32);

#[derive(Default)]
pub struct Accounts {
    entries: Vec<Entry>,
    free: Vec<AccountId>,
    by_user: HashTable<AccountId>,
    hasher: RandomState,
    /// By slot, its user's account plus one, from its first traffic on. That spares each reading a look-up.
    by_slot: Vec<u32>,
    /// Those that may have reached something. They go before a review of all.
    to_review: VecDeque<AccountId>,
    review_from: Option<u32>,
    exceeded: usize,
    refusals: u64,
    unsaved: Vec<AccountId>,
    growth: GrowthWriter,
    checkpoint_from: Option<u32>,
}

#[derive(Default)]
struct Entry {
    account: Option<Account>,
    /// How many slots lead here.
    slots: u32,
    is_queued: bool,
    is_unsaved: bool,
}

impl Accounts {
    pub fn len(&self) -> usize {
        self.by_user.len()
    }

    /// The users who have exceeded any quota.
    pub fn exceeded(&self) -> usize {
        self.exceeded
    }

    /// How often, since this start, usage has found no account because the table was full.
    pub fn refusals(&self) -> u64 {
        self.refusals
    }

    pub fn count_refusal(&mut self) {
        self.refusals += 1;
    }

    pub fn get(&self, id: AccountId) -> Option<&Account> {
        self.entries.get(id.0 as usize)?.account.as_ref()
    }

    pub fn find(&self, user: &Name) -> Option<AccountId> {
        let is_meant = |id: &AccountId| self.get(*id).is_some_and(|account| account.user == *user);
        self.by_user.find(self.hasher.hash_one(user), is_meant).copied()
    }

    /// The accounts in `count` places from `from` on, and the place at which to go on.
    pub fn page(&self, from: u32, count: u32) -> (impl Iterator<Item = &Account>, Option<u32>) {
        let next = from.saturating_add(count);
        let accounts = (from..next).filter_map(|number| self.get(AccountId(number)));
        (accounts, ((next as usize) < self.entries.len()).then_some(next))
    }

    /// The user's account, which is made if there is none. Review it before counting.
    pub fn open(&mut self, user: &Name) -> AccountId {
        self.find(user).unwrap_or_else(|| {
            let id = self.free.pop().unwrap_or(AccountId(self.entries.len() as u32));
            self.put(id, Some(Account::new(user.clone())));
            self.mark_unsaved(id);
            id
        })
    }

    /// That of the binding in `slot`, if it is known and has its totals for `now`.
    #[inline]
    pub fn of_slot(&self, slot: Slot, now: Stamp) -> Option<AccountId> {
        let id = AccountId(self.by_slot.get(slot.0 as usize)?.checked_sub(1)?);
        self.get(id)?.is_current(now).then_some(id)
    }

    /// Reads ahead in the accounts of these bindings, so that counting need not wait for each.
    pub fn warm(&self, slots: impl Iterator<Item = Slot>) {
        let numbers = slots.filter_map(|slot| self.by_slot.get(slot.0 as usize)?.checked_sub(1));
        let entries = numbers.filter_map(|number| self.entries.get(number as usize));
        warm(entries, |entry| u64::from(entry.slots) ^ entry.account.as_ref().map_or(0, Account::touch));
    }

    pub fn link(&mut self, slot: Slot, id: AccountId) {
        self.unlink(slot);
        reserve_for(&mut self.by_slot, 1);
        self.by_slot.resize(self.by_slot.len().max(slot.0 as usize + 1), 0);
        self.by_slot[slot.0 as usize] = id.0 + 1;
        self.entries[id.0 as usize].slots += 1;
    }

    /// The binding has gone, or is another user's.
    pub fn unlink(&mut self, slot: Slot) {
        if let Some(number) = self.by_slot.get_mut(slot.0 as usize).and_then(|own| std::mem::take(own).checked_sub(1)) {
            self.entries[number as usize].slots -= 1;
        }
    }

    #[inline]
    pub fn count(&mut self, id: AccountId, usage: Usage, date: Stamp) {
        let Some(account) = &mut self.entries[id.0 as usize].account else { return };
        let totals = account.count(usage, date);
        let octets = |traffic: Traffic| format::Traffic { octets: traffic.octets, packets: 0 };
        let usage = format::Usage { upload: octets(usage.upload), download: octets(usage.download) };
        self.growth.push(Growth { slot: id.0, group: Some(totals).filter(|totals| *totals != 1), via: None, usage });
        if account.needs_review() {
            self.review_soon(id);
        }
    }

    pub fn uncount(&mut self, id: AccountId, usage: Usage, date: Stamp) {
        self.change(id, |account| account.uncount(usage, date));
        self.review_soon(id);
    }

    pub fn top_up(&mut self, id: AccountId, quota: &Quota, octets: u64, present: &Present<'_>) {
        self.change(id, |account| account.top_up(quota, octets, present));
    }

    pub fn review(&mut self, id: AccountId, present: &Present<'_>) -> Vec<QuotaEvent> {
        self.change(id, |account| account.review(present)).unwrap_or_default()
    }

    pub fn forget_if_unused(&mut self, id: AccountId) {
        let entry = &self.entries[id.0 as usize];
        if entry.slots == 0 && entry.account.as_ref().is_some_and(Account::is_blank) {
            self.put(id, None);
            self.free.push(id);
            self.mark_unsaved(id);
        }
    }

    pub fn review_soon(&mut self, id: AccountId) {
        if !std::mem::replace(&mut self.entries[id.0 as usize].is_queued, true) {
            self.to_review.push_back(id);
        }
    }

    pub fn review_all(&mut self) {
        self.review_from = (!self.entries.is_empty()).then_some(0);
    }

    pub fn has_reviews(&self) -> bool {
        !self.to_review.is_empty() || self.review_from.is_some()
    }

    /// It may have been forgotten meanwhile.
    pub fn next_to_review(&mut self) -> Option<AccountId> {
        if let Some(id) = self.to_review.pop_front() {
            self.entries[id.0 as usize].is_queued = false;
            return Some(id);
        }
        let number = self.review_from?;
        self.review_from = Some(number + 1).filter(|next| (*next as usize) < self.entries.len());
        Some(AccountId(number))
    }

    pub fn unsaved(&self) -> usize {
        self.unsaved.len()
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty() || !self.growth.is_empty()
    }

    pub fn restore(&mut self, number: u32, account: Option<stored::Account>) -> Result<(), Damaged> {
        if number >= MAX_NUMBER {
            return Err(Damaged(format!("{number} is an impossible number for an account")));
        }
        self.put(AccountId(number), Storable::from_stored(account)?);
        Ok(())
    }

    /// Growth of one that is not there precedes a checkpoint's copy of it.
    pub fn restore_growth(&mut self, growth: &PackedGrowth) -> Result<(), Damaged> {
        growth.for_each(|Growth { slot, group, usage, .. }| {
            if let Some(account) = self.entries.get_mut(slot as usize).and_then(|entry| entry.account.as_mut()) {
                account.grow(usage.into(), group.unwrap_or(1));
            }
        })
    }

    /// The journal has been read.
    pub fn resume(&mut self) {
        self.free = (0..self.entries.len() as u32).rev().map(AccountId).filter(|id| self.get(*id).is_none()).collect();
        self.review_all();
    }

    fn change<T>(&mut self, id: AccountId, change: impl FnOnce(&mut Account) -> T) -> Option<T> {
        let account = self.entries[id.0 as usize].account.as_mut()?;
        let before = account.clone();
        let result = change(account);
        self.exceeded =
            self.exceeded + usize::from(account.has_exceeded_any()) - usize::from(before.has_exceeded_any());
        if !account.is_stored_as(&before) {
            self.mark_unsaved(id);
        }
        Some(result)
    }

    fn put(&mut self, id: AccountId, account: Option<Account>) {
        let Self { entries, by_user, hasher, exceeded, .. } = self;
        reserve_for(entries, 1);
        entries.resize_with(entries.len().max(id.0 as usize + 1), Entry::default);
        if let Some(before) = entries[id.0 as usize].account.take() {
            *exceeded -= usize::from(before.has_exceeded_any());
            if let Ok(entry) = by_user.find_entry(hasher.hash_one(&before.user), |own| *own == id) {
                entry.remove();
            }
        }
        let Some(account) = account else { return };
        *exceeded += usize::from(account.has_exceeded_any());
        let hash = hasher.hash_one(&account.user);
        entries[id.0 as usize].account = Some(account);
        let rehash =
            |own: &AccountId| entries[own.0 as usize].account.as_ref().map_or(0, |it| hasher.hash_one(&it.user));
        by_user.insert_unique(hash, id, rehash);
    }

    fn mark_unsaved(&mut self, id: AccountId) {
        if !std::mem::replace(&mut self.entries[id.0 as usize].is_unsaved, true) {
            self.unsaved.push(id);
        }
    }

    fn stored(&self, id: AccountId) -> Change {
        Change::Account { number: id.0, account: self.get(id).map(Account::to_stored) }
    }
}

impl Journaled for Accounts {
    /// The growth goes first, so that a whole account overrides it.
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        if !self.growth.is_empty() {
            row.push(&Change::AccountGrowth(std::mem::take(&mut self.growth).finish()));
        }
        for id in std::mem::take(&mut self.unsaved) {
            self.entries[id.0 as usize].is_unsaved = false;
            row.push(&self.stored(id));
        }
    }

    fn begin_checkpoint(&mut self) {
        self.checkpoint_from = Some(0);
    }

    fn continue_checkpoint(&mut self, row: &mut Row, up_to: usize) -> bool {
        let Some(from) = self.checkpoint_from.take() else { return true };
        for id in (from..self.entries.len() as u32).map(AccountId) {
            if row.len() >= up_to {
                self.checkpoint_from = Some(id.0);
                return false;
            }
            if self.get(id).is_some() {
                row.push(&self.stored(id));
            }
        }
        true
    }
}
