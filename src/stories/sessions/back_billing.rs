//! Claims to traffic that nobody held.

use engine::{ClaimRequest, CommandError};
use jiff::Timestamp;

use super::*;

fn claim(rig: &mut Rig, request: ClaimRequest) -> Result<u128, CommandError> {
    rig.command(|engine| engine.claim(&request)).map(|claim| claim.octets.0)
}

fn all_of_a() -> ClaimRequest {
    ClaimRequest {
        address: A.into(),
        user: "carol".into(),
        note: "the row was missing".into(),
        ..ClaimRequest::default()
    }
}

fn unbilled(rig: &Rig) -> Vec<String> {
    let (page, _) = rig.engine.view().unbilled(None, None, None);
    page.into_iter().map(|own| format!("{} {} {}", own.address, types::word(own.reason), own.octets.0)).collect()
}

#[test]
fn two_days_of_traffic_are_billed_once_however_often_they_are_claimed() {
    let mut rig = Rig::new("reports = { enabled = true, time_zone = 'UTC' }");
    for _ in 0..48 {
        rig.download(A, 1000);
        rig.wait("1h");
    }
    rig.crash("1m");
    rig.wait("10s");
    rig.billed();
    assert_eq!(unbilled(&rig), ["100.64.0.1 no_session 48000"]);
    assert_eq!(claim(&mut rig, ClaimRequest { dry_run: true, ..all_of_a() }), Ok(48_000));
    assert_eq!(rig.billed(), NOTHING);

    assert_eq!(claim(&mut rig, all_of_a()), Ok(48_000));
    assert_eq!(rig.billed(), ["Start carol #1", "Stop carol #1 0/48000 unspecified"]);
    rig.crash("1s");
    assert_eq!(claim(&mut rig, all_of_a()), Ok(0));
    assert_eq!((rig.books(), unbilled(&rig)), ("seen 48000 = acknowledged 48000".into(), vec![]));
    assert_eq!(statements(&mut rig), ["carol -1238400-1440000 48000 open"]);
    let notes: Vec<String> = rig.engine.view().claims().into_iter().map(|claim| claim.note).collect();
    assert_eq!(notes, ["the row was missing"]);
}

#[test]
fn a_claim_takes_only_its_time_and_goes_into_the_open_period() {
    let mut rig = Rig::new(&ten_minutes("split"));
    for (second, octets) in [(100, 1), (300, 20), (900, 300)] {
        rig.wait_until(second);
        rig.download(A, octets);
    }
    let [from, to] = [200, 800].map(|second| Timestamp::from_second(i64::from(EXPORTED) + second).ok());
    assert_eq!(claim(&mut rig, ClaimRequest { from, to, ..all_of_a() }), Ok(20));
    assert_eq!(unbilled(&rig), ["100.64.0.1 no_session 301"]);
    assert_eq!(statements(&mut rig), ["carol 600-1200 20 open"]);
}

#[test]
fn a_claim_with_a_rows_times_takes_just_what_the_row_shows() {
    let mut rig = Rig::new("");
    rig.wait_until(200);
    rig.late_download(A, 1_000_000, 100, 0);
    let [from, to] = [120, 180].map(|second| Timestamp::from_second(i64::from(EXPORTED) + second).ok());
    let row = rig.engine.view().unbilled(from, to, None).0.remove(0);
    let claimed = claim(&mut rig, ClaimRequest { from: Some(row.from), to: Some(row.to), ..all_of_a() });
    assert_eq!((row.octets.0, claimed), (600_000, Ok(600_000)));
}

#[test]
fn traffic_that_somebody_held_or_that_a_source_does_not_bill_cannot_be_claimed() {
    let mut rig = with_alice(
        "source = [{ name = 'dpi', address = '10.0.0.1' }, { name = 'mirror', address = '10.0.0.2', bill = false }]",
    );
    rig.download(A, 1000);
    rig.flow(BRAS, record(OUTSIDE, B, 500, 1));
    assert_eq!(claim(&mut rig, ClaimRequest { address: "100.64.0.0/24".into(), ..all_of_a() }), Ok(0));
    assert_eq!(rig.books(), "seen 1500 = pending 1000 + filtered 500");
    assert!(matches!(claim(&mut rig, ClaimRequest { note: " ".into(), ..all_of_a() }), Err(CommandError::Invalid(_))));
}
