//! `report unbilled` and `report claims`. Both are a part of the state, so the gateway is asked if it runs.

use std::cmp::Reverse;

use analytics::report::{Calendar, Column, Type, Value, When};
use engine::{ClaimView, UnbilledView};
use jiff::Timestamp;
use types::Octets;

use super::arguments::{FormatOptions, Range};
use super::local;
use super::rows::Rows;
use crate::cli::Error;
use crate::cli::client::{Client, query};
use crate::cli::output::{Output, count, note, size, word};
use crate::config::find_state;
use crate::net::unix_stamp;

pub fn list(
    client: &Client,
    Range { from, to, on }: &Range,
    form: &FormatOptions,
    out: &mut Output,
) -> Result<(), Error> {
    let calendar = calendar(client)?;
    let mut unbilled: Vec<UnbilledView> =
        match client.get(&format!("/v1/unbilled?{}", query([("from", from), ("to", to), ("on", on)]))) {
            Err(Error::NoGateway(_)) => {
                let (from, to) = When::range([from, to, on].map(Option::as_deref), unix_stamp(), &calendar)
                    .map_err(Error::Failed)?;
                find_state(client.settings())?.peek()?.unbilled(from.map(Timestamp::from), to.map(Timestamp::from))
            }
            answer => answer?.parse()?,
        };
    unbilled.sort_by_key(|own| Reverse(own.octets));
    let can_claim = unbilled.iter().any(|own| own.claimable);

    let columns = [
        ("address", Type::Text),
        ("reason", Type::Text),
        ("octets", Type::Amount),
        ("from", Type::Time),
        ("to", Type::Time),
    ];
    let columns = columns.map(|(name, kind)| Column::new(name, kind)).into();
    let mut rows =
        Rows::new(out, &calendar.0, form, columns, &["Address", "Reason", ">Size", ">Octets", "From", "To"])?;
    let is_table = rows.is_table();
    let cells = |UnbilledView { address, reason, octets, from, to, .. }| {
        vec![address, word(reason), size(octets), count(octets.0), local(from, &calendar), local(to, &calendar)]
    };
    let values = |UnbilledView { address, reason, octets, from, to, .. }| {
        vec![
            Value::Text(address),
            Value::Text(word(reason)),
            amount(octets),
            Value::Time(from.into()),
            Value::Time(to.into()),
        ]
    };
    let ended = unbilled.into_iter().try_for_each(|own| rows.add_with_json(own, cells, values, |own| own));
    rows.finish(ended, "No address has unbilled traffic in that time. `flowtally status` has the books' totals.")?;
    if is_table && can_claim {
        note("`flowtally claim --address ADDRESS --user NAME --note TEXT` bills an address's no_session traffic.");
    }
    Ok(())
}

pub fn list_claims(client: &Client, form: &FormatOptions, out: &mut Output) -> Result<(), Error> {
    let calendar = calendar(client)?;
    let claims: Vec<ClaimView> = match client.get("/v1/claims") {
        Err(Error::NoGateway(_)) => find_state(client.settings())?.peek()?.claims(),
        answer => answer?.parse()?,
    };
    let columns = [
        ("made", Type::Time),
        ("address", Type::Text),
        ("user", Type::Text),
        ("octets", Type::Amount),
        ("from", Type::Time),
        ("to", Type::Time),
        ("note", Type::Text),
    ];
    let columns = columns.map(|(name, kind)| Column::new(name, kind)).into();
    let mut rows =
        Rows::new(out, &calendar.0, form, columns, &["Made", "Address", "User", ">Octets", "From", "To", "Note"])?;
    let cells = |ClaimView { made, address, user, octets, from, to, note, .. }| {
        let [made, from, to] = [made, from, to].map(|time| local(time, &calendar));
        vec![made, address, user, count(octets.0), from, to, note]
    };
    let values = |ClaimView { made, address, user, octets, from, to, note, .. }| {
        let [made, from, to] = [made, from, to].map(|time| Value::Time(time.into()));
        vec![made, Value::Text(address), Value::Text(user), amount(octets), from, to, Value::Text(note)]
    };
    let ended = claims.into_iter().try_for_each(|own| rows.add_with_json(own, cells, values, |own| own));
    rows.finish(ended, "No claim has been made.")
}

fn calendar(client: &Client) -> Result<Calendar, Error> {
    client.report_location()?.calendar().map_err(Error::Failed)
}

fn amount(octets: Octets) -> Value {
    Value::Integer(octets.0.try_into().unwrap_or(i128::MAX))
}
