//! A commit's digest as it is stored: a time, and then fingerprints, each as eight big-endian bytes.

use engine::cluster::{Digest, Fingerprint};
use types::Time;

pub fn unpack_digest(data: &[u8]) -> Digest {
    let mut words = data.as_chunks().0.iter().map(|bytes| u64::from_be_bytes(*bytes));
    Digest { received: Time::from_millis(words.next().unwrap_or(0)), named: words.map(Fingerprint).collect() }
}

pub fn pack_digest(Digest { received, named }: &Digest) -> Vec<u8> {
    [received.millis()].into_iter().chain(named.iter().map(|own| own.0)).flat_map(u64::to_be_bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_keeps_its_bytes() {
        let bytes = [0, 0, 0, 0, 0, 0, 1, 2, 1, 2, 3, 4, 5, 6, 7, 8];
        let digest = unpack_digest(&bytes);
        assert_eq!((digest.received.millis(), &digest.named[..]), (258, &[Fingerprint(0x0102_0304_0506_0708)][..]));
        assert_eq!(pack_digest(&digest), bytes);
    }
}
