//! Which outputs a record goes to.

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub kinds: Vec<String>,
    /// Raw data records with these tags, whether or not the dictionary knows them.
    pub tags: Vec<u32>,
    pub output: String,
    /// Higher goes first, and is dropped last.
    pub priority: u8,
}

/// Each output that takes such a record, once, with the highest priority that a route gives it.
pub fn destinations<'a>(routes: &'a [Route], kind: &str, tag: Option<u32>) -> Vec<(&'a str, u8)> {
    let takes =
        |route: &&Route| route.kinds.iter().any(|own| own == kind) || tag.is_some_and(|tag| route.tags.contains(&tag));
    let mut found: Vec<_> = routes.iter().filter(takes).map(|route| (route.output.as_str(), route.priority)).collect();
    found.sort_unstable_by(|a, b| b.cmp(a));
    found.dedup_by_key(|(output, _)| *output);
    found
}
