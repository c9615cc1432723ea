//! Growth for the tables that have an entry per subscriber.

/// glibc gives an allocation of this size pages of its own, which cost nothing until used and grow without a copy.
/// A smaller one that keeps doubling leaves its old copies behind in the heap.
const OWN_PAGES: usize = 33 << 20;
const SMALL: usize = 256 << 10;

/// Reserves capacity for `more` entries.
#[inline]
pub fn reserve_for<T>(table: &mut Vec<T>, more: usize) {
    let wanted = table.len() + more;
    if wanted > table.capacity() && wanted * size_of::<T>() > SMALL {
        table.reserve(more.max(OWN_PAGES / size_of::<T>()));
    }
}
