//! The tests of this machine: files, disk, ports and buffers.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};
use storage::store::{Cluster, Registry, StoreError};
use toml::Value;

use super::{Findings, Running};
use crate::cli::output::{plural, size};
use crate::config::{Config, text};
use crate::daemon::{listen_addresses, try_to_bind};
use crate::net::granted_buffer;

const LITTLE_DISK: u64 = 1 << 30;
const BUFFER_CAP: &str = "/proc/sys/net/core/rmem_max";
const OTHERS_READ: u32 = 0o004;
const OTHERS_WRITE: u32 = 0o002;
/// How the names of settings end whose values are secret. With `_file` after it, the setting names a file.
const SECRETS: [&str; 4] = ["secret", "password", "token", "community"];

impl Findings {
    pub fn settings(&mut self, config: &Config) {
        self.ok(format!("{} is valid", config.path.display()));
        for warning in &config.warnings {
            self.warn(warning, "change the settings if that is not meant");
        }
        for file in files_with_secrets(&config.path).iter().filter(|file| has_mode(file, OTHERS_READ)) {
            self.warn(
                format!("every user can read the secrets in {}", file.display()),
                format!("chmod o-r {}", file.display()),
            );
        }
    }

    pub fn state(&mut self, config: &Config, running: Option<&Running>) {
        let directory = &config.fixed.places.state_dir;
        if let Some(cluster) = &config.fixed.cluster {
            self.database(cluster);
        }
        match running.filter(|_| config.fixed.cluster.is_none()).map(|status| &status.store.error) {
            Some(None) => self.ok(format!("the state in {} is being written", directory.display())),
            _ if running.is_some() => {}
            _ => self.folder(directory, "gateway.state_dir"),
        }
        if let Some(folder) = config.fixed.shadow.as_deref().and_then(Path::parent).filter(|_| running.is_none()) {
            if folder.exists() || folder == directory {
                self.folder(folder, "billing.shadow");
            } else {
                self.fail(format!("{} (billing.shadow) does not exist", folder.display()), "create it");
            }
        }
        self.owners(directory);
        let disk = nix::sys::statvfs::statvfs(nearest_existing(directory));
        match disk.map(|disk| disk.blocks_available().saturating_mul(disk.fragment_size())) {
            Ok(free) if free >= LITTLE_DISK => self.ok(format!("the state's disk has {} free", size(free))),
            Ok(free) => self.warn(
                format!("the state's disk has only {} free", size(free)),
                "make room for a backlog, or move gateway.state_dir",
            ),
            Err(error) => {
                self.warn(format!("the state's disk cannot be measured: {error}"), "check that it is mounted")
            }
        }
    }

    /// For a gateway that is not running.
    pub fn ports(&mut self, config: &Config) {
        let fixed = &config.fixed;
        for (key, address, is_tcp) in listen_addresses(fixed) {
            self.port(key, address, try_to_bind(address, is_tcp));
        }
        if let Ok(granted) = granted_buffer(fixed.receive_buffer) {
            // Root may exceed the cap, and the user who owns the state may not.
            let is_capped = fs::metadata(&fixed.places.state_dir).is_ok_and(|folder| folder.uid() != 0);
            let cap = fs::read_to_string(BUFFER_CAP).ok().and_then(|text| text.trim().parse().ok());
            self.buffer(granted.min(cap.filter(|_| is_capped).unwrap_or(granted)), fixed.receive_buffer);
        }
    }

    pub fn listeners(&mut self, config: &Config, status: &Running) {
        self.ok(format!("the gateway is running, as process {}", status.pid));
        if let Some(least) = status.listeners.flows.iter().map(|listener| listener.receive_buffer).min() {
            self.buffer(least, config.fixed.receive_buffer);
        }
        if status.flows.kernel_drops > 0 {
            let dropped = plural(status.flows.kernel_drops, "datagram");
            self.warn(format!("the kernel has dropped {dropped}"), "raise flows.receive_buffer or flows.threads");
        }
    }

    /// It need not exist yet.
    fn database(&mut self, group: &Cluster) {
        match Registry::new(group).clusters() {
            Ok(_) | Err(StoreError::NoCluster) => self.ok(format!("the database {} answers", group.url)),
            Err(error) => {
                self.fail(group.about()(error).to_string(), "check store.url, and that PostgreSQL lets this machine in")
            }
        }
    }

    fn folder(&mut self, folder: &Path, key: &str) {
        let existing = nearest_existing(folder);
        let shown = folder.display();
        match access(existing, AccessFlags::W_OK | AccessFlags::X_OK) {
            _ if !existing.is_dir() => {
                self.fail(format!("{} is not a directory", existing.display()), format!("change {key}"))
            }
            Ok(()) => self.ok(format!("{shown} ({key}) can be written")),
            Err(error) => self.fail(
                format!("{shown} ({key}) cannot be written: {}", error.desc()),
                "give it to the gateway's user, and run doctor as that user",
            ),
        }
    }

    /// A command that was run as root leaves files that the gateway's own user cannot write.
    fn owners(&mut self, directory: &Path) {
        let (Ok(own), shown) = (fs::metadata(directory), directory.display()) else { return };
        if own.mode() & OTHERS_WRITE != 0 {
            self.warn(format!("every user can change {shown}"), format!("chmod o-rwx {shown}"));
        }
        let mut files = fs::read_dir(directory).into_iter().flatten().flatten();
        let is_foreign = |file: &fs::DirEntry| file.metadata().is_ok_and(|file| file.uid() != own.uid());
        if let Some(file) = files.find(is_foreign).filter(|_| own.uid() != 0) {
            self.warn(
                format!("{} has another owner than its directory", file.path().display()),
                format!("chown -R --reference={shown} {shown}"),
            );
        }
    }

    fn port(&mut self, key: &str, address: SocketAddr, bound: io::Result<()>) {
        let Err(error) = bound else { return self.ok(format!("{address} ({key}) is free")) };
        let hint = match error.kind() {
            ErrorKind::AddrInUse => {
                format!("stop the program that `ss -lnp 'sport = {}'` shows, or change {key}", address.port())
            }
            ErrorKind::PermissionDenied => "use a port above 1023, or grant CAP_NET_BIND_SERVICE".into(),
            _ => format!("set {key} to an address of this machine"),
        };
        self.fail(format!("{address} ({key}) cannot be listened on: {error}"), hint);
    }

    fn buffer(&mut self, granted: usize, wanted: usize) {
        let finding = format!("the receive buffer has {}", size(granted as u64));
        if granted >= wanted {
            self.ok(finding)
        } else {
            self.warn(finding + ", less than flows.receive_buffer", format!("sysctl -w net.core.rmem_max={wanted}"))
        }
    }
}

/// The settings file if it holds a secret, and those that it names for secrets and private keys.
fn files_with_secrets(settings: &Path) -> Vec<PathBuf> {
    let root = text::read(settings, None, u64::MAX).ok().and_then(|text| text.parse::<toml::Table>().ok());
    let mut open: Vec<(String, Value)> = root.into_iter().flatten().collect();
    let mut files: Vec<PathBuf> = Vec::new();
    while let Some((key, value)) = open.pop() {
        match value {
            Value::Table(table) => open.extend(table),
            Value::Array(items) => open.extend(items.into_iter().map(|item| (key.clone(), item))),
            Value::String(text) => {
                let is_secret = |name: &str| SECRETS.iter().any(|end| name.ends_with(end));
                if key.strip_suffix("_file").is_some_and(|name| is_secret(name) || name == "key" || name == "url") {
                    files.push(settings.with_file_name(text));
                } else if is_secret(&key) || url::Url::parse(&text).is_ok_and(|url| url.password().is_some()) {
                    files.push(settings.into());
                }
            }
            _ => {}
        }
    }
    files.sort();
    files.dedup();
    files
}

fn has_mode(path: &Path, bits: u32) -> bool {
    fs::metadata(path).is_ok_and(|file| file.mode() & bits != 0)
}

fn nearest_existing(path: &Path) -> &Path {
    path.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."))
}
