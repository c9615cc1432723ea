//! The active node's answers to what other nodes ask it through the database.

use std::collections::HashMap;
use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;
use std::time::{Duration, Instant};

use analytics::report::ReportError;
use axum::extract::State;
use bytes::Bytes;
use engine::query::Query;
use format::Storable;
use storage::export::ReportsFile;
use storage::store::{Mailbox, StoreError};
use tempfile::NamedTempFile;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::extract::Gateway;
use super::{ClusterRequest, Control, Failure, search, unbilled};

/// Of a copy, in one answer.
const PIECE_BYTES: u64 = 8 << 20;
const COPY_LIFE: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_secs(1);

struct Call {
    request: Vec<u8>,
    reply: oneshot::Sender<Result<Vec<u8>, String>>,
}

enum Copy {
    Running(JoinHandle<Result<NamedTempFile, ReportError>>),
    Finished(NamedTempFile),
}

type Copies = HashMap<u64, (Copy, Instant)>;

/// For the command line of the same release, which has no way of its own to the database.
pub async fn forward(State(control): Gateway, question: Bytes) -> Result<Vec<u8>, Failure> {
    let answers = control.with_registry(move |cluster| Mailbox::new(cluster).ask(&question, true)).await?;
    Ok(format::encode(&answers.into_iter().map(|(_, answer)| answer).collect::<Vec<Vec<u8>>>()))
}

/// Answers the other nodes' requests, one at a time, until it is dropped.
pub async fn serve_cluster_rpc(control: Arc<Control>) {
    let Some(cluster) = control.node.as_ref().map(|node| node.cluster.clone()) else { return };
    let (sender, mut calls) = mpsc::channel(1);
    let poller = std::thread::Builder::new().name("cluster-rpc".into()).spawn(move || {
        let mut mailbox = Mailbox::new(&cluster);
        while !sender.is_closed() {
            if relay_one_call(&mut mailbox, &sender).is_err() {
                std::thread::sleep(RETRY);
            }
        }
    });
    if poller.is_err() {
        return;
    }
    // This node's own clients may hold every permit while they wait for these very answers.
    let control = Control { readers: Default::default(), ..Control::clone(&control) };
    let mut copies = Copies::new();
    loop {
        match tokio::time::timeout(COPY_LIFE, calls.recv()).await {
            Ok(Some(Call { request, reply })) => {
                let answer = answer(&control, &request, &mut copies).await;
                let _ = reply.send(answer.map_err(|failure| failure.to_string()));
            }
            Ok(None) => return,
            Err(_) => {}
        }
        copies.retain(|_, (_, used)| used.elapsed() < COPY_LIFE);
    }
}

/// Takes a request from the database, if there is one, and writes its answer there.
fn relay_one_call(mailbox: &mut Mailbox, calls: &mpsc::Sender<Call>) -> Result<(), StoreError> {
    let Some(mut message) = mailbox.take()? else { return Ok(()) };
    let (reply, answer) = oneshot::channel();
    let _ = calls.blocking_send(Call { request: std::mem::take(&mut message.question), reply });
    let answer = answer.blocking_recv().unwrap_or_else(|_| Err("its active node is changing; try again".into()));
    mailbox.answer(message, answer)
}

async fn answer(control: &Control, question: &[u8], copies: &mut Copies) -> Result<Vec<u8>, Failure> {
    let unknown = |_| {
        Failure::invalid("its active node runs an older flowtally that cannot answer this request; upgrade that node")
    };
    let json = match ClusterRequest::from_bytes(question).map_err(unknown)? {
        ClusterRequest::Status => serde_json::to_vec(&control.query(Query::Status).await?),
        ClusterRequest::Gaps => serde_json::to_vec(&control.query(Query::ListGaps).await?),
        ClusterRequest::Sessions(key) => serde_json::to_vec(&search::by_key(control, &key).await?),
        ClusterRequest::Search(text) => serde_json::to_vec(&search::by_text(control, &text).await?),
        ClusterRequest::Subscriber(user) => serde_json::to_vec(&search::subscriber(control, &user).await?.first()),
        ClusterRequest::Unbilled { from, to } => serde_json::to_vec(&unbilled::summary(control, from, to).await?),
        ClusterRequest::Holder(address) => {
            serde_json::to_vec(&search::holder(control, address.parse().map_err(Failure::invalid)?).await?)
        }
        ClusterRequest::Reports(query) => {
            control.refresh_reports().await;
            return control.read_reports(move |reader, calendar, now| query.answer(reader, calendar, now)).await;
        }
        ClusterRequest::Copy { id, file, offset } => {
            let piece = piece(control, copies, id, file, offset).await.map_err(Failure::unavailable)?;
            return Ok(format::encode(&piece));
        }
    };
    json.map_err(Failure::unavailable)
}

async fn piece(
    control: &Control,
    copies: &mut Copies,
    id: u64,
    file: ReportsFile,
    offset: u64,
) -> Result<Option<Vec<u8>>, ReportError> {
    let location = control.reports.location();
    let mut made = match copies.remove(&id).map(|(copy, _)| copy) {
        Some(Copy::Finished(made)) => made,
        Some(Copy::Running(making)) if making.is_finished() => {
            making.await.map_err(|error| ReportError(error.to_string()))??
        }
        None if offset > 0 => {
            return Err(ReportError(
                "the copy of the reports has expired on the active node; a new one will be requested".into(),
            ));
        }
        making => {
            let making =
                making.unwrap_or_else(|| Copy::Running(tokio::task::spawn_blocking(move || file.copy(&location))));
            copies.insert(id, (making, Instant::now()));
            return Ok(None);
        }
    };
    let mut piece = Vec::new();
    made.seek(SeekFrom::Start(offset))?;
    made.by_ref().take(PIECE_BYTES).read_to_end(&mut piece)?;
    if !piece.is_empty() {
        copies.insert(id, (Copy::Finished(made), Instant::now()));
    }
    Ok(Some(piece))
}
