//! Unbilled traffic, and billing it after all.

use analytics::report::When;
use axum::Json;
use axum::extract::State;
use axum::response::Response;
use engine::command::Command;
use engine::query::Query;
use engine::{ClaimRequest, ClaimView, UnbilledView};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::api::extract::{Answer, Body, Gateway, Options, parse_json};
use crate::api::openapi::DocumentedRouter;
use crate::api::{Control, Failure, listing};
use crate::net::unix_stamp;

pub fn describe(api: &mut DocumentedRouter) {
    api.get("/v1/unbilled", "List the unbilled traffic by address and reason", list_unbilled)
        .query::<UnbilledOptions>()
        .lists::<UnbilledView>();
    api.get("/v1/claims", "List the claims that have been made", list_claims).lists::<ClaimView>();
    api.post("/v1/claims", "Bill traffic that nobody held to a user", claim).takes::<ClaimOrder>().gives::<ClaimView>();
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct UnbilledOptions {
    /// A time as people type it.
    from: Option<String>,
    /// A day or a month counts in full.
    to: Option<String>,
    /// One day, week or month, in place of the two.
    on: Option<String>,
    limit: Option<usize>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct ClaimOrder {
    /// The address or prefix whose traffic nobody held
    #[arg(long, alias = "ip")]
    pub address: String,
    /// The User-Name to bill it to
    #[arg(long, value_name = "NAME")]
    pub user: String,
    /// Only traffic from this time on, such as "2026-03-14 18:30"
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    pub from: Option<String>,
    /// Only traffic up to this time; a day or a month counts in full
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    pub to: Option<String>,
    /// Why; it is kept with the claim
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub note: String,
    /// Say what would be billed, and change nothing
    #[arg(long)]
    #[serde(default)]
    pub dry_run: bool,
}

async fn list_unbilled(State(control): Gateway, options: Options<UnbilledOptions>) -> Result<Response, Failure> {
    let UnbilledOptions { from, to, on, limit } = options?.0;
    let (from, to) = range(&control, [from.as_deref(), to.as_deref(), on.as_deref()])?;
    Ok(listing::stream(None, limit, move |after| {
        let control = control.clone();
        async move {
            let (page, last) = control.query(|reply| Query::ListUnbilled { from, to, after, reply }).await?;
            Ok((page, last.map(Some)))
        }
    }))
}

async fn list_claims(State(control): Gateway) -> Answer<Vec<ClaimView>> {
    control.query(Query::ListClaims).await.map(Json)
}

async fn claim(State(control): Gateway, body: Body) -> Answer<ClaimView> {
    let ClaimOrder { address, user, from, to, note, dry_run } = parse_json(body)?;
    let (from, to) = range(&control, [from.as_deref(), to.as_deref(), None])?;
    let request = ClaimRequest { address, user, from, to, note, dry_run };
    control.change(|reply| Command::Claim { request, reply }).await.map(Json)
}

fn range(control: &Control, times: [Option<&str>; 3]) -> Result<(Option<Timestamp>, Option<Timestamp>), Failure> {
    let calendar = control.reports.location().calendar().map_err(Failure::unavailable)?;
    match When::range(times, unix_stamp(), &calendar).map_err(Failure::invalid)? {
        (Some(from), Some(to)) if from >= to => Err(Failure::invalid("the time must begin before it ends")),
        (from, to) => Ok((from.map(Timestamp::from), to.map(Timestamp::from))),
    }
}
