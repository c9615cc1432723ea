//! Reading ahead in tables that are far larger than the processor's cache.
//!
//! The processor waits for as many misses together as fit among its next hundred or so instructions. So a loop that
//! misses must be short.

const AT_ONCE: usize = 128;

/// Begins to bring `value` into the cache. Give one such hint in each turn of a loop: a burst of them is dropped.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    safe_arch::prefetch_t0(value);
    // No other processor has a hint that safe Rust can give.
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

/// Reads from each of `entries` in a loop that does nothing else, ahead of work that is too long for [`prefetch`].
#[inline(always)]
pub fn warm<'a, T: 'a>(mut entries: impl Iterator<Item = &'a T>, read: impl Fn(&T) -> u64) {
    while let Some(first) = entries.next() {
        let mut found = [first; AT_ONCE];
        let mut count = 1;
        for (place, entry) in found[1..].iter_mut().zip(&mut entries) {
            *place = entry;
            count += 1;
        }
        std::hint::black_box(found[..count].iter().fold(0, |all, entry| all ^ read(entry)));
    }
}
