//! Random numbers and thread priority, from the operating system.

use std::io;

pub fn random() -> io::Result<u64> {
    getrandom::u64().map_err(|error| io::Error::other(format!("the system gives no random numbers: {error}")))
}

/// Where threads share a core, flows come first: the kernel keeps them only for moments.
pub fn yield_to_receivers() {
    let _ = rustix::process::nice(5);
}
