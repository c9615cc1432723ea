//! Man pages and shell completions, made from the grammar of the command line.

use std::path::Path;

use clap::Command;
use clap_complete::Shell;

use crate::cli::Error;
use crate::cli::output::Output;

pub fn completions(mut grammar: Command, shell: Shell, out: &mut Output) -> Result<(), Error> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut grammar, "flowtally", &mut script);
    out.raw(&script)
}

pub fn write_pages(grammar: Command, directory: &Path) -> Result<(), Error> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(grammar, directory))
        .map_err(|error| Error::failed(format!("cannot write the pages into {}: {error}", directory.display())))
}
