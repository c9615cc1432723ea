//! The records that billing has yet to acknowledge, and the billing servers.

use axum::Json;
use axum::extract::{Path, State};
use axum::response::Response;
use engine::command::Command;
use engine::query::Query;
use engine::{Page, PageRequest, RecordState, RecordView, Refused, Seq, ServerView};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::api::extract::{Answer, Gateway, MAX_BODY, Named, Options};
use crate::api::openapi::DocumentedRouter;
use crate::api::{Control, Failure, Retried, listing};

const PAGE: usize = 1024;

pub fn describe(api: &mut DocumentedRouter) {
    api.get("/v1/outbox", "List unacknowledged records", list_records).query::<RecordOptions>().lists::<RecordView>();
    api.post("/v1/outbox/retry", "Send every parked record now", retry_parked).gives::<Retried>();
    api.get("/v1/outbox/{id}", "Show a record with its attributes", show_record).gives::<RecordView>();
    api.post("/v1/outbox/{id}/retry", "Send a record now", retry_record).gives::<Retried>();
    api.post("/v1/outbox/{id}/drop", "Give up on a parked record", drop_record).gives::<RecordView>();
    api.get("/v1/servers", "List the billing servers", list_servers).lists::<ServerView>();
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct RecordOptions {
    #[serde(default)]
    parked: bool,
    limit: Option<usize>,
}

async fn list_records(State(control): Gateway, options: Options<RecordOptions>) -> Result<Response, Failure> {
    let RecordOptions { parked, limit } = options?.0;
    Ok(listing::stream(Seq(0), limit, move |from| {
        let control = control.clone();
        async move {
            let page = control.query(|reply| Query::ListRecords { from, limit: PAGE, reply }).await?;
            let mut views = page.in_memory;
            if views.is_empty()
                && let Some(tail) = page.first_on_disk
            {
                let page = read_backlog(&control, from.max(tail), PAGE).await?;
                views = page.records.iter().map(|(seq, stored)| RecordView::of_stored(*seq, stored)).collect();
            }
            let next = views.last().map(|last| last.id.next());
            views.retain(|view| !parked || view.state == RecordState::Parked);
            Ok((views, next))
        }
    }))
}

async fn show_record(State(control): Gateway, id: Named<Seq>) -> Answer<RecordView> {
    let Path(seq) = id?;
    let on_disk = read_backlog(&control, seq, 1).await?.records.pop().filter(|(found, _)| *found == seq);
    let on_disk = on_disk.map(|(_, stored)| Box::new(stored));
    let found = control.query(|reply| Query::ShowRecord { seq, on_disk, reply }).await?;
    let (view, attributes) = found.ok_or(Refused::NoRecord(seq))?;
    let warnings = radius::too_wide_for_radacct(&attributes);
    Ok(Json(RecordView { warnings, attributes: control.dictionary.borrow().describe(&attributes), ..view }))
}

async fn read_backlog(control: &Control, from: Seq, records: usize) -> Result<Page, Failure> {
    let place = control.place.clone();
    let request = PageRequest { from, records, bytes: MAX_BODY };
    let read = tokio::task::spawn_blocking(move || place.read(|rows| rows.read_outbox(request)));
    read.await.map_err(Failure::unavailable)?.map_err(Failure::unavailable)
}

async fn retry_parked(State(control): Gateway) -> Answer<Retried> {
    retry(&control, None).await
}

async fn retry_record(State(control): Gateway, id: Named<Seq>) -> Answer<Retried> {
    retry(&control, Some(*id?)).await
}

async fn retry(control: &Control, seq: Option<Seq>) -> Answer<Retried> {
    let retried = control.command(|reply| Command::RetryRecords { seq, reply }).await??;
    Ok(Json(Retried { retried }))
}

async fn drop_record(State(control): Gateway, id: Named<Seq>) -> Answer<RecordView> {
    let Path(seq) = id?;
    control.change(|reply| Command::DropRecord { seq, reply }).await.map(Json)
}

async fn list_servers(State(control): Gateway) -> Answer<Vec<ServerView>> {
    control.query(Query::ListServers).await.map(Json)
}
