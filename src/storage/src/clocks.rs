//! The system's wall clock, and its uptime.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use types::{Stamp, Uptime};

static BOOT: LazyLock<u128> = LazyLock::new(|| {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    u128::from_str_radix(&id.trim().replace('-', ""), 16).unwrap_or(0)
});

pub fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

pub fn unix_stamp() -> Stamp {
    Stamp((unix_millis() / 1000).try_into().unwrap_or(u32::MAX))
}

pub fn uptime() -> Uptime {
    Uptime { boot: *BOOT, millis: 0 } + Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
}
