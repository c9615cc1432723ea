//! An operator's way in: the package, `init`, `import`, the shadow run, `reconcile`, the inquiries and RadSec.

pub mod certificates;
mod doctor;
mod inquiries;
mod package;
mod radsec;
mod reconcile;
mod settings;

use crate::peers::Outcome;

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// The output of a command that must succeed.
#[track_caller]
fn succeeded(outcome: Outcome) -> String {
    assert_eq!(outcome.code, 0, "{}{}", outcome.stdout, outcome.stderr);
    outcome.stdout
}
