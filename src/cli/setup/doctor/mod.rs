//! `doctor`: tests the set-up, and says how to mend what it finds. It speaks only to the servers in the settings, and
//! sends them nothing but Status-Server.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde::Serialize;
use serde::de::IgnoredAny;

use crate::api::{SourceDetail, Status};
use crate::cli::client::{Client, segment};
use crate::cli::output::{Output, plural, say, size};
use crate::cli::{Error, runtime};
use crate::config::Config;
use crate::net::{Probe, granted_buffer, probe};
use crate::outbox::{ServerSettings, ServerView};
use crate::radius::Secret;

const LITTLE_DISK: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Ok,
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Finding {
    verdict: Verdict,
    finding: String,
    mend: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

type Running = Status<std::collections::HashMap<String, IgnoredAny>>;

pub fn run(config: &Config, client: &Client, out: &mut Output) -> Result<(), Error> {
    let mut findings = Findings::default();
    let running: Option<Running> = match client.get("/v1/status").and_then(|answer| answer.parse()) {
        Ok(status) => Some(status),
        Err(Error::NoGateway(_)) => None,
        Err(error) => return Err(error),
    };
    findings.settings(config);
    findings.disk(&config.fixed.places.state_dir, running.as_ref());
    match &running {
        Some(status) => findings.listeners(config, status),
        None => findings.ports(config),
    }
    let views: Vec<ServerView> =
        running.as_ref().map(|_| client.get("/v1/servers")?.parse()).transpose()?.unwrap_or_default();
    findings.servers(config, &views)?;
    match running {
        Some(_) => findings.sources(config, client)?,
        None => findings.warn(
            "the gateway is not running, so it is not known whether its sources are heard",
            "start it, and run doctor again",
        ),
    }
    findings.show(out)
}

impl Findings {
    fn settings(&mut self, config: &Config) {
        self.ok(format!("{} is valid", config.path.display()));
        config.warnings.iter().for_each(|warning| self.warn(warning, "change the settings if that is not meant"));
        let text = std::fs::read_to_string(&config.path).unwrap_or_default();
        let holds_secret = |line: &str| {
            ["secret =", "secret=", "password =", "password="]
                .iter()
                .any(|key| line.split('#').next().is_some_and(|line| line.contains(key)))
        };
        if text.lines().any(holds_secret) && std::fs::metadata(&config.path).is_ok_and(|file| file.mode() & 0o004 != 0)
        {
            self.warn(
                "every user can read the secrets in the settings",
                format!("chmod o-r {}", config.path.display()),
            );
        }
    }

    fn disk(&mut self, directory: &Path, running: Option<&Running>) {
        let existing = directory.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
        let shown = directory.display();
        match (running.map(|status| &status.store.error), nix::unistd::access(existing, nix::unistd::AccessFlags::W_OK))
        {
            (Some(Some(error)), _) => {
                self.fail(format!("the store {error}"), "free or mend the disk; the gateway recovers by itself")
            }
            (None, Err(error)) => self.fail(
                format!("{shown} cannot be written: {error}"),
                "give it to the gateway's user, and run doctor as that user",
            ),
            _ if !existing.is_dir() => {
                self.fail(format!("{} is not a directory", existing.display()), "change gateway.state_dir")
            }
            _ => self.ok(format!("the state in {shown} can be written")),
        }
        if std::fs::metadata(directory).is_ok_and(|folder| folder.mode() & 0o002 != 0) {
            self.warn(format!("every user can change {shown}"), format!("chmod o-rwx {shown}"));
        }
        match nix::sys::statvfs::statvfs(existing)
            .map(|disk| disk.blocks_available().saturating_mul(disk.fragment_size()))
        {
            Ok(free) if free >= LITTLE_DISK => self.ok(format!("its disk has {} free", size(free))),
            Ok(free) => self.warn(
                format!("its disk has only {} free", size(free)),
                "make room for a backlog, or move gateway.state_dir",
            ),
            Err(error) => self.warn(format!("its disk cannot be measured: {error}"), "check that it is mounted"),
        }
    }

    fn ports(&mut self, config: &Config) {
        let fixed = &config.fixed;
        let udp = (fixed.flows.iter().map(|address| ("flows.listen", *address)))
            .chain(fixed.nas.map(|address| ("nas.listen", address)))
            .chain(fixed.coa.map(|address| ("coa.listen", address)));
        udp.for_each(|(key, address)| self.port(key, address, UdpSocket::bind(address).map(drop)));
        let tcp = fixed
            .flows_tcp
            .iter()
            .map(|address| ("flows.listen_tcp", *address))
            .chain(fixed.rdr.iter().map(|address| ("rdr.listen", *address)));
        tcp.for_each(|(key, address)| self.port(key, address, TcpListener::bind(address).map(drop)));
        granted_buffer(fixed.receive_buffer).into_iter().for_each(|granted| self.buffer(granted, fixed.receive_buffer));
    }

    fn port(&mut self, key: &str, address: SocketAddr, bound: io::Result<()>) {
        let Err(error) = bound else { return self.ok(format!("{address} ({key}) is free")) };
        let mend = match error.kind() {
            ErrorKind::AddrInUse => {
                format!("stop the program that `ss -lnp 'sport = {}'` shows, or change {key}", address.port())
            }
            ErrorKind::PermissionDenied => "use a port above 1023, or grant CAP_NET_BIND_SERVICE".into(),
            _ => format!("set {key} to an address of this machine"),
        };
        self.fail(format!("{address} ({key}) cannot be listened on: {error}"), mend);
    }

    fn listeners(&mut self, config: &Config, status: &Running) {
        self.ok(format!("the gateway is running, as process {}", status.pid));
        status
            .listeners
            .flows
            .iter()
            .take(1)
            .for_each(|listener| self.buffer(listener.receive_buffer, config.fixed.receive_buffer));
        if status.flows.kernel_drops > 0 {
            let dropped = plural(status.flows.kernel_drops, "datagram");
            self.warn(format!("the kernel has dropped {dropped}"), "raise flows.receive_buffer or flows.threads");
        }
        if status.flows.unknown_senders > 0 {
            let ignored = plural(status.flows.unknown_senders, "datagram");
            self.warn(
                format!("{ignored} came from unknown senders"),
                "add a [[source]] for each address that the log names",
            );
        }
    }

    fn buffer(&mut self, granted: usize, wanted: usize) {
        let finding = format!("the receive buffer has {}", size(granted as u64));
        if granted >= wanted {
            self.ok(finding)
        } else {
            self.warn(finding + ", less than flows.receive_buffer", format!("sysctl -w net.core.rmem_max={wanted}"))
        }
    }

    fn servers(&mut self, config: &Config, views: &[ServerView]) -> Result<(), Error> {
        if config.fixed.shadow.is_some() {
            self.ok("this is a shadow run, so no server is spoken to");
            return Ok(());
        }
        let runtime = runtime()?;
        for ServerSettings { address, auth_address, secret, auth_secret, .. } in &config.engine.outbox.servers {
            let has_answered = views
                .iter()
                .any(|view| view.address == *address && view.last_answer.is_some() && view.down_since.is_none());
            let ports: [(&str, Option<SocketAddr>, &Secret); 2] =
                [("accounting", Some(*address), secret), ("authorization", *auth_address, auth_secret)];
            for (role, address, secret) in ports {
                let Some(address) = address else { continue };
                let server = format!("the {role} server {address}");
                match runtime.block_on(probe(address, secret, config.links.tls.get(&address), config.fixed.source_address, config.engine.outbox.timeout)) {
                    Probe::Answered => self.ok(format!("{server} answers, and accepts the secret")),
                    Probe::WrongSecret => self.fail(format!("{server} answers with another secret"), "give both sides the same one"),
                    Probe::Silent if has_answered => self.ok(format!("{server} ignores Status-Server, and has answered records")),
                    Probe::Silent => self.fail(
                        format!("{server} does not answer Status-Server"),
                        "check the secret, that the server knows this machine as a client, and any firewall; or it ignores Status-Server",
                    ),
                    Probe::Failed(cause) => self.fail(format!("{server} cannot be reached: {cause}"), "start the server, or mend its address or certificates in the settings"),
                }
            }
        }
        Ok(())
    }

    fn sources(&mut self, config: &Config, client: &Client) -> Result<(), Error> {
        for name in config.engine.sources.iter().map(|source| &source.name) {
            let Ok(answer) = client.get(&format!("/v1/sources/{}", segment(name))) else {
                self.warn(format!("the running gateway does not know the source {name}"), "flowtally reload");
                continue;
            };
            let SourceDetail { source, warnings, .. } = answer.parse()?;
            let export =
                format!("have {} export to this machine's flows.listen, and check any firewall", source.address);
            match source.last_flow.max(source.last_radius) {
                _ if source.radius.wrong_secret > 0 && source.last_radius.is_none() => self.fail(
                    format!("the source {name} sends RADIUS with another secret"),
                    "give both sides the same one",
                ),
                None => self.fail(format!("the source {name} has not been heard"), export),
                Some(_) if source.silent && source.last_flow.is_some() => {
                    self.fail(format!("the source {name} has fallen silent"), export)
                }
                Some(last) => {
                    self.ok(format!("the source {name} was heard {}", crate::cli::output::relative(last)));
                    warnings.into_iter().flatten().for_each(|warning| {
                        self.warn(format!("the source {name}: {warning}"), format!("flowtally source show {name}"))
                    });
                }
            }
        }
        Ok(())
    }

    fn show(&self, out: &mut Output) -> Result<(), Error> {
        if out.is_json() {
            out.json(&self.0)?;
        }
        for Finding { verdict, finding, mend } in self.0.iter().filter(|_| !out.is_json()).collect::<Vec<&Finding>>() {
            say!(out, "{:<8} {finding}", ["ok", "warning", "FAILED"][*verdict as usize]);
            mend.iter().try_for_each(|mend| out.line(format_args!("{:<8} mend: {mend}", "")))?;
        }
        match self.0.iter().filter(|finding| finding.verdict == Verdict::Failed).count() {
            0 => Ok(()),
            failed => out.flush().and(Err(Error::failed(format!("{} failed", plural(failed, "test"))))),
        }
    }

    fn ok(&mut self, finding: impl Into<String>) {
        self.0.push(Finding { verdict: Verdict::Ok, finding: finding.into(), mend: None });
    }

    fn warn(&mut self, finding: impl Into<String>, mend: impl Into<String>) {
        self.0.push(Finding { verdict: Verdict::Warning, finding: finding.into(), mend: Some(mend.into()) });
    }

    fn fail(&mut self, finding: impl Into<String>, mend: impl Into<String>) {
        self.0.push(Finding { verdict: Verdict::Failed, finding: finding.into(), mend: Some(mend.into()) });
    }
}
