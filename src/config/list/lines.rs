//! On which line of the list an address or a DHCP client stands, in eight bytes a row.

use std::hash::{BuildHasher, Hash};

use engine::client_key;
use foldhash::quality::FixedState;
use types::{Name, Prefix};

/// Short hashes, each with its line.
#[derive(Clone, Debug, Default)]
pub struct ListLines(Vec<(u32, u32)>);

impl ListLines {
    /// One address for each row is enough.
    pub fn add_address(&mut self, prefix: Prefix, line: u32) {
        self.0.push((short_hash(prefix), line));
    }

    pub fn add_dhcp_id(&mut self, id: &Name, line: u32) {
        self.0.push((short_hash(client_key(id)), line));
    }

    /// Call it before any look-up.
    pub fn sort(&mut self) {
        self.0.sort_unstable();
        self.0.shrink_to_fit();
    }

    pub fn of_address(&self, prefix: Prefix) -> Option<u32> {
        self.find(short_hash(prefix))
    }

    pub fn of_dhcp_id(&self, id: &Name) -> Option<u32> {
        self.find(short_hash(client_key(id)))
    }

    /// No line is better than a wrong one, so rows that share a hash have none.
    fn find(&self, hash: u32) -> Option<u32> {
        let first = self.0.partition_point(|(own, _)| *own < hash);
        let mut lines = self.0[first..].iter().take_while(|(own, _)| *own == hash).map(|(_, line)| *line);
        lines.next().filter(|_| lines.next().is_none())
    }
}

fn short_hash(key: impl Hash) -> u32 {
    FixedState::default().hash_one(key) as u32
}
