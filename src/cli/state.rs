//! `state …`. These work on the files or the database, with or without a daemon.

use std::path::Path;

use engine::{Audit, BooksView};
use storage::export::ReportsFile;
use storage::store::{StateDirectory, StateLocation, relocate};

use super::arguments::{Backend, StateCommand};
use super::output::{Output, plural, say, time};
use super::{Error, status};
use crate::config::{Config, DEFAULT_PATH, StatePaths, find_reports, find_state};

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
        StateCommand::Backup { file, reports } => back_up(&file, reports, settings, out),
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

/// The pipeline takes from the state and the report database from the pipeline, so in this order no record is missed.
fn back_up(file: &Path, with_reports: bool, settings: Option<&Path>, out: &mut Output) -> Result<(), Error> {
    let mut copies = Vec::new();
    if with_reports {
        copies.push((ReportsFile::Pipeline, file.with_extension("pipeline.db")));
        copies.push((ReportsFile::Database, file.with_extension("reports.db")));
    }
    if let Some((_, taken)) = copies.iter().find(|(_, copy)| copy.symlink_metadata().is_ok()) {
        return Err(Error::failed(format!("{} exists; name a new file", taken.display())));
    }
    let audit = find_state(settings)?.back_up(file)?;
    let mut verdict = format!("Wrote and verified {}", file.display());
    for (kind, copy) in copies {
        if kind.back_up(&find_reports(settings)?, &copy)? {
            verdict = format!("Wrote {}. {verdict}", copy.display());
        }
    }
    show(&audit, &verdict, out)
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
