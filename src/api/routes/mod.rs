//! Every route: the API under `/v1/`, the dashboard, the health check and the metrics.

mod claims;
mod cluster;
mod outbox;
mod quotas;
mod reports;
mod sessions;
mod sources;
mod statements;
mod status;
mod trace;

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::{StatusCode, Uri};
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};

pub use self::claims::ClaimOrder;
pub use self::quotas::TopUp;
use super::openapi::DocumentedRouter;
use super::{Control, Failure, MAX_BODY, cluster_rpc, health, metrics, web};

pub fn router(control: Arc<Control>) -> Router {
    let mut api = DocumentedRouter::default();
    status::describe(&mut api);
    sessions::describe(&mut api);
    trace::describe(&mut api);
    outbox::describe(&mut api);
    sources::describe(&mut api);
    reports::describe(&mut api);
    statements::describe(&mut api);
    claims::describe(&mut api);
    quotas::describe(&mut api);
    cluster::describe(&mut api);
    api.into_router()
        .merge(web::router())
        .route("/healthz", get(health::check))
        .route("/metrics", get(metrics::scrape))
        .route("/internal/cluster-rpc", post(cluster_rpc::forward))
        .fallback(async |uri: Uri| {
            let cause = match web::is_for_programs(&uri) {
                true => "there is no such route; /v1/openapi.json describes them",
                false => "there is no such page; check the address, or choose a page above",
            };
            web::refusal(&uri, Failure::new(StatusCode::NOT_FOUND, cause))
        })
        .method_not_allowed_fallback(async |uri: Uri| {
            web::refusal(&uri, Failure::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method"))
        })
        .layer(from_fn_with_state(control.clone(), cluster::refuse_on_a_standby))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(control)
}
