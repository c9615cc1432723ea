//! `demo`: the real daemon between a traffic generator and a test billing server, all on loopback.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use engine::command::Command;
use engine::query::Query;
use engine::{Action, Key, StartRequest};
use radius::{Attributes, Dictionary, Secret};
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};
use types::escaped;

use super::Error;
use super::output::{Output, count, plural, say, size};
use crate::api::Control;
use crate::config::{Config, LogFormat, LogLevel, parse_duration, show_duration};
use crate::daemon::{Daemon, Inherited, log};
use crate::lab::{BillingRow, Export, Format, Generated, TestBilling, TrafficSource, history, socket_to};
use crate::net::{unix_millis, unix_stamp};

const NETWORK: &str = "100.64.0.0/24";
const SUBSCRIBERS: u32 = 5;
const SECRET: &str = "demo";
const CAPPED: &str = "subscriber-3";
/// Of the demo's duration. A subscriber's traffic is about three times that.
const CAP_PER_SECOND: u64 = 400_000;
const NOTICE: &str = "This is the demo. Its history is generated, and so is the traffic of its present sessions.";
const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_REPORT: u32 = 20;

#[derive(Debug, clap::Args)]
pub struct DemoOptions {
    /// How long traffic flows; Ctrl-C ends it sooner
    #[arg(long, default_value = "20s", value_parser = parse_duration)]
    duration: Duration,
}

/// One subscriber's upload and download, in octets.
#[derive(Clone, Copy, Debug, Default, Serialize)]
struct Comparison {
    generated: [u64; 2],
    billed: [u64; 2],
    open_sessions: usize,
}

struct Demo<'a> {
    out: &'a mut Output,
    started: Instant,
    packets: mpsc::Receiver<(Attributes, BillingRow)>,
    dictionary: Dictionary,
    tally: BTreeMap<IpAddr, Comparison>,
}

pub async fn run(options: &DemoOptions, out: &mut Output) -> Result<(), Error> {
    let failed = |error| Error::failed(format!("cannot set up the demo: {error}"));
    let mut interrupt = signal(SignalKind::interrupt()).map_err(failed)?;
    let mut terminate = signal(SignalKind::terminate()).map_err(failed)?;
    let folder = tempfile::Builder::new().prefix("flowtally-demo-").tempdir().map_err(failed)?;
    let peer = || TestBilling::bind((Ipv4Addr::LOCALHOST, 0).into(), Secret::new(SECRET)).map_err(failed);
    let billing = peer()?;
    let nas = peer()?;
    let path = folder.path().join("flowtally.toml");
    let server = billing.address().map_err(failed)?;
    let cap = CAP_PER_SECOND * options.duration.as_secs().clamp(1, 60);
    std::fs::write(&path, settings(server, nas.address().map_err(failed)?, cap)).map_err(failed)?;
    std::fs::write(folder.path().join("subscribers.csv"), format!("user,package\n{CAPPED},basic\n")).map_err(failed)?;
    let (seen, packets) = mpsc::channel();
    let stop = Arc::new(AtomicBool::new(false));
    let [billing, _nas] = [billing, nas].map(|mut peer| {
        let stop = stop.clone();
        let seen = seen.clone();
        std::thread::spawn(move || {
            peer.serve(&stop, |attributes, row| _ = seen.send((attributes.clone(), row)));
            peer
        })
    });

    let _log = log::init(LogFormat::Text, LogLevel::Error, Some(LogLevel::Error));
    let config = Config::load(&path)?;
    std::fs::create_dir(&config.fixed.places.state_dir).map_err(failed)?;
    history::generate(&config.reports, unix_stamp(), CAPPED)?;
    let mut daemon = Daemon::start(config, Inherited::nothing().map_err(failed)?, Some(NOTICE)).await?;
    let control = daemon.control().clone();
    let mut demo =
        Demo { out, started: Instant::now(), packets, dictionary: Dictionary::shipped(), tally: BTreeMap::new() };
    let mut result_of_traffic = demo.print_introduction(&control, server, &path, options.duration);
    let send_traffic = async {
        tokio::select! {
            result = demo.send_traffic(&control, options.duration), if result_of_traffic.is_ok() => result_of_traffic = result,
            _ = interrupt.recv(), if result_of_traffic.is_ok() => {}
            _ = terminate.recv(), if result_of_traffic.is_ok() => {}
            else => {}
        }
    };
    let served = daemon.serve(async || std::future::pending().await, send_traffic, false).await;
    let stopped = daemon.shut_down(std::future::pending()).await;
    stop.store(true, Ordering::Relaxed);
    let billing = billing.join().map_err(|_| Error::failed("the test billing server failed"))?;
    result_of_traffic.and(served.and(stopped).map_err(Error::from))?;
    demo.print_comparison(&billing)
}

impl Demo<'_> {
    fn print_introduction(
        &mut self,
        control: &Control,
        server: SocketAddr,
        path: &Path,
        duration: Duration,
    ) -> Result<(), Error> {
        if !self.out.is_json() {
            let program = std::env::current_exe().unwrap_or_else(|_| "flowtally".into());
            say!(
                self.out,
                "For {}, {SUBSCRIBERS} subscribers' IPFIX goes to a gateway on {}, which bills to a test server on {server}.",
                show_duration(duration),
                collector(control)?
            );
            say!(self.out, "{CAPPED} has a cap. When it is reached, a test NAS is told to slow the subscriber down.");
            if let Some(address) = control.listeners.http {
                say!(self.out, "Its dashboard, with weeks of generated history, is at http://{address}/");
            }
            say!(
                self.out,
                "To look around meanwhile, run this in another terminal (--duration 10m gives more time):\n"
            );
            say!(self.out, "    {} -c {} shell\n", program.display(), path.display());
        }
        Ok(())
    }

    /// All but the last subscriber are started by name. The last gets its session from its first flow.
    async fn send_traffic(&mut self, control: &Control, duration: Duration) -> Result<(), Error> {
        let mut source = TrafficSource::new(NETWORK.parse().map_err(Error::failed)?, SUBSCRIBERS, 1024, unix_millis())
            .map_err(Error::Failed)?;
        for number in 0..SUBSCRIBERS - 1 {
            let addresses = vec![source.address(number).to_string()];
            let user = Some(format!("subscriber-{}", number + 1));
            let request = StartRequest { addresses, user, rating_groups: Some(number == 0), ..StartRequest::default() };
            control.change(|reply| Command::StartSession { request, reply }).await.map_err(Error::failed)?;
        }
        let socket = socket_to(collector(control)?).map_err(Error::failed)?;
        let mut export = Export::new(Format::Ipfix, false, unix_millis()).map_err(Error::Failed)?;
        let mut datagram = Vec::new();
        let ticks = (duration.div_duration_f64(TICK) as u32).max(1);
        let mut clock = tokio::time::interval(TICK);
        for tick in 1..=ticks {
            clock.tick().await;
            let flows: Vec<Generated> = (0..export.records_per_datagram()).map(|_| source.flow()).collect();
            export.write(&flows, unix_millis(), &mut datagram);
            socket.send(&datagram).map_err(Error::failed)?;
            for flow in flows {
                self.tally.entry(flow.address).or_default().generated[usize::from(!flow.is_upload)] +=
                    u64::from(flow.octets);
            }
            if tick == ticks / 2 {
                let key = Key::Address(source.address(1).into());
                // Whoever has attached the shell may have stopped it already.
                let _ = control.change(|reply| Command::ActOnSessions { key, action: Action::Restart, reply }).await;
            }
            if tick == ticks - ticks / 4 {
                self.top_up(control).await?;
            }
            self.show_packets()?;
            if tick % TICKS_PER_REPORT == 0 {
                let status = control.query(Query::Status).await.map_err(Error::failed)?;
                let [seen, acknowledged, pending] =
                    [status.books.seen, status.books.acknowledged, status.books.pending].map(size);
                let unbilled = size(status.books.unbilled.into_values().sum::<types::Octets>());
                let sessions = plural(status.sessions.active, "session");
                self.event("books", &format!("{sessions}; seen {seen} = acknowledged {acknowledged} + pending {pending} + unbilled {unbilled}"))?;
            }
        }
        Ok(())
    }

    /// By twice what has been used, which lasts for the rest of the demo.
    async fn top_up(&mut self, control: &Control) -> Result<(), Error> {
        let key: Key = format!("user={CAPPED}").parse().map_err(Error::Failed)?;
        let quotas =
            control.query(|reply| Query::ShowQuotas { key: key.clone(), reply }).await.map_err(Error::failed)?;
        let Some(quota) = quotas.into_iter().flatten().find(|quota| quota.exceeded) else { return Ok(()) };
        let octets = 2 * quota.used;
        control.change(|reply| Command::TopUp { key, quota: None, octets, reply }).await.map_err(Error::failed)?;
        let (used, cap) = (size(quota.used), size(quota.volume));
        self.event("quota", &format!("{CAPPED} has used {used} of a cap of {cap}, and buys {} more", size(octets)))
    }

    fn show_packets(&mut self) -> Result<(), Error> {
        while let Ok((attributes, row)) = self.packets.try_recv() {
            let described = self.dictionary.describe(&attributes);
            let all = |name: &'static str| {
                described
                    .iter()
                    .filter(move |attribute| attribute.name == name)
                    .map(|attribute| escaped(&attribute.value))
            };
            let one = |name: &'static str| all(name).next().unwrap_or_default();
            let status = one("Acct-Status-Type");
            if status.is_empty() {
                self.event(
                    "NAS",
                    &format!("{:<15} {:<13} Filter-Id {}", "CoA-Request", one("User-Name"), one("Filter-Id")),
                )?;
                continue;
            }
            let groups = all("VasExperts-Acct-Rating-Group").collect::<Vec<String>>();
            let detail = match status.as_str() {
                "Start" => format!("{} session {}", one("Framed-IP-Address"), one("Acct-Session-Id")),
                _ if !groups.is_empty() => format!("rating groups {}", groups.join(", ")),
                "Interim-Update" | "Stop" => {
                    format!("{} up, {} down {}", size(row.output), size(row.input), one("Acct-Terminate-Cause"))
                }
                _ => String::new(),
            };
            self.event("billing", format!("{status:<15} {:<13} {detail}", one("User-Name")).trim_end())?;
        }
        Ok(())
    }

    fn event(&mut self, what: &str, text: &str) -> Result<(), Error> {
        if !self.out.is_json() {
            say!(self.out, "{:5.1}s  {what:<8} {text}", self.started.elapsed().as_secs_f64());
        }
        self.out.flush()
    }

    fn print_comparison(&mut self, billing: &TestBilling) -> Result<(), Error> {
        self.show_packets()?;
        for (address, row) in billing.rows.values().filter_map(|row| Some((row.address?, row))) {
            let comparison = self.tally.entry(address.into()).or_default();
            comparison.billed = [comparison.billed[0] + row.output, comparison.billed[1] + row.input];
            comparison.open_sessions += usize::from(!row.closed);
        }
        let is_exact =
            |comparison: &Comparison| comparison.generated == comparison.billed && comparison.open_sessions == 0;
        let exact = self.tally.values().all(is_exact);
        let total = |part: fn(&Comparison) -> [u64; 2]| self.tally.values().flat_map(part).sum::<u64>();
        let generated = total(|comparison| comparison.generated);
        let billed = total(|comparison| comparison.billed);
        if self.out.is_json() {
            self.out.json(&serde_json::json!({"exact": exact, "generated": generated, "billed": billed, "subscribers": self.tally}))?;
        } else {
            say!(self.out);
            let rows = self.tally.iter().map(|(address, comparison)| {
                let [up, down] = comparison.generated.map(count);
                let [billed_up, billed_down] = comparison.billed.map(count);
                [
                    address.to_string(),
                    up,
                    billed_up,
                    down,
                    billed_down,
                    if is_exact(comparison) { "exact" } else { "DIFFERENT" }.into(),
                ]
            });
            self.out.table(["Address", ">Upload", ">Billed", ">Download", ">Billed", ""], rows)?;
            say!(self.out, "\nGenerated {} octets, billed {}.", count(generated), count(billed));
        }
        if exact { Ok(()) } else { Err(Error::failed("what was billed is not what was generated")) }
    }
}

fn collector(control: &Control) -> Result<SocketAddr, Error> {
    control
        .receivers
        .first()
        .map(|receiver| receiver.view().address)
        .ok_or_else(|| Error::failed("the demo's gateway receives no flows"))
}

fn settings(billing: SocketAddr, nas: SocketAddr, cap: u64) -> String {
    format!(
        r#"[gateway]
nas_ip = "192.0.2.1"
state_dir = "state"

[flows]
listen = ["127.0.0.1:0"]

[[source]]
name = "generator"
address = "127.0.0.1"
coa_address = "{nas}"
coa_secret = "{SECRET}"

[subscribers]
list = "subscribers.csv"
networks = ["{NETWORK}"]
on_first_flow = "start"

[accounting]
interim_interval = "8s"
swap_dir = false

[[billing.server]]
address = "{billing}"
secret = "{SECRET}"

[http]
listen = "127.0.0.1:0"

[traffic]
enabled = true

[[customer]]
name = "residential"
networks = ["{NETWORK}"]

[rating_groups]
count = 3
max_subs = 10

[[rating_groups.rule]]
group = 1
remote_networks = ["198.18.0.0/16"]

[[rating_groups.rule]]
group = 2
remote_ports = ["1-512"]

[[quota]]
name = "cap"
packages = ["basic"]
volume = {cap}
exceeded = {{ coa = {{ Filter-Id = "slow" }} }}
restored = {{ coa = {{ Filter-Id = "full" }} }}
"#
    )
}
