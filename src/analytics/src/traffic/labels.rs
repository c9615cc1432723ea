//! Names as small numbers, so that a flow's key is cheap to hash and to store.

use foldhash::HashMap;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(u32);

format::storable_newtype!(Label => u32);

/// A name keeps its label for as long as these last.
#[derive(Clone, Debug)]
pub struct Labels {
    names: Vec<String>,
    by_name: HashMap<String, Label>,
}

impl Label {
    /// All that a bound keeps from having a name of its own.
    pub const OTHER: Self = Self(0);

    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

impl Labels {
    pub fn label(&mut self, name: &str) -> Label {
        self.by_name.get(name).copied().unwrap_or_else(|| {
            let label = Label(self.names.len() as u32);
            self.names.push(name.into());
            self.by_name.insert(name.into(), label);
            label
        })
    }

    /// For a name that the settings do not have. A new one takes from `capacity`, and is "other" once that is used up.
    pub(super) fn admit(&mut self, name: &str, capacity: &mut usize) -> Label {
        if !self.by_name.contains_key(name) {
            let Some(left) = capacity.checked_sub(1) else { return Label::OTHER };
            *capacity = left;
        }
        self.label(name)
    }

    pub fn name(&self, label: Label) -> &str {
        self.names.get(label.index()).map_or("other", String::as_str)
    }

    pub(super) fn into_names(self) -> Vec<String> {
        self.names
    }
}

impl Default for Labels {
    fn default() -> Self {
        let mut labels = Self { names: Vec::new(), by_name: HashMap::default() };
        labels.label("other");
        labels
    }
}
