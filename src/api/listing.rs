//! A list of any length as one JSON array, made a page at a time so that it costs neither memory nor the engine's time.

use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http_body_util::channel::{Channel, Sender};
use serde::Serialize;

use super::Failure;

/// `page` gives the items at a cursor, and the next cursor. Each item stands on a line of its own.
pub fn stream<C, T, F>(first: C, limit: Option<usize>, page: impl FnMut(C) -> F + Send + 'static) -> Response
where
    C: Send + 'static,
    T: Serialize + Send,
    F: Future<Output = Result<(Vec<T>, Option<C>), Failure>> + Send,
{
    let (mut sender, body) = Channel::<Bytes, Failure>::new(2);
    tokio::spawn(async move {
        // The client then sees a broken transfer, and not a list that is merely short.
        if let Err(failure) = write(&mut sender, first, limit.unwrap_or(usize::MAX), page).await {
            sender.abort(failure);
        }
    });
    ([(CONTENT_TYPE, "application/json")], Body::new(body)).into_response()
}

async fn write<C, T: Serialize, F: Future<Output = Result<(Vec<T>, Option<C>), Failure>>>(
    sender: &mut Sender<Bytes, Failure>,
    first: C,
    limit: usize,
    mut page: impl FnMut(C) -> F,
) -> Result<(), Failure> {
    let mut cursor = Some(first);
    let mut count = 0;
    while let Some(at) = cursor.filter(|_| count < limit) {
        let items;
        (items, cursor) = page(at).await?;
        let mut text = Vec::new();
        for item in items.into_iter().take(limit - count) {
            text.extend(if count == 0 { b"[\n" } else { b",\n" });
            serde_json::to_writer(&mut text, &item).map_err(Failure::unavailable)?;
            count += 1;
        }
        sender.send_data(text.into()).await.map_err(Failure::unavailable)?;
    }
    sender
        .send_data(Bytes::from_static(if count == 0 { b"[]\n" } else { b"\n]\n" }))
        .await
        .map_err(Failure::unavailable)
}
