//! Questions on standard error, answered on standard input.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};

use crate::cli::Error;
use crate::cli::output::note;
use crate::config::text::trim;

const MAX_ANSWER: u64 = 4096;

/// `option` is what answers the question on the command line. At a terminal, a wrong answer brings the question again.
pub fn ask<T>(question: &str, option: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Error> {
    loop {
        let _ = write!(io::stderr(), "{question} ");
        let mut line = String::new();
        let read = io::stdin().lock().take(MAX_ANSWER).read_line(&mut line);
        if !io::stdin().is_terminal() {
            note("");
        }
        match (read, parse(trim(&line))) {
            (Ok(0), _) => return Err(Error::failed(format!("there is no answer; give one, or the option {option}"))),
            (Err(error), _) => return Err(Error::failed(format!("cannot read the answer for {option}: {error}"))),
            (_, Ok(answer)) => return Ok(answer),
            (_, Err(cause)) if io::stdin().is_terminal() => note(format_args!("  {cause}")),
            (_, Err(cause)) => return Err(Error::failed(format!("{option}: {cause}"))),
        }
    }
}

/// What is typed is not shown.
pub fn ask_hidden<T>(question: &str, option: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Error> {
    let apply = |mode: &Termios| _ = tcsetattr(io::stdin(), SetArg::TCSANOW, mode);
    let usual = tcgetattr(io::stdin()).ok();
    if let Some(mut hidden) = usual.clone() {
        hidden.local_flags = (hidden.local_flags - LocalFlags::ECHO) | LocalFlags::ECHONL;
        apply(&hidden);
    }
    let answer = ask(question, option, parse);
    if let Some(usual) = &usual {
        apply(usual);
    }
    answer
}

pub fn not_empty(text: &str) -> Result<String, String> {
    if text.is_empty() { Err("it must not be empty".into()) } else { Ok(text.into()) }
}
