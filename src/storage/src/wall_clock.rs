//! The system's wall clock.

use std::time::SystemTime;

use types::Stamp;

pub fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

pub fn unix_stamp() -> Stamp {
    Stamp((unix_millis() / 1000).try_into().unwrap_or(u32::MAX))
}
