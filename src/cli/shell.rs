//! The commands for a running gateway at a prompt, or from a pipe.

use std::io::{self, BufRead, IsTerminal};
use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser, Subcommand};
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Context, Editor};
use types::StopReason;

use super::arguments::ControlCommand;
use super::client::Client;
use super::output::{Output, note, report, say};
use super::setup::doctor;
use super::{Error, check, control};
use crate::config::DEFAULT_PATH;

#[derive(Parser)]
#[command(name = "", no_binary_name = true, disable_version_flag = true, override_usage = "COMMAND [--json]")]
struct Line {
    /// Print JSON, for programs
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: ShellCommand,
}

#[derive(Subcommand)]
enum ShellCommand {
    #[command(flatten)]
    Control(ControlCommand),
    /// Validate the settings, and say what they will do
    Check,
    /// Test ports, permissions, buffers, disk, servers and sources
    Doctor,
    /// Leave the shell
    #[command(alias = "quit")]
    Exit,
}

#[derive(PartialEq)]
enum Outcome {
    Done,
    Failed,
    Exit,
}

/// From a pipe, every line is run, and the shell fails if any did.
pub fn run(mut client: Client, json: bool) -> Result<(), Error> {
    if io::stdin().is_terminal() {
        client.catch_interrupts();
        return prompt(&client, json);
    }
    let mut failures = 0;
    for line in io::stdin().lock().split(b'\n') {
        let line = line.map_err(|error| Error::failed(format!("cannot read the commands: {error}")))?;
        match execute(&client, String::from_utf8_lossy(&line).trim_start_matches('\u{feff}'), json)? {
            Outcome::Done => {}
            Outcome::Failed => failures += 1,
            Outcome::Exit => break,
        }
    }
    if failures == 0 { Ok(()) } else { Err(Error::failed(format!("{failures} of the commands failed"))) }
}

fn prompt(client: &Client, json: bool) -> Result<(), Error> {
    client.get("/v1/status")?;
    let settings = rustyline::Config::builder().auto_add_history(true).completion_type(CompletionType::List).build();
    let mut editor: Editor<Completion, FileHistory> = Editor::with_config(settings).map_err(Error::failed)?;
    editor.set_helper(Some(Completion));
    let history = std::env::var_os("HOME").map(|home| PathBuf::from(home).join(".flowtally_history"));
    if let Some(history) = &history {
        let _ = editor.load_history(history);
    }
    note("Type help for the commands, Tab to complete, and Ctrl-D to leave.");
    loop {
        match editor.readline("flowtally> ") {
            Ok(line) => {
                if let Some(history) = &history {
                    let _ = editor.append_history(history);
                }
                if execute(client, &line, json)? == Outcome::Exit {
                    return Ok(());
                }
            }
            Err(ReadlineError::Interrupted) => {}
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(Error::failed(error)),
        }
    }
}

/// A command's own failure is reported here. The error is for output that cannot be written.
fn execute(client: &Client, line: &str, json: bool) -> Result<Outcome, Error> {
    let Some(words) = shlex::split(line.trim_end()) else {
        report(&Error::failed("a quote is not closed"));
        return Ok(Outcome::Failed);
    };
    let result = match Line::try_parse_from(&words) {
        _ if words.is_empty() => Ok(()),
        Ok(Line { command, json: own }) => {
            let out = &mut Output::new(json || own);
            let settings = client.settings().unwrap_or(Path::new(DEFAULT_PATH));
            let result = match command {
                ShellCommand::Control(command) => control::run(client, command, out),
                ShellCommand::Check => check::run(settings, out),
                ShellCommand::Doctor => doctor::run(settings, client, out),
                ShellCommand::Exit => return Ok(Outcome::Exit),
            };
            result.and(out.flush())
        }
        Err(usage) if usage.use_stderr() => {
            note(usage.to_string().trim_end());
            return Ok(Outcome::Failed);
        }
        Err(help) => {
            let out = &mut Output::new(false);
            say!(out, "{}", help.to_string().trim_end());
            out.flush()
        }
    };
    match result {
        Ok(()) | Err(Error::Interrupted) => Ok(Outcome::Done),
        Err(Error::ClosedPipe) => Err(Error::ClosedPipe),
        Err(error) => {
            report(&error);
            Ok(Outcome::Failed)
        }
    }
}

struct Completion;

impl rustyline::Helper for Completion {}
impl rustyline::highlight::Highlighter for Completion {}
impl rustyline::validate::Validator for Completion {}
impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}

impl Completer for Completion {
    type Candidate = String;

    fn complete(&self, line: &str, cursor: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(completions(line.get(..cursor).unwrap_or(line)))
    }
}

/// Where the last word begins, and what it may become.
fn completions(typed: &str) -> (usize, Vec<String>) {
    let (before, word) = typed.split_at(typed.rfind(' ').map_or(0, |space| space + 1));
    let mut root = Line::command();
    root.build();
    let command =
        before.split_whitespace().fold(&root, |command, word| command.find_subcommand(word).unwrap_or(command));
    let candidates: Vec<String> = if before.trim_end().ends_with("--reason") {
        StopReason::ALL.iter().map(|reason| format!("{reason} ")).collect()
    } else {
        let commands = command.get_subcommands().map(|command| format!("{} ", command.get_name()));
        let flags = command.get_arguments().filter_map(|argument| argument.get_long()).map(|flag| format!("--{flag} "));
        let keys = command
            .get_positionals()
            .filter(|argument| argument.get_id() == "key")
            .flat_map(|_| ["ip=", "user=", "session="]);
        commands
            .chain(keys.map(String::from))
            .chain(flags.filter(|_| word.starts_with('-') || !command.has_subcommands()))
            .collect()
    };
    (before.len(), candidates.into_iter().filter(|candidate| candidate.starts_with(word)).collect())
}

#[cfg(test)]
mod tests {
    use super::completions;

    #[test]
    fn commands_flags_keys_and_reasons_are_completed() {
        assert_eq!(completions("ses"), (0, vec!["session ".into()]));
        assert_eq!(completions("session re"), (8, vec!["restart ".into(), "reauth ".into()]));
        assert_eq!(completions("session start --ip 10.0.0.1 --u").1, ["--user "]);
        assert_eq!(completions("session show u").1, ["user="]);
        assert_eq!(completions("session stop user=a --reason idl").1, ["idle_timeout "]);
    }
}
