//! `state check`, `state backup` and `state restore`. They work on the files, with or without a daemon.

use super::arguments::StateCommand;
use super::output::{Output, plural, say, time};
use super::{Error, status};
use crate::config::{ConfigError, Places};
use crate::session::{Audit, BooksView};
use crate::store::{self, StateDirectory};

pub fn run(
    command: StateCommand,
    places: impl Fn() -> Result<Places, ConfigError>,
    out: &mut Output,
) -> Result<(), Error> {
    let directory = || places().map(|places| places.state_dir);
    match command {
        StateCommand::Check { path } => {
            let path = path.map_or_else(directory, Ok)?;
            show(&store::check(&path)?, &format!("The state in {} is sound", path.display()), out)
        }
        StateCommand::Backup { file } => {
            show(&store::back_up(&directory()?, &file)?, &format!("Wrote and verified {}", file.display()), out)
        }
        StateCommand::Restore { file, latest } => {
            let directory = directory()?;
            let aside = StateDirectory::restore(&directory, &file, latest, jiff::Timestamp::now().as_second())?;
            let kept =
                aside.map(|aside| format!(" (the old state is kept in {})", aside.display())).unwrap_or_default();
            show(&store::check(&directory)?, &format!("Restored {}{kept}", file.display()), out)
        }
    }
}

fn show(audit: &Audit, verdict: &str, out: &mut Output) -> Result<(), Error> {
    #[derive(serde::Serialize)]
    struct Report {
        bindings: usize,
        outbox: u64,
        last_commit: Option<jiff::Timestamp>,
        books: BooksView,
    }
    let last_commit = audit.last_commit.map(|now| now.timestamp(now.time));
    let report = Report { bindings: audit.bindings, outbox: audit.backlog, last_commit, books: (&audit.books).into() };
    if out.is_json() {
        return out.json(&report);
    }
    let as_of = last_commit.map(|last| format!(", as of {}", time(last))).unwrap_or_default();
    say!(
        out,
        "{verdict}: {} and {} in the outbox{as_of}.\n",
        plural(report.bindings, "binding"),
        plural(report.outbox, "record")
    );
    status::books(&report.books, out)
}
