//! What users have used of their quotas, and top-ups.

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use engine::command::Command;
use engine::query::Query;
use engine::{Key, QuotaView};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::api::extract::{Answer, Body, Gateway, Named, Options, parse_json};
use crate::api::openapi::DocumentedRouter;
use crate::api::{Failure, listing};

pub fn describe(api: &mut DocumentedRouter) {
    api.get("/v1/quotas", "List the quotas of the users who have had traffic", list)
        .query::<ListOptions>()
        .lists::<QuotaView>();
    api.get("/v1/quotas/{key}", "Show a user's quotas", show).lists::<QuotaView>();
    api.post("/v1/quotas/{key}/add", "Raise this period's volume", add).takes::<TopUp>().lists::<QuotaView>();
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct ListOptions {
    /// Only those that are exceeded.
    #[serde(default)]
    exceeded: bool,
    limit: Option<usize>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TopUp {
    pub octets: u64,
    /// Its name, if several apply to the user.
    pub quota: Option<String>,
}

async fn list(State(control): Gateway, options: Options<ListOptions>) -> Result<Response, Failure> {
    let ListOptions { exceeded: only_exceeded, limit } = options?.0;
    Ok(listing::stream(0, limit, move |from| {
        let control = control.clone();
        async move { control.query(|reply| Query::ListQuotas { from, only_exceeded, reply }).await }
    }))
}

async fn show(State(control): Gateway, key: Named<String>) -> Answer<Vec<QuotaView>> {
    let key: Key = key?.parse().map_err(Failure::invalid)?;
    Ok(Json(control.query(|reply| Query::ShowQuotas { key, reply }).await??))
}

async fn add(State(control): Gateway, key: Named<String>, body: Body) -> Answer<Vec<QuotaView>> {
    let key: Key = key?.parse().map_err(Failure::invalid)?;
    let TopUp { octets, quota } = parse_json(body)?;
    control.change(|reply| Command::TopUp { key, quota, octets, reply }).await.map(Json)
}
