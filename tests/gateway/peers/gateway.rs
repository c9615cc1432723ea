//! A `flowtally run` in a folder of its own.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{Exporter, Process, free_port, peer, wait_until};

pub struct Gateway {
    pub flows: SocketAddr,
    pub nas: SocketAddr,
    pub coa: SocketAddr,
    pub exporter: Exporter,
    /// With the thread that reads its log, which goes through a pipe so that a full disk does not touch it.
    running: Option<(Process, JoinHandle<()>)>,
    log: Arc<Mutex<Vec<u8>>>,
    folder: TempDir,
}

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

pub fn flowtally(arguments: &[&str], input: &[u8]) -> Outcome {
    let mut command = Command::new(env!("CARGO_BIN_EXE_flowtally"));
    let mut child =
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap();
    Outcome { code: output.status.code().unwrap(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

/// The program with libfaketime. faketime itself would stand between it and the signals that are meant for it, and fails
/// if a killed process with the same id has left its semaphore behind.
pub fn with_fake_time() -> Command {
    const LIBRARY: &str = "/usr/$LIB/faketime/libfaketimeMT.so.1";
    let year = peer("date").arg("+%Y").env("LD_PRELOAD", LIBRARY).env("FAKETIME", "2000-06-01 00:00:00").output();
    assert_eq!(year.unwrap().stdout, b"2000\n", "libfaketime is not installed; scripts/test installs it");
    let mut command = Command::new(env!("CARGO_BIN_EXE_flowtally"));
    command.env("LD_PRELOAD", LIBRARY).env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    command
}

impl Gateway {
    /// `settings` are laid over the usual ones.
    pub fn start(settings: &str) -> Self {
        let mut gateway = Self::prepare(settings);
        gateway.run();
        gateway
    }

    pub fn prepare(settings: &str) -> Self {
        let (flows, folder) = (free_port(), tempfile::tempdir().unwrap());
        let exporter = Exporter::new(flows);
        let gateway =
            Self { flows, nas: free_port(), coa: free_port(), exporter, running: None, log: Arc::default(), folder };
        gateway.configure(settings);
        gateway
    }

    pub fn configure(&self, settings: &str) {
        let Self { flows, nas, coa, .. } = self;
        let usual = format!(
            "gateway = {{ nas_ip = '192.0.2.1', state_dir = 'state' }}
             store.commit_interval = '50ms'
             flows.listen = ['{flows}']
             nas.listen = '{nas}'
             coa.listen = '{coa}'
             source = [{{ name = 'router', address = '127.0.0.1', nas_ip = '192.0.2.11', nas_id = 'router', secret = 'nas-secret' }}]
             subscribers.networks = ['100.64.0.0/10', '2001:db8::/32']
             accounting = {{ interim_interval = 0, late_flow_wait = 0, swap_dir = false }}
             billing = {{ timeout = '300ms', dead_after = '2s' }}"
        );
        let mut all: toml::Table = usual.parse().unwrap();
        for (name, value) in settings.parse::<toml::Table>().unwrap() {
            match (all.get_mut(&name), value) {
                (Some(toml::Value::Table(table)), toml::Value::Table(more)) => table.extend(more),
                (_, value) => _ = all.insert(name, value),
            }
        }
        std::fs::write(self.path("flowtally.toml"), all.to_string()).unwrap();
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Returns once it is ready.
    pub fn run(&mut self) {
        self.spawn();
        self.wait_until_ready();
    }

    pub fn wait_until_ready(&mut self) {
        wait_until("the gateway to be ready", || {
            assert!(self.running.as_mut().unwrap().0.0.try_wait().unwrap().is_none(), "the gateway has ended");
            self.attempt("status").code == 0
        });
    }

    pub fn spawn(&mut self) {
        self.spawn_as(&mut Command::new(env!("CARGO_BIN_EXE_flowtally")));
    }

    /// Runs it with a wall clock that is so many seconds off, until [`set_clock`](Self::set_clock).
    pub fn run_with_clock(&mut self, error: i64) {
        self.set_clock(error);
        let mut command = with_fake_time();
        self.spawn_as(command.env("FAKETIME_TIMESTAMP_FILE", self.path("clock")).env("FAKETIME_NO_CACHE", "1"));
        self.wait_until_ready();
    }

    pub fn set_clock(&self, error: i64) {
        std::fs::write(self.path("next-clock"), format!("{error:+}")).unwrap();
        std::fs::rename(self.path("next-clock"), self.path("clock")).unwrap();
    }

    /// `command` is the program, with a folder or an environment of its own.
    pub fn spawn_as(&mut self, command: &mut Command) {
        let mut child =
            command.arg("run").arg("-c").arg(self.path("flowtally.toml")).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stderr, log) = (child.stderr.take().unwrap(), self.log.clone());
        let reader = std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(count @ 1..) = stderr.read(&mut buffer) {
                log.lock().unwrap().extend(&buffer[..count]);
            }
        });
        self.running = Some((Process(child), reader));
    }

    pub fn process(&self) -> &Process {
        &self.running.as_ref().unwrap().0
    }

    /// Ends it by a signal, and returns its exit code.
    pub fn end(&mut self, signal: Signal) -> Option<i32> {
        let (mut process, reader) = self.running.take().unwrap();
        process.signal(signal);
        let code = process.wait().code();
        reader.join().unwrap();
        code
    }

    /// Waits until billing has everything, and shuts down.
    pub fn stop(&mut self) {
        assert_eq!(self.end(Signal::SIGTERM), Some(0));
    }

    pub fn log(&self) -> String {
        String::from_utf8(self.log.lock().unwrap().clone()).unwrap()
    }

    pub fn wait_for_log(&self, text: &str) {
        wait_until(text, || self.log().contains(text));
    }

    pub fn attempt_with(&self, arguments: &[&str], input: &[u8]) -> Outcome {
        flowtally(&[&["-c", self.path("flowtally.toml").to_str().unwrap()], arguments].concat(), input)
    }

    pub fn attempt(&self, command: &str) -> Outcome {
        self.attempt_with(&command.split(' ').collect::<Vec<_>>(), b"")
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn command(&self, command: &str) -> String {
        let outcome = self.attempt(command);
        assert_eq!(outcome.code, 0, "{command}: {}", outcome.stderr);
        outcome.stdout
    }

    /// The error of a command that must fail.
    #[track_caller]
    pub fn refusal(&self, command: &str) -> String {
        let outcome = self.attempt(command);
        assert_eq!((outcome.code, outcome.stdout.as_str()), (1, ""), "{command}");
        outcome.stderr
    }

    #[track_caller]
    pub fn json(&self, command: &str) -> Value {
        serde_json::from_str(&self.command(&format!("{command} --json"))).unwrap()
    }

    /// A number in `status`, by a path such as `books/seen`.
    pub fn figure(&self, path: &str) -> u64 {
        self.find_figure(path).unwrap_or_else(|| panic!("the status has no {path}"))
    }

    fn find_figure(&self, path: &str) -> Option<u64> {
        self.json("status").pointer(&format!("/{path}")).and_then(Value::as_u64)
    }

    /// The figure need not be there yet: an output appears a moment after the reload that adds it.
    #[track_caller]
    pub fn wait_for(&self, path: &str, expected: u64) {
        wait_until(&format!("{path} to be {expected}"), || self.find_figure(path) == Some(expected));
    }

    pub fn drain(&self) {
        self.wait_for("outbox/waiting", 0);
    }

    /// Returns once the flow is metered.
    pub fn download(&mut self, address: &str, octets: u64) {
        let before = self.figure("flows/records");
        self.exporter.send(&[(address, octets, 443)]);
        self.wait_for("flows/records", before + 1);
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "The gateway's log ends:\n{}",
                log.lines().rev().take(30).collect::<Vec<_>>().into_iter().rev().collect::<Vec<_>>().join("\n")
            );
        }
    }
}
