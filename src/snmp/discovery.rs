//! Asks exporters for their interfaces' names and addresses. Flows never wait for an answer.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use analytics::traffic::Router;
use async_snmp::{Auth, Client, Oid, Retry, VarBind, WalkOptions};
use engine::command::{Command, Request};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};
use types::escaped;

use crate::api::Control;
use crate::net::{Clock, Community};

const SYS_NAME: [u32; 8] = [1, 3, 6, 1, 2, 1, 1, 5];
const IF_DESCR: [u32; 10] = [1, 3, 6, 1, 2, 1, 2, 2, 1, 2];
const IF_NAME: [u32; 11] = [1, 3, 6, 1, 2, 1, 31, 1, 1, 1, 1];
/// RFC 1213's table has IPv4 alone, and RFC 4293's is not on every router.
const IP_AD_ENT_IF_INDEX: [u32; 10] = [1, 3, 6, 1, 2, 1, 4, 20, 1, 2];
const IP_ADDRESS_IF_INDEX: [u32; 10] = [1, 3, 6, 1, 2, 1, 4, 34, 1, 3];

/// Indexes change when a router restarts, so it is asked again this often; one that does not answer, sooner.
const REFRESH: Duration = Duration::from_secs(600);
const RETRY: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const REQUEST_WAIT: Duration = Duration::from_secs(2);
const ROUTER_WAIT: Duration = Duration::from_secs(300);
const MAX_CONCURRENT: usize = 16;
const MAX_ROWS: usize = 200_000;
const MAX_NAME_BYTES: usize = 64;

type Credentials = (Community, u16);

/// Runs until it is dropped.
pub async fn discover(control: Arc<Control>, clock: Clock) {
    let mut due = HashMap::<IpAddr, (Credentials, Instant)>::new();
    let mut asking = JoinSet::new();
    loop {
        while let Some(Ok((address, answer))) = asking.try_join_next() {
            let wait = if record_answer(&control, clock, address, answer).await { REFRESH } else { RETRY };
            if let Some((_, next)) = due.get_mut(&address) {
                *next = Instant::now() + wait;
            }
        }
        let wanted: HashMap<IpAddr, Credentials> = control.ingest.discoverable().into_iter().collect();
        due.retain(|address, (credentials, _)| wanted.get(address) == Some(credentials));
        for (address, credentials) in wanted {
            if asking.len() < MAX_CONCURRENT && due.get(&address).is_none_or(|(_, next)| *next <= Instant::now()) {
                due.insert(address, (credentials.clone(), Instant::now() + ROUTER_WAIT + RETRY));
                asking.spawn(async move {
                    let answer = timeout(ROUTER_WAIT, ask((address, credentials.1).into(), &credentials.0)).await;
                    (address, answer.map_or(Err("it answers too slowly".into()), |answer| answer.map_err(explain)))
                });
            }
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// Returns whether it has answered.
async fn record_answer(control: &Control, clock: Clock, address: IpAddr, answer: Result<Router, String>) -> bool {
    if let Err(cause) = &answer {
        warn!("cannot read the interfaces of the exporter {address} over SNMP: {cause}");
    }
    let has_answered = answer.is_ok();
    if let Some(router) = control.ingest.update_router(address, answer, clock.time()) {
        info!("the exporter {address} ({}) has {} interfaces", router.name, router.interfaces.len());
        return control.send(Request::Command(Command::SaveRouter { address, router })).await.is_ok();
    }
    has_answered
}

async fn ask(agent: SocketAddr, community: &Community) -> async_snmp::Result<Router> {
    let client = Client::builder(agent, Auth::v2c(community.expose().to_string()))
        .request_timeout(REQUEST_WAIT)
        .retry(Retry::fixed(1, Duration::ZERO).unwrap_or_else(|_| Retry::none()))
        .walk_options(WalkOptions { result_limit: Some(MAX_ROWS), ..WalkOptions::default() })
        .connect()
        .await?;
    let walk = async |column: &[u32]| client.walk(Oid::from_slice(column))?.collect().await;
    let text = |row: &VarBind| row.value.as_bytes().map(|bytes| escaped(&bytes[..bytes.len().min(MAX_NAME_BYTES)]));

    let mut router =
        Router { name: walk(&SYS_NAME).await?.first().and_then(text).unwrap_or_default(), ..Router::default() };
    for column in [&IF_DESCR[..], &IF_NAME] {
        for row in walk(column).await? {
            if let (Some(index), Some(name)) = (row.oid.arcs().last(), text(&row).filter(|name| !name.is_empty())) {
                router.interfaces.entry(*index).or_default().name = name;
            }
        }
    }
    // The second table's index begins with the address's type and length.
    for (column, skipped) in [(&IP_AD_ENT_IF_INDEX, 0), (&IP_ADDRESS_IF_INDEX, 2)] {
        for row in walk(column).await? {
            let found = row.value.as_u32().zip(row.oid.arcs().get(column.len() + skipped..).and_then(address));
            if let Some((index, address)) = found {
                let known = &mut router.interfaces.entry(index).or_default().addresses;
                if !known.contains(&address) {
                    known.push(address);
                }
            }
        }
    }
    Ok(router)
}

fn address(arcs: &[u32]) -> Option<IpAddr> {
    let bytes: Vec<u8> = arcs.iter().map(|arc| u8::try_from(*arc).ok()).collect::<Option<_>>()?;
    <[u8; 4]>::try_from(&bytes[..])
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from))
        .ok()
}

fn explain(error: Box<async_snmp::Error>) -> String {
    format!("{error}; check its snmp_community and snmp_port, and that it lets this gateway ask")
}
