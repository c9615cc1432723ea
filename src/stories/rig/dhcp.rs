//! A rig with lease files in a folder, which it follows as the daemon's thread does.

use std::fs;
use std::io::Write;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use flow::testing::EXPORTED;
use tempfile::TempDir;

use super::Rig;
use crate::config::list::{ListOrigin, ListRules};
use crate::dhcp::{Leases, ServerFiles};

pub const KEA_HEADER: &str = "address,hwaddr,valid_lifetime,expire,state\n";

pub struct DhcpRig {
    rig: Rig,
    folder: TempDir,
    files: ServerFiles,
    leases: Leases,
    has_compared: bool,
}

/// That of the client who is called by a letter from a to f.
pub fn mac(client: char) -> String {
    format!("02:00:00:00:00:0{client}")
}

impl DhcpRig {
    /// `server` is `kea` or `dnsmasq`, and `keys` go into its table. It is the rig's 20th second when this returns.
    pub fn new(server: &str, keys: &str, settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("leases");
        fs::write(&path, if server == "kea" { KEA_HEADER } else { "" }).unwrap();
        let rig = Rig::new(&format!("{settings}\n[[dhcp]]\nname = 'own'\n{server}_leases = {path:?}\n{keys}"));
        let files = ServerFiles::new(rig.config.dhcp.servers[0].clone());
        let leases = Leases::new(&rig.config.dhcp, rig.now.time);
        let mut rig = Self { rig, folder, files, leases, has_compared: false };
        rig.pass_until(20);
        rig
    }

    pub fn path(&self, suffix: &str) -> PathBuf {
        self.folder.path().join(format!("leases{suffix}"))
    }

    pub fn append(&self, text: &str) {
        fs::File::options().append(true).open(self.path("")).unwrap().write_all(text.as_bytes()).unwrap();
        self.date_file();
    }

    /// Adds a row to Kea's file, for a lease that was given or renewed at so many seconds from the rig's start.
    pub fn kea_row(&self, address: &str, client: char, second: u32, lifetime: u32) {
        self.append(&format!("{address},{},{lifetime},{},0\n", mac(client), EXPORTED + second + lifetime));
    }

    /// Each is an address, its client and the second of its expiry.
    pub fn write_dnsmasq(&self, leases: &[(&str, char, u32)]) {
        let line = |(address, client, expiry): &(&str, char, u32)| {
            format!("{} {} {address} * *\n", EXPORTED + expiry, mac(*client))
        };
        fs::write(self.path(""), leases.iter().map(line).collect::<String>()).unwrap();
        self.date_file();
    }

    fn date_file(&self) {
        let now = UNIX_EPOCH + Duration::from_millis(self.now.unix_millis);
        fs::File::open(self.path("")).unwrap().set_modified(now).unwrap();
    }

    pub fn list(&mut self, text: &str) {
        fs::write(self.path(".list"), text).unwrap();
        let origin = ListOrigin::File { path: self.path(".list"), encoding: None };
        let list = origin.load(&ListRules::of(&self.config), None).unwrap().unwrap();
        self.rig.apply_list(list.packed, true).unwrap();
        self.leases.repeat_all(self.rig.now.time);
        self.poll();
    }

    /// The gateway is killed, and is back at that second. `meanwhile` happens to the files.
    pub fn crash_until(&mut self, second: u64, meanwhile: impl FnOnce(&Self)) {
        self.command(|_| ());
        meanwhile(self);
        let downtime = (u64::from(EXPORTED) + second) * 1000 - self.now.time.millis();
        self.rig.crash(&format!("{downtime}ms"));
        self.files.rewind();
        self.leases = Leases::new(&self.config.dhcp, self.engine.metered_until());
        self.has_compared = false;
        self.poll();
    }

    /// Until so many seconds after the rig's start, with a look at the files in each tenth of a second.
    pub fn pass_until(&mut self, second: u64) {
        let end = (u64::from(EXPORTED) + second) * 1000;
        while self.now.time.millis() < end {
            let step = Duration::from_millis((end - self.now.time.millis()).min(100));
            self.rig.wait(&format!("{}ms", step.as_millis()));
            self.poll();
        }
    }

    /// What billing has taken by then, with each client's letter for its MAC address.
    pub fn billed_by(&mut self, second: u64) -> Vec<String> {
        self.pass_until(second);
        self.billed().iter().map(|line| line.replace("02:00:00:00:00:0", "")).collect()
    }

    pub fn poll(&mut self) {
        let now = self.now;
        for reading in self.files.poll(self.leases.heard_until(0, now)) {
            self.leases.take(0, reading, now);
        }
        if self.leases.has_read_all() && !std::mem::replace(&mut self.has_compared, true) {
            self.leases.compare_with(self.rig.engine.view().leased_prefixes(0).0, now.time);
        }
        self.rig.engine.take_leases(self.leases.poll_news(now.time));
        self.rig.wait("0s");
    }
}

impl Deref for DhcpRig {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl DerefMut for DhcpRig {
    fn deref_mut(&mut self) -> &mut Rig {
        &mut self.rig
    }
}
