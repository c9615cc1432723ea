//! The agent for `dictionaries/FLOWTALLY-MIB.txt`. It answers from a snapshot, so that a walk costs the engine little.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Bound;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_snmp::handler::{
    BoxFuture, GetNextResult, GetResult, HandlerError, HandlerResult, MibHandler, RequestContext,
};
use async_snmp::{Oid, Value, VarBind};
use engine::query::Query;
use flow::StreamReport;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;
use tracing::error;
use types::Octets;

use crate::api::{Control, Failure, Status};
use crate::net::AgentSettings;

const SYSTEM: [u32; 7] = [1, 3, 6, 1, 2, 1, 1];
const FRESH: Duration = Duration::from_secs(1);
const AT_ONCE: usize = 16;

type Objects = BTreeMap<Vec<u32>, Value>;

pub struct Agent {
    agent: async_snmp::agent::Agent,
    control: Arc<OnceLock<watch::Receiver<Arc<Control>>>>,
}

/// Answers for the objects under one branch.
struct Branch(Vec<u32>, Arc<Snapshots>);

struct Snapshots {
    base: Vec<u32>,
    control: Arc<OnceLock<watch::Receiver<Arc<Control>>>>,
    last: Mutex<Option<(Instant, Arc<Objects>)>>,
}

impl Agent {
    pub async fn bind(AgentSettings { address, community, base }: &AgentSettings) -> io::Result<Self> {
        let control = Arc::new(OnceLock::new());
        let snapshots = Arc::new(Snapshots { base: base.clone(), control: control.clone(), last: Mutex::default() });
        let builder = async_snmp::agent::Agent::builder()
            .bind(address.to_string())
            .community(community.expose().to_string())
            .max_concurrent_requests(Some(AT_ONCE))
            .without_builtin_handlers()
            .allow_all_access();
        let builder = [&SYSTEM[..], base].into_iter().fold(builder, |builder, branch| {
            builder.handler(Oid::from_slice(branch), Arc::new(Branch(branch.into(), snapshots.clone())))
        });
        Ok(Self { agent: builder.build().await.map_err(io::Error::other)?, control })
    }

    pub fn address(&self) -> SocketAddr {
        self.agent.local_addr()
    }

    /// Serves until it is dropped.
    pub async fn serve(self, control: watch::Receiver<Arc<Control>>) {
        let _ = self.control.set(control);
        self.agent.run().await.unwrap_or_else(|error| error!("the SNMP agent has stopped: {error}"));
    }
}

impl MibHandler for Branch {
    fn get<'a>(&'a self, _: &'a RequestContext, oid: &'a Oid) -> BoxFuture<'a, HandlerResult<GetResult>> {
        Box::pin(async {
            Ok(self.1.objects().await?.get(oid.arcs()).cloned().map_or(GetResult::NoSuchObject, GetResult::Value))
        })
    }

    fn get_next<'a>(&'a self, _: &'a RequestContext, oid: &'a Oid) -> BoxFuture<'a, HandlerResult<GetNextResult>> {
        Box::pin(async {
            let objects = self.1.objects().await?;
            let after = oid.arcs().max(&self.0);
            let next = objects.range::<[u32], _>((Bound::Excluded(after), Bound::Unbounded)).next();
            let next = next.filter(|(own, _)| own.starts_with(&self.0));
            Ok(next.map_or(GetNextResult::EndOfMibView, |(own, value)| {
                GetNextResult::Value(VarBind::new(Oid::from_slice(own), value.clone()))
            }))
        })
    }
}

impl Snapshots {
    async fn objects(&self) -> HandlerResult<Arc<Objects>> {
        let mut last = self.last.lock().await;
        if let Some((_, objects)) = last.as_ref().filter(|(taken, _)| taken.elapsed() < FRESH) {
            return Ok(objects.clone());
        }
        let control = self.control.get().ok_or_else(|| HandlerError::new("the gateway is starting"))?.borrow().clone();
        let objects = self.take(&control).await.map_err(|failure| HandlerError::new(failure.to_string()))?;
        Ok(last.insert((Instant::now(), Arc::new(objects))).1.clone())
    }

    async fn take(&self, control: &Control) -> Result<Objects, Failure> {
        let status = control.status().await?;
        let mut objects = Objects::new();
        let sources = control.query(Query::ListSources).await?;
        let name = control.query(Query::NasIdentifier).await?;
        let hundredths = (jiff::Timestamp::now().as_millisecond() - status.started.as_millisecond()).max(0) / 10;
        let system = [
            (1, text(&format!("flowtally {}", status.version))),
            (2, Value::ObjectIdentifier(Oid::from_slice(&self.base))),
            (3, Value::TimeTicks(hundredths as u32)),
            (5, text(&name)),
        ];
        objects.extend(system.map(|(number, value)| ([&SYSTEM[..], &[number, 0]].concat(), value)));
        objects.extend(
            (1..).zip(scalars(&status)).map(|(number, value)| ([&self.base[..], &[1, 1, number, 0]].concat(), value)),
        );
        for source in sources {
            for exporter in control.ingest.exporters(&source.name) {
                // A device that has changed its port is still one engine.
                let mut engines: BTreeMap<[u32; 2], Vec<&StreamReport>> = BTreeMap::new();
                for stream in &exporter.report.streams {
                    engines.entry([stream.protocol as u32 + 1, stream.domain]).or_default().push(stream);
                }
                for (engine, streams) in engines {
                    let place =
                        |column: u32| [&self.base[..], &[1, 2, 1, column], &index(exporter.address), &engine].concat();
                    objects
                        .extend((5..).zip(row(&source.name, &streams)).map(|(column, value)| (place(column), value)));
                }
            }
        }
        Ok(objects)
    }
}

/// In the order of the MIB.
fn scalars(Status { flows, engine, reports, store, .. }: &Status) -> Vec<Value> {
    // A counter wraps.
    let octets = |octets: Octets| Value::Counter64(octets.0 as u64);
    let gauge = |number: u64| Value::Gauge32(number.try_into().unwrap_or(u32::MAX));
    let counters = [
        flows.datagrams,
        flows.records,
        flows.malformed,
        flows.unknown_senders,
        flows.kernel_drops,
        flows.sequence_gaps,
    ];
    let dead = engine.servers.iter().filter(|server| server.is_dead()).count();
    let rest = [
        octets(engine.books.seen),
        octets(engine.books.acknowledged),
        octets(engine.books.unbilled.values().copied().sum()),
        Value::Counter64(engine.books.pending.0.try_into().unwrap_or(u64::MAX)),
        gauge(engine.sessions.active as u64),
        gauge(engine.outbox.waiting),
        gauge(engine.outbox.parked),
        gauge(dead as u64),
        Value::Integer(if store.error.is_some() { 1 } else { 2 }),
        Value::Counter64(reports.anomalies),
    ];
    counters.into_iter().map(Value::Counter64).chain(rest).collect()
}

fn row(source: &str, streams: &[&StreamReport]) -> [Value; 6] {
    let sum = |figure: fn(&StreamReport) -> u64| {
        Value::Counter64(streams.iter().map(|own| figure(own)).fold(0, u64::wrapping_add))
    };
    let latest = streams.iter().max_by_key(|stream| stream.last_heard);
    let counts_datagrams = latest.is_some_and(|stream| stream.lost_unit == "datagrams");
    [
        text(source),
        sum(|stream| stream.datagrams),
        sum(|stream| stream.records),
        Value::Gauge32(latest.and_then(|stream| stream.next_sequence).unwrap_or(0)),
        sum(|stream| stream.lost),
        Value::Integer(1 + i32::from(counts_datagrams)),
    ]
}

/// The family, and the address with its length.
fn index(address: IpAddr) -> Vec<u32> {
    let (kind, bytes): (u32, Vec<u8>) = match address {
        IpAddr::V4(address) => (1, address.octets().into()),
        IpAddr::V6(address) => (2, address.octets().into()),
    };
    [kind, bytes.len() as u32].into_iter().chain(bytes.into_iter().map(u32::from)).collect()
}

fn text(text: &str) -> Value {
    Value::OctetString(text.to_string().into())
}
