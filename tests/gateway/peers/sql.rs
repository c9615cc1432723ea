//! A PostgreSQL or MariaDB server of a test's own, with a database `isp` and a user who has a password.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::process::{Process, free_port, peer, wait_for};

pub const PASSWORD: &str = "sql-s3cret";
/// Neither server runs as root.
const NOBODY: u32 = 65_534;

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Postgres,
    MariaDb,
}

pub struct SqlServer {
    dialect: Dialect,
    pub address: SocketAddr,
    process: Option<Process>,
    folder: TempDir,
}

impl SqlServer {
    pub fn start(dialect: Dialect) -> Self {
        let mut server = Self { dialect, address: free_port(), process: None, folder: tempfile::tempdir().unwrap() };
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(server.folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let (program, arguments) = match dialect {
            Dialect::Postgres => {
                ("initdb", "data --no-sync -U admin -E UTF8 --locale=C --auth-local=trust --auth-host=scram-sha-256")
            }
            Dialect::MariaDb => (
                "mariadb-install-db",
                "--no-defaults --datadir=./data --auth-root-authentication-method=normal --skip-test-db",
            ),
        };
        let made = server.command(program).args(arguments.split(' ')).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        server.run();
        let statements = match dialect {
            Dialect::Postgres => {
                [format!("CREATE USER gateway PASSWORD '{PASSWORD}'"), "CREATE DATABASE isp OWNER gateway".into()]
            }
            Dialect::MariaDb => [
                "CREATE DATABASE isp".into(),
                format!("GRANT ALL ON isp.* TO gateway@'127.0.0.1' IDENTIFIED BY '{PASSWORD}'"),
            ],
        };
        statements.iter().for_each(|sql| _ = server.ask(None, sql).unwrap());
        server
    }

    pub fn url(&self) -> String {
        let scheme = if self.dialect == Dialect::Postgres { "postgres" } else { "mysql" };
        format!("{scheme}://gateway:{PASSWORD}@{}/isp", self.address)
    }

    /// After a kill, PostgreSQL refuses to start until the last of its old processes has noticed.
    pub fn run(&mut self) {
        let (folder, port) = (self.folder.path().display().to_string(), self.address.port());
        let (program, arguments) = match self.dialect {
            Dialect::Postgres => (
                "postgres",
                format!(
                    "-D data -h 127.0.0.1 -p {port} -k {folder} -c shared_buffers=16MB -c dynamic_shared_memory_type=mmap"
                ),
            ),
            Dialect::MariaDb => (
                "mariadbd",
                format!(
                    "--no-defaults --datadir={folder}/data --bind-address=127.0.0.1 --port={port} --socket={folder}/socket --skip-name-resolve"
                ),
            ),
        };
        wait_for(program, || {
            if self.process.as_mut().is_none_or(|process| process.0.try_wait().unwrap().is_some()) {
                self.process = Some(Process::spawn(
                    self.command(program).args(arguments.split(' ')),
                    &self.folder.path().join("log"),
                ));
            }
            self.ask(None, "SELECT 1").ok()
        });
    }

    /// PostgreSQL then takes connections by TLS alone.
    pub fn require_tls(&mut self, certificate: &str, key: &str) {
        let data = self.folder.path().join("data");
        for (from, name) in [(certificate, "server.crt"), (key, "server.key")] {
            assert!(
                self.command("install")
                    .args(["-m", "600", "/dev/null"])
                    .arg(data.join(name))
                    .status()
                    .unwrap()
                    .success()
            );
            fs::write(data.join(name), fs::read(from).unwrap()).unwrap();
        }
        fs::write(data.join("pg_hba.conf"), "local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n")
            .unwrap();
        self.query("ALTER SYSTEM SET ssl = on").unwrap();
        self.kill();
        self.run();
    }

    /// PostgreSQL's other processes end when they see that the first is gone.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// The rows, with tabs between their columns.
    pub fn query(&self, sql: &str) -> Result<Vec<String>, String> {
        self.ask(Some("isp"), sql)
    }

    /// Runs what `pg_dump` has written, as the user of [`url`](Self::url).
    pub fn load(&self, dump: &std::path::Path) {
        let mut psql = self.command("psql");
        let loaded = psql.args(["-Xq", "-v", "ON_ERROR_STOP=1", &self.url()]).stdin(fs::File::open(dump).unwrap());
        let output = loaded.output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    fn ask(&self, database: Option<&str>, sql: &str) -> Result<Vec<String>, String> {
        let (folder, port) = (self.folder.path().display(), self.address.port());
        let (program, arguments) = match self.dialect {
            Dialect::Postgres => {
                ("psql", format!("-XqAt -F \t -U admin -h {folder} -p {port} -d {} -c", database.unwrap_or("postgres")))
            }
            Dialect::MariaDb => (
                "mariadb",
                format!(
                    "--no-defaults -NBr -u root --default-character-set=utf8mb4 -S {folder}/socket -D {} -e",
                    database.unwrap_or("mysql")
                ),
            ),
        };
        let output =
            self.command(program).args(arguments.split(' ')).arg(sql).env("PGCLIENTENCODING", "UTF8").output().unwrap();
        let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap();
        if output.status.success() {
            Ok(text(output.stdout).lines().map(String::from).collect())
        } else {
            Err(text(output.stderr))
        }
    }

    fn command(&self, program: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().map(|version| version.unwrap().path());
        let debian = versions.map(|version| version.join("bin").join(program)).filter(|path| path.exists()).max();
        let mut command = debian.map_or_else(|| peer(program), Command::new);
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.folder.path()).env("HOME", self.folder.path());
        // A MariaDB that starts deletes every temporary table in this folder, also those of other servers.
        command.env("TMPDIR", self.folder.path());
        command
    }
}

impl Drop for SqlServer {
    /// PostgreSQL then gives back its shared memory.
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "The SQL server's log:\n{}",
                fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
            );
        } else if let Some(process) = self.process.as_mut().filter(|_| self.dialect == Dialect::Postgres) {
            process.signal(Signal::SIGQUIT);
            process.wait();
        }
    }
}
