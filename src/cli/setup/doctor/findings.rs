//! What the doctor has found, and how it is shown.

use serde::Serialize;

use crate::api::{Condition, Health};
use crate::cli::Error;
use crate::cli::output::{Output, plural, say, word};

#[derive(Default)]
pub struct Findings(Vec<Finding>);

#[derive(Serialize)]
struct Finding {
    verdict: Verdict,
    finding: String,
    #[serde(rename = "mend")]
    fix: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Ok,
    Warning,
    Failed,
}

impl Findings {
    pub fn ok(&mut self, finding: impl Into<String>) {
        self.0.push(Finding { verdict: Verdict::Ok, finding: finding.into(), fix: None });
    }

    pub fn warn(&mut self, finding: impl Into<String>, fix: impl Into<String>) {
        self.0.push(Finding { verdict: Verdict::Warning, finding: finding.into(), fix: Some(fix.into()) });
    }

    pub fn fail(&mut self, finding: impl Into<String>, fix: impl Into<String>) {
        self.0.push(Finding { verdict: Verdict::Failed, finding: finding.into(), fix: Some(fix.into()) });
    }

    pub fn health(&mut self, health: &Health) {
        if health.status == Condition::Ok {
            self.ok("the gateway's health is ok");
        }
        for problem in &health.problems {
            self.fail(format!("{}: {}", word(problem.problem), problem.text), &problem.fix);
        }
    }

    /// Ends in an error if a test has failed.
    pub fn show(&self, out: &mut Output) -> Result<(), Error> {
        if out.is_json() {
            out.json(&self.0)?;
        } else {
            self.0.iter().try_for_each(|finding| finding.show(out))?;
        }
        match self.0.iter().filter(|finding| finding.verdict == Verdict::Failed).count() {
            0 => Ok(()),
            failed => out.flush().and(Err(Error::failed(format!("{} failed", plural(failed, "test"))))),
        }
    }
}

impl Finding {
    fn show(&self, out: &mut Output) -> Result<(), Error> {
        let verdict = match self.verdict {
            Verdict::Ok => "ok",
            Verdict::Warning => "warning",
            Verdict::Failed => "FAILED",
        };
        say!(out, "{verdict:<8} {}", self.finding);
        if let Some(fix) = &self.fix {
            say!(out, "{:<8} fix: {fix}", "");
        }
        Ok(())
    }
}
