//! Man pages and shell completions, made from the grammar of the command line.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Error;
use crate::cli::arguments::Arguments;
use crate::cli::output::Output;

pub fn completions(shell: Shell, out: &mut Output) -> Result<(), Error> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "flowtally", &mut script);
    out.raw(&script)
}

pub fn write_pages(directory: &Path) -> Result<(), Error> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Arguments::command(), directory))
        .map_err(|error| Error::failed(format!("cannot write the pages into {}: {error}", directory.display())))
}
