//! The store on its disk, where a commit takes time, can fail, and can land without the gateway hearing of it.

use std::path::Path;

use engine::cluster::Digest;
use engine::{Commit, Page};
use fastrand::Rng;
use storage::store::{Sqlite, Store};

use crate::Millis;

pub struct Disk {
    pub store: Sqlite,
    /// Of the commits that have landed, for the nodes of a cluster.
    pub digests: Vec<Digest>,
    /// When the last commit that has landed began, in true time and in the history's order.
    pub last_commit: (Millis, u64),
    pub fails_until: Millis,
    pending: Option<PendingCommit>,
    /// The times in which the gateway could not commit, in the order of their ends.
    stalls: Vec<[Millis; 2]>,
}

struct PendingCommit {
    commit: Commit,
    began: (Millis, u64),
    ends: Millis,
    has_failed: bool,
}

impl Disk {
    pub fn new() -> Self {
        Self {
            store: Sqlite::create(Path::new(":memory:")).unwrap(),
            digests: Vec::new(),
            last_commit: (0, 0),
            fails_until: 0,
            pending: None,
            stalls: Vec::new(),
        }
    }

    pub fn begin(&mut self, commit: Commit, began: (Millis, u64), ends: Millis) {
        assert!(self.pending.is_none(), "a commit begins before the last has ended");
        self.pending = Some(PendingCommit { commit, began, ends, has_failed: false });
    }

    pub fn commit_ends(&self) -> Millis {
        self.pending.as_ref().map_or(Millis::MAX, |pending| pending.ends)
    }

    pub fn is_failing(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| pending.has_failed)
    }

    /// Returns the page that a commit has read, if one has succeeded now.
    pub fn poll(&mut self, now: Millis, rng: &mut Rng) -> Option<Option<Page>> {
        let pending = self.pending.take_if(|pending| pending.ends <= now)?;
        if self.fails_until <= now {
            return Some(self.land(&pending));
        }
        // A commit that reports an error may be on the disk all the same.
        if rng.u8(..4) == 0 {
            self.land(&pending);
        }
        self.pending = Some(PendingCommit { ends: self.fails_until, has_failed: true, ..pending });
        None
    }

    /// The process is gone. Returns whether a commit of it has landed since.
    pub fn abandon_commit(&mut self, lands: bool) -> bool {
        let Some(pending) = self.pending.take().filter(|_| lands) else { return false };
        self.land(&pending);
        true
    }

    pub fn note_stall(&mut self, from: Millis, until: Millis) {
        self.stalls.push([from, until]);
        self.stalls.sort_by_key(|[_, until]| *until);
    }

    /// What came before the result has had `window` of a working disk to be committed in.
    pub fn committed_until(&self, now: Millis, window: Millis) -> Millis {
        let mut time = now.saturating_sub(window);
        for [from, until] in self.stalls.iter().rev() {
            if *until >= time {
                time = time.min(from.saturating_sub(window));
            }
        }
        time
    }

    fn land(&mut self, PendingCommit { commit, began, .. }: &PendingCommit) -> Option<Page> {
        if std::mem::replace(&mut self.last_commit, *began) != *began {
            self.digests.push(commit.digest.clone());
        }
        self.store.commit(commit).expect("the store takes the commit")
    }
}
