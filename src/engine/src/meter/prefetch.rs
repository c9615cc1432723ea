//! A hint to the processor, for tables that are far larger than its cache.

/// Begins to bring `value` into the cache, and does not wait for it.
#[inline(always)]
pub fn prefetch<T: Copy>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    safe_arch::prefetch_t0(value);
    // Nothing depends on this load, so the processor goes on for a while.
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(*value);
}
