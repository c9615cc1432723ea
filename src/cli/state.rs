//! `state …`. These work on the files or the database, with or without a daemon.

use std::path::Path;

use engine::{Audit, BooksView};
use storage::store::{StateDirectory, StateLocation, relocate};

use super::arguments::{Backend, StateCommand};
use super::output::{Output, plural, say, time};
use super::{Error, status};
use crate::config::{Config, DEFAULT_PATH, StatePaths, find_state};

pub fn run(command: StateCommand, settings: Option<&Path>, out: &mut Output) -> Result<(), Error> {
    let now = jiff::Timestamp::now().as_second();
    match command {
        StateCommand::Check { path } => {
            let place = path.map_or_else(|| find_state(settings), |path| Ok(StateLocation::Files(path)))?;
            let audit = place.check()?;
            if audit.books.are_balanced() {
                return show(&audit, &format!("The state in {place} is sound"), out);
            }
            show(&audit, &format!("The state in {place} is undamaged"), out)?;
            Err(Error::failed(
                "its books do not add up: the gateway lost track of usage while it ran, and can still start",
            ))
        }
        StateCommand::Backup { file } => {
            show(&find_state(settings)?.back_up(&file)?, &format!("Wrote and verified {}", file.display()), out)
        }
        StateCommand::Restore { file, latest } => {
            let directory = settings.map_or_else(|| Ok(StatePaths::default()), StatePaths::find)?.state_dir;
            let aside = StateDirectory::restore(&directory, &file, latest, now)?;
            let kept =
                aside.map(|aside| format!(" (the old state is kept in {})", aside.display())).unwrap_or_default();
            let next = match find_state(settings) {
                Ok(StateLocation::Cluster(_)) => {
                    " into the state directory, from where `state migrate --to postgres` takes it"
                }
                _ => "",
            };
            show(&StateLocation::Files(directory).check()?, &format!("Restored {}{next}{kept}", file.display()), out)
        }
        StateCommand::Migrate { to } => {
            let config = Config::load(settings.unwrap_or(Path::new(DEFAULT_PATH)))?;
            let directory = &config.fixed.places.state_dir;
            let no_url = "name the database in store.url, whichever way the state goes";
            let group = config.fixed.cluster.as_ref().ok_or_else(|| Error::failed(no_url))?;
            if to == Backend::Postgres {
                let (audit, aside) = relocate::to_database(directory, group, &config.claims(), now)?;
                show(&audit, &format!("Moved the state to {group}, and its old files to {}", aside.display()), out)
            } else {
                let audit = relocate::to_directory(directory, group)?;
                show(
                    &audit,
                    &format!("Moved the state to {}; remove store.url before the next start", directory.display()),
                    out,
                )
            }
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
