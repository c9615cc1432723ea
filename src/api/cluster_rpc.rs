//! The active node's answers to what other nodes ask it through the database.

use std::collections::HashMap;
use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;
use std::time::{Duration, Instant};

use analytics::report::Fault;
use axum::extract::State;
use bytes::Bytes;
use engine::query::Query;
use storage::export::ReportsFile;
use storage::store::Mailbox;
use tempfile::NamedTempFile;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use types::parse_prefix;

use super::extract::Gateway;
use super::{Ask, Control, Failure, search};

/// Of a copy, in one answer.
const PIECE: u64 = 8 << 20;
const COPY_LIFE: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_secs(1);

enum Copy {
    Making(JoinHandle<Result<NamedTempFile, Fault>>),
    Made(NamedTempFile),
}

type Copies = HashMap<u64, (Copy, Instant)>;

/// For the command line of the same release, which has no way of its own to the database.
pub async fn pass_on(State(control): Gateway, question: Bytes) -> Result<Vec<u8>, Failure> {
    let answers = control.with_registry(move |group| Mailbox::new(group).ask(&question, true)).await?;
    postcard::to_stdvec(&answers.into_iter().map(|(_, answer)| answer).collect::<Vec<Vec<u8>>>())
        .map_err(Failure::unavailable)
}

/// Answers the group's letters, one at a time, until it is dropped.
pub async fn answer_letters(control: Arc<Control>) {
    let Some(group) = control.node.as_ref().map(|node| node.group.clone()) else { return };
    let (questions, mut asked) = mpsc::channel::<(Vec<u8>, oneshot::Sender<Result<Vec<u8>, String>>)>(1);
    let postman = std::thread::Builder::new().name("letters".into()).spawn(move || {
        let mut mailbox = Mailbox::new(&group);
        while !questions.is_closed() {
            let round = mailbox.take().and_then(|letter| {
                let (Some(mut letter), (done, answer)) = (letter, oneshot::channel()) else { return Ok(()) };
                let _ = questions.blocking_send((std::mem::take(&mut letter.question), done));
                mailbox.answer(
                    letter,
                    answer.blocking_recv().unwrap_or_else(|_| Err("its active node is changing; try again".into())),
                )
            });
            round.unwrap_or_else(|_| std::thread::sleep(RETRY));
        }
    });
    // The turns of this node's own clients may all be waiting for these very answers.
    let (control, mut copies) = (Control { readers: Default::default(), ..Control::clone(&control) }, Copies::new());
    while postman.is_ok() {
        match tokio::time::timeout(COPY_LIFE, asked.recv()).await {
            Ok(Some((question, done))) => {
                _ = done.send(answer(&control, &question, &mut copies).await.map_err(|failure| failure.to_string()))
            }
            Ok(None) => return,
            Err(_) => {}
        }
        copies.retain(|_, (_, used)| used.elapsed() < COPY_LIFE);
    }
}

async fn answer(control: &Control, question: &[u8], copies: &mut Copies) -> Result<Vec<u8>, Failure> {
    let unknown = |_| Failure::invalid("it runs an older flowtally, which does not know the question");
    let json = match postcard::from_bytes(question).map_err(unknown)? {
        Ask::Status => serde_json::to_vec(&control.query(Query::Status).await?),
        Ask::Sessions(key) => serde_json::to_vec(&search::by_key(control, &key).await?),
        Ask::Search(text) => serde_json::to_vec(&search::by_text(control, &text).await?),
        Ask::Holder(address) => {
            serde_json::to_vec(&search::holder(control, parse_prefix(&address).map_err(Failure::invalid)?).await?)
        }
        Ask::Reports(query) => {
            control.freshen().await;
            return control.read(move |reader, calendar, now| query.answer(reader, calendar, now)).await;
        }
        Ask::Copy { id, file, offset } => {
            let piece = piece(control, copies, (id, file, offset)).await.map_err(Failure::unavailable)?;
            return postcard::to_stdvec(&piece).map_err(Failure::unavailable);
        }
    };
    json.map_err(Failure::unavailable)
}

async fn piece(
    control: &Control,
    copies: &mut Copies,
    (id, file, offset): (u64, ReportsFile, u64),
) -> Result<Option<Vec<u8>>, Fault> {
    let location = control.reports.location();
    let mut made = match copies.remove(&id).map(|(copy, _)| copy) {
        Some(Copy::Made(made)) => made,
        Some(Copy::Making(making)) if making.is_finished() => {
            making.await.map_err(|error| Fault(error.to_string()))??
        }
        None if offset > 0 => return Err(Fault("the copy is gone".into())),
        making => {
            let making =
                making.unwrap_or_else(|| Copy::Making(tokio::task::spawn_blocking(move || file.copy(&location))));
            copies.insert(id, (making, Instant::now()));
            return Ok(None);
        }
    };
    let mut piece = Vec::new();
    made.seek(SeekFrom::Start(offset))?;
    made.by_ref().take(PIECE).read_to_end(&mut piece)?;
    copies.extend((!piece.is_empty()).then(|| (id, (Copy::Made(made), Instant::now()))));
    Ok(Some(piece))
}
