//! The details that are the same for all listed subscribers of a package are kept once.

use std::sync::Arc;

use foldhash::HashMap;
use types::Name;

use super::Details;

#[derive(Default)]
pub struct SharedDetails(HashMap<Name, Arc<Details>>);

impl SharedDetails {
    /// Details that say no more than a package give way to the shared ones.
    pub fn share(&mut self, details: &mut Option<Arc<Details>>) {
        let Some(own) = details.as_mut().filter(|own| Arc::strong_count(own) == 1) else { return };
        let Some(package) = own.package.clone() else { return };
        if **own != (Details { package: Some(package.clone()), ..Details::default() }) {
            return;
        }
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, shared| Arc::strong_count(shared) > 1);
            self.0.reserve(self.0.len() + 1);
        }
        *own = self.0.entry(package).or_insert_with(|| own.clone()).clone();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, name};

    #[test]
    fn only_a_bare_package_is_shared_and_one_that_nobody_has_is_forgotten() {
        let mut table = SharedDetails::default();
        let mut share = |package: &str, ask_again| {
            let mut details = Some(Arc::new(Details { package: Some(name(package)), ask_again, ..Details::default() }));
            table.share(&mut details);
            details.unwrap()
        };
        let first = share("basic", None);
        for number in 0..1000 {
            share(&format!("gone{number}"), None);
        }
        let others = [share("basic", None), share("basic", Some(at(5))), share("gold", None)];
        assert_eq!(others.map(|other| Arc::ptr_eq(&first, &other)), [true, false, false]);
        assert!(table.0.len() < 20);
    }
}
