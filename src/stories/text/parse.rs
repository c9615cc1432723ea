//! From a file's lines to stories.

use std::ops::Range;

#[derive(Default)]
pub struct Story {
    pub title: String,
    /// The keys of each `[[source]]`.
    pub sources: Vec<Pairs>,
    /// Lines of TOML.
    pub settings: String,
    /// Users with their addresses.
    pub list: Vec<(String, String)>,
    pub steps: Vec<Step>,
    /// Seconds in which a crash would tell billing of usage that is yet to move.
    pub untold: Option<Range<u64>>,
    /// Each a word and its values.
    pub outcomes: Vec<Vec<String>>,
}

pub struct Step {
    pub second: u64,
    pub kind: String,
    /// The words that are no pairs.
    pub words: Vec<String>,
    pub pairs: Pairs,
}

#[derive(Default)]
pub struct Pairs(pub Vec<(String, String)>);

impl Story {
    pub fn may_crash_after(&self, step: usize) -> bool {
        self.untold.as_ref().is_none_or(|untold| !untold.contains(&self.steps[step].second))
    }
}

impl Pairs {
    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| own == key).map(|(_, value)| value.as_str())
    }

    pub fn number(&self, key: &str) -> Option<u64> {
        self.get(key).map(|value| value.parse().unwrap())
    }
}

pub fn stories(text: &str) -> Vec<Story> {
    let mut stories: Vec<Story> = Vec::new();
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let (first, rest) = line.split_once(' ').unwrap_or((line, ""));
        if first == "==" {
            stories.push(Story { title: rest.into(), ..Story::default() });
            continue;
        }
        let story = stories.last_mut().expect("a story begins with ==");
        let (mut words, pairs) = words_and_pairs(rest);
        match (first, first.parse()) {
            (_, Ok(second)) => story.steps.push(Step { second, kind: words.remove(0), words, pairs }),
            ("source", _) => story.sources.push(pairs),
            ("set", _) => story.settings += &format!("{rest}\n"),
            ("list", _) => story.list.push((words.remove(0), words.join(" "))),
            ("untold", _) => story.untold = Some(words[0].parse().unwrap()..words[1].parse().unwrap()),
            _ => story.outcomes.push(line.split_whitespace().map(String::from).collect()),
        }
    }
    stories
}

/// Spaces set them apart, but for those within quotes.
fn words_and_pairs(text: &str) -> (Vec<String>, Pairs) {
    let (mut words, mut pairs) = (Vec::new(), Pairs::default());
    for (index, part) in text.split('"').enumerate() {
        let items: Vec<&str> = if index % 2 == 1 { vec![part] } else { part.split_whitespace().collect() };
        for item in items {
            match item.split_once('=') {
                Some((key, value)) => pairs.0.push((key.into(), value.into())),
                None => words.push(item.into()),
            }
        }
    }
    (words, pairs)
}
