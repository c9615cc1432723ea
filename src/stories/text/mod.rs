//! Plays the stories in `tests/stories`, whose README gives the format. `STORIES=FOLDER` plays others.

mod parse;
mod play;

use std::panic::catch_unwind;
use std::path::PathBuf;

use parse::Story;
use radius::Dictionary;

fn own_folder() -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/stories")
}

fn stories() -> Vec<Story> {
    let folder = std::env::var_os("STORIES").map_or_else(own_folder, PathBuf::from);
    let files = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = files.filter(|path| path.extension().is_some_and(|extension| extension == "txt"));
    let stories: Vec<Story> = files.flat_map(|path| parse::stories(&std::fs::read_to_string(path).unwrap())).collect();
    assert!(!stories.is_empty());
    stories
}

/// Plays each story with each of the crashes that `crashes` gives for it, and names all that fail.
fn play_all(crashes: impl Fn(&Story) -> Vec<Option<usize>>) {
    let mut dictionary = Dictionary::shipped();
    dictionary.load(&own_folder().join("dictionary"), &mut |path| Ok(std::fs::read_to_string(path).ok())).unwrap();
    let mut failed = Vec::new();
    for story in stories() {
        for crash in crashes(&story) {
            if catch_unwind(|| play::play(&story, &dictionary, crash)).is_err() {
                let when = crash.map(|step| format!(", with a crash after step {}", step + 1));
                failed.push(format!("{}{}", story.title, when.unwrap_or_default()));
            }
        }
    }
    assert!(failed.is_empty(), "these stories end otherwise: {failed:#?}");
}

#[test]
fn each_story_ends_in_its_bills() {
    play_all(|_| vec![None]);
}

#[test]
fn each_story_ends_in_its_bills_after_a_crash_at_any_step() {
    play_all(|story| (0..story.steps.len()).filter(|step| story.may_crash_after(*step)).map(Some).collect());
}
