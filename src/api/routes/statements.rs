//! Statements and usage records for a billing platform, a page at a time.

use std::time::Duration;

use analytics::report::{Calendar, Gap, ReportError, When};
use axum::Json;
use axum::extract::State;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use storage::export::{Filter, Page, Reader, RowKey, StatementFilter};
use types::{Name, Prefix, RatingGroup, Stamp};
use utoipa::{IntoParams, ToSchema};

use crate::api::extract::{Answer, Gateway, Options};
use crate::api::openapi::DocumentedRouter;
use crate::api::statements::{StatementView, UsageView, add_gaps_if_open};
use crate::api::{Control, Failure, search};
use crate::net::unix_stamp;

const DEFAULT_LIMIT: usize = 1000;
const MAX_LIMIT: usize = 10_000;
/// A page waits for about ten seconds in all for a period that is being closed.
const TRIES: usize = 40;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

pub fn describe(api: &mut DocumentedRouter) {
    (api.get(
        "/v1/statements",
        "A page of statements, by user and period; by default, of the present period",
        statements,
    ))
    .query::<PageOptions>()
    .gives::<StatementPage>();
    api.get("/v1/usage", "A page of usage records, by user and period", usage)
        .query::<PageOptions>()
        .gives::<UsagePage>();
}

#[derive(Clone, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct PageOptions {
    /// A time as people type it.
    from: Option<String>,
    /// A day or a month counts in full.
    to: Option<String>,
    /// Whatever overlaps this day, week, month or instant.
    on: Option<String>,
    /// Like `on`, but without the statements that only end in it: 2026-12 is the period that begins in December.
    period: Option<String>,
    user: Option<String>,
    /// Only whoever held this address.
    address: Option<String>,
    package: Option<String>,
    /// A rating group.
    group: Option<u16>,
    /// Over every cluster that shares the database.
    #[serde(default)]
    all_groups: bool,
    /// Rows in a page: 1,000 by default, and at most 10,000.
    limit: Option<usize>,
    /// The `next` of the page before. Give the other options again.
    #[serde(alias = "after", alias = "next")]
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct StatementPage {
    rows: Vec<StatementView>,
    next: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct UsagePage {
    rows: Vec<UsageView>,
    next: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Cursor {
    /// When the first page was asked for, so that "today" and the present period stay the same.
    now: Stamp,
    after: Option<RowKey>,
}

async fn statements(State(control): Gateway, options: Options<PageOptions>) -> Answer<StatementPage> {
    let mut options = options?.0;
    if [&options.from, &options.to, &options.on].iter().all(|time| time.is_none()) {
        options.period.get_or_insert("now".into());
    }
    let control = Control { all_clusters: options.all_groups, ..Control::clone(&control) };
    let is_named_period = options.period.is_some();
    let read = move |reader: &Reader, filter, after: Option<&RowKey>, limit| {
        reader.statement_page(&StatementFilter { filter, is_named_period }, after, limit)
    };
    let (rows, next) = read_page(&control, options, read).await?;
    let has_open = rows.iter().any(|(_, is_open)| *is_open);
    let gaps: Vec<Gap> = if has_open { control.gaps().await?.into_iter().map(Gap::from).collect() } else { Vec::new() };
    let rows = rows.into_iter().map(|(mut statement, is_open)| {
        add_gaps_if_open(&mut statement, is_open, &gaps);
        StatementView::new(statement, is_open)
    });
    Ok(Json(StatementPage { rows: rows.collect(), next }))
}

async fn usage(State(control): Gateway, options: Options<PageOptions>) -> Answer<UsagePage> {
    let options = options?.0;
    let control = Control { all_clusters: options.all_groups, ..Control::clone(&control) };
    let read = |reader: &Reader, filter, after: Option<&RowKey>, limit| reader.usage_page(&filter, after, limit);
    let (rows, next) = read_page(&control, options, read).await?;
    Ok(Json(UsagePage {
        rows: rows.into_iter().map(|(record, is_open)| UsageView::new(record, is_open)).collect(),
        next,
    }))
}

/// While a period is being closed, its rows are on their way from one file to another, and a page might lack some.
async fn read_page<R: Send + 'static>(
    control: &Control,
    options: PageOptions,
    read: impl Fn(&Reader, Filter, Option<&RowKey>, usize) -> Result<Page<R>, ReportError> + Copy + Send + 'static,
) -> Result<(Vec<(R, bool)>, Option<String>), Failure> {
    let limit = options.limit()?;
    let cursor = options.cursor()?;
    let address: Option<Prefix> = options.address.as_deref().map(str::parse).transpose().map_err(Failure::invalid)?;
    let holder = match address.filter(|_| !control.is_standby()) {
        Some(address) => search::holder(control, address).await?,
        None => None,
    };
    control.refresh_reports_of(options.user.as_deref().and_then(|user| Name::new(user).ok())).await;

    for _ in 0..TRIES {
        let (options, Cursor { now, after }, holder) = (options.clone(), cursor.clone(), holder.clone());
        let page = control.read_reports(move |reader, calendar, _| {
            let mut filter = options.filter(now, calendar)?;
            if let Some(address) = address {
                let present = holder.iter().flat_map(|first| [first].into_iter().chain(&first.others));
                let present = present.filter(|own| filter.to.is_none_or(|to| Stamp::from(own.since) < to));
                let past = reader.holdings(address, &filter)?.into_iter().map(|holding| holding.user);
                let holders = past.chain(present.map(|own| own.user.clone()));
                filter.users =
                    Some(holders.filter(|user| options.user.as_ref().is_none_or(|own| own == user)).collect());
            }
            (!reader.is_closing_period()).then(|| read(reader, filter, after.as_ref(), limit)).transpose()
        });
        if let Some(Page { rows, next }) = page.await? {
            return Ok((rows, next.map(|after| Cursor { now, after: Some(after) }.encode())));
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
    Err(Failure::unavailable("a period is being closed, and its rows are not all stored yet; ask for this page again"))
}

impl PageOptions {
    fn limit(&self) -> Result<usize, Failure> {
        let limit = Some(self.limit.unwrap_or(DEFAULT_LIMIT)).filter(|limit| (1..=MAX_LIMIT).contains(limit));
        limit.ok_or_else(|| Failure::invalid(format!("limit must be from 1 to {MAX_LIMIT}")))
    }

    fn cursor(&self) -> Result<Cursor, Failure> {
        let Some(text) = &self.cursor else { return Ok(Cursor { now: unix_stamp(), after: None }) };
        let cursor = URL_SAFE_NO_PAD.decode(text).ok().and_then(|json| serde_json::from_slice(&json).ok());
        cursor.ok_or_else(|| Failure::invalid("the cursor is not the `next` of a page; give that as it is"))
    }

    fn filter(&self, now: Stamp, calendar: &Calendar) -> Result<Filter, ReportError> {
        let ways = [self.from.is_some() || self.to.is_some(), self.on.is_some(), self.period.is_some()];
        if ways.into_iter().filter(|is_given| *is_given).count() > 1 {
            return Err(ReportError("give either from and to, or on, or period".into()));
        }
        let times = [self.from.as_deref(), self.to.as_deref(), self.on.as_deref().or(self.period.as_deref())];
        let (from, to) = When::range(times, now, calendar).map_err(ReportError)?;
        if from.zip(to).is_some_and(|(from, to)| from >= to) {
            return Err(ReportError("from must be before to".into()));
        }
        let users = self.user.clone().map(|user| vec![user]);
        Ok(Filter { from, to, users, package: self.package.clone(), group: self.group.map(RatingGroup) })
    }
}

impl Cursor {
    fn encode(&self) -> String {
        URL_SAFE_NO_PAD.encode(serde_json::to_vec(self).unwrap_or_default())
    }
}
