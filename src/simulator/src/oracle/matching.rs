//! Whether amounts, each with the places that it may go to, can add up to the totals of those places.
//!
//! It is a maximum flow in a bipartite graph. Bounds on each total by itself would let an amount in doubt be billed
//! to two subscribers, or to none.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;

#[derive(Debug, PartialEq, Eq)]
pub enum Mismatch<P> {
    /// The place has so much more than it can have been given.
    TooMuch(P, u64),
    /// So much that belongs in one of these places is in none.
    TooLittle(Vec<P>, u64),
}

struct Graph {
    /// By source: what it has left to give, and what it gives to each of its places.
    left: Vec<u64>,
    given: Vec<BTreeMap<usize, u64>>,
    /// By place: what it has, and the sources that may give to it.
    filled: Vec<u64>,
    sources: Vec<Vec<usize>>,
}

/// One way in which the amounts add up.
pub struct Matching<'a, P> {
    graph: Graph,
    sources: Vec<&'a BTreeSet<P>>,
    places: Vec<P>,
}

/// `totals` must have every place that an amount names.
pub fn check<'a, P: Ord + Clone + 'a>(
    amounts: impl Iterator<Item = (&'a BTreeSet<P>, u64)>,
    totals: &BTreeMap<P, RangeInclusive<u64>>,
) -> Result<Matching<'a, P>, Mismatch<P>> {
    let mut merged = BTreeMap::<&BTreeSet<P>, u64>::new();
    for (places, amount) in amounts {
        *merged.entry(places).or_default() += amount;
    }
    // Those with the fewest places go first, so that a mismatch is named where there is no choice.
    let mut merged: Vec<(&BTreeSet<P>, u64)> = merged.into_iter().collect();
    merged.sort_by_key(|(places, _)| places.len());
    let places: Vec<&P> = totals.keys().collect();
    let mut graph = Graph {
        left: merged.iter().map(|(_, amount)| *amount).collect(),
        given: Vec::new(),
        filled: vec![0; places.len()],
        sources: vec![Vec::new(); places.len()],
    };
    for (source, (own_places, _)) in merged.iter().enumerate() {
        let indexes = own_places.iter().map(|place| places.binary_search(&place).expect("every place has a total"));
        graph.given.push(indexes.map(|place| (place, 0)).collect());
        for place in graph.given[source].keys() {
            graph.sources[*place].push(source);
        }
    }

    let least: Vec<u64> = totals.values().map(|total| *total.start()).collect();
    graph.fill_up_to(&least);
    if let Some(place) = (0..places.len()).find(|place| graph.filled[*place] < least[*place]) {
        return Err(Mismatch::TooMuch(places[place].clone(), least[place] - graph.filled[place]));
    }
    graph.fill_up_to(&totals.values().map(|total| *total.end()).collect::<Vec<u64>>());
    match graph.left.iter().position(|left| *left > 0) {
        Some(source) => Err(Mismatch::TooLittle(merged[source].0.iter().cloned().collect(), graph.left[source])),
        None => {
            let sources = merged.into_iter().map(|(places, _)| places).collect();
            Ok(Matching { graph, sources, places: places.into_iter().cloned().collect() })
        }
    }
}

impl<P: Ord + Clone> Matching<'_, P> {
    /// For each set of places, those that its amount can be in while every place keeps its total.
    pub fn possible_places(&self) -> BTreeMap<BTreeSet<P>, BTreeSet<P>> {
        let mut displaced = BTreeMap::new();
        let mut possible = BTreeMap::new();
        for (source, given) in self.graph.given.iter().enumerate() {
            let mut own = BTreeSet::new();
            for (&place, &amount) in given {
                if amount > 0 || displaced.entry(place).or_insert_with(|| self.graph.displaced_from(place))[source] {
                    own.insert(self.places[place].clone());
                }
            }
            possible.insert(self.sources[source].clone(), own);
        }
        possible
    }
}

impl Graph {
    /// No place ever loses by it.
    fn fill_up_to(&mut self, limits: &[u64]) {
        for source in 0..self.left.len() {
            while self.left[source] > 0
                && let Some(path) = self.path_to_room(source, limits)
            {
                let last_place = path[path.len() - 1].1;
                let moved = path.windows(2).map(|steps| self.given[steps[1].0][&steps[0].1]);
                let amount = moved.fold(self.left[source].min(limits[last_place] - self.filled[last_place]), u64::min);
                for (source, place) in &path {
                    *self.given[*source].entry(*place).or_default() += amount;
                }
                for steps in path.windows(2) {
                    *self.given[steps[1].0].entry(steps[0].1).or_default() -= amount;
                }
                self.left[source] -= amount;
                self.filled[last_place] += amount;
            }
        }
    }

    /// By source, whether more in `place` can push some of it out of where it is, so that the two could swap.
    fn displaced_from(&self, place: usize) -> Vec<bool> {
        let mut is_displaced = vec![false; self.left.len()];
        let mut seen = BTreeSet::from([place]);
        let mut waiting = vec![place];
        while let Some(place) = waiting.pop() {
            for &source in &self.sources[place] {
                if self.given[source][&place] > 0 && !std::mem::replace(&mut is_displaced[source], true) {
                    waiting.extend(self.given[source].keys().filter(|other| seen.insert(**other)));
                }
            }
        }
        is_displaced
    }

    /// The shortest chain of sources and places in which each source makes room for the one before, and the last
    /// place has room.
    fn path_to_room(&self, first: usize, limits: &[u64]) -> Option<Vec<(usize, usize)>> {
        let mut reached_by = BTreeMap::from([(first, None)]);
        let mut seen_places = BTreeSet::new();
        let mut waiting = VecDeque::from([first]);
        while let Some(source) = waiting.pop_front() {
            if let Some(&place) = self.given[source].keys().find(|place| self.filled[**place] < limits[**place]) {
                let steps = std::iter::successors(Some((source, place)), |(source, _)| reached_by[source]);
                let mut path: Vec<(usize, usize)> = steps.collect();
                path.reverse();
                return Some(path);
            }
            for &place in self.given[source].keys().filter(|place| seen_places.insert(**place)) {
                for &other in &self.sources[place] {
                    if self.given[other][&place] > 0 && !reached_by.contains_key(&other) {
                        reached_by.insert(other, Some((source, place)));
                        waiting.push_back(other);
                    }
                }
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is a place.
    fn judge(amounts: &[(&str, u64)], totals: &[(char, u64)]) -> Result<(), Mismatch<char>> {
        let amounts: Vec<(BTreeSet<char>, u64)> =
            amounts.iter().map(|(places, amount)| (places.chars().collect(), *amount)).collect();
        let totals = totals.iter().map(|(place, total)| (*place, *total..=*total)).collect();
        check(amounts.iter().map(|(places, amount)| (places, *amount)), &totals).map(drop)
    }

    #[test]
    fn the_totals_rule_out_the_places_that_no_swap_can_reach() {
        let [ab, ac, bc, cd] = ["ab", "ac", "bc", "cd"].map(|places| places.chars().collect::<BTreeSet<char>>());
        let totals = [('a', 5), ('b', 5), ('c', 5), ('d', 7)].map(|(place, total)| (place, total..=total)).into();
        let matching = check([(&ab, 5), (&ac, 5), (&bc, 5), (&cd, 7)].into_iter(), &totals).unwrap();
        let expected =
            [(ab.clone(), ab.clone()), (ac.clone(), ac.clone()), (bc.clone(), bc.clone()), (cd.clone(), ['d'].into())];
        assert_eq!(matching.possible_places(), expected.into());
    }

    #[test]
    fn an_amount_in_doubt_may_go_to_either_place_but_not_to_both_or_to_neither() {
        let amounts = [("a", 100), ("ab", 10)];
        assert_eq!(judge(&amounts, &[('a', 110), ('b', 0)]), Ok(()));
        assert_eq!(judge(&amounts, &[('a', 103), ('b', 7)]), Ok(()));
        assert_eq!(judge(&amounts, &[('a', 110), ('b', 10)]), Err(Mismatch::TooMuch('b', 10)));
        assert_eq!(judge(&amounts, &[('a', 100), ('b', 0)]), Err(Mismatch::TooLittle(vec!['a', 'b'], 10)));
    }

    #[test]
    fn an_amount_that_is_certain_does_not_hide_behind_one_in_doubt() {
        assert_eq!(judge(&[("a", 100), ("ab", 10)], &[('a', 99), ('b', 11)]), Err(Mismatch::TooMuch('b', 1)));
    }

    #[test]
    fn amounts_make_room_for_each_other() {
        let amounts = [("ab", 5), ("bc", 5), ("ad", 5)];
        assert_eq!(judge(&amounts, &[('a', 5), ('b', 5), ('c', 5), ('d', 0)]), Ok(()));
    }
}
