//! Billing traffic that a missing row has left unbilled.

use nix::sys::signal::Signal;
use serde_json::json;

use super::{A, B};
use crate::peers::{FreeRadius, Gateway};

#[test]
fn a_reload_says_what_can_be_claimed_and_a_claim_bills_it_once() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::prepare(&(billing.settings() + "subscribers.list = 'list.csv'"));
    std::fs::write(gateway.path("list.csv"), format!("user,address\nalice,{A}\n")).unwrap();
    gateway.run();
    gateway.download(B, 5_000_000_000);
    gateway.command("reload");
    gateway.end(Signal::SIGKILL);
    let unbilled = gateway.json("report unbilled --from today");
    assert_eq!(
        [&unbilled[0]["address"], &unbilled[0]["reason"], &unbilled[0]["octets"]],
        [&json!(B), &json!("no_session"), &json!(5_000_000_000_u64)]
    );

    gateway.run();
    assert_eq!(gateway.json("report unbilled --to yesterday"), json!([]));
    std::fs::write(gateway.path("list.csv"), format!("user,address\nalice,{A}\nbob,{B}\n")).unwrap();
    assert!(
        gateway.command("reload").contains(&format!("flowtally claim --address {B} --user bob --note TEXT  # 4.7 GiB"))
    );
    gateway.download(B, 7);
    let claim = format!("claim --address {B} --user bob --note =ticket-12");
    let octets =
        [" --dry-run", "", ""].map(|option| gateway.json(&format!("{claim}{option}"))["octets"].as_u64().unwrap());
    assert_eq!(octets, [5_000_000_000, 5_000_000_000, 0]);
    assert_eq!(gateway.json("report statement --user bob")["download_octets"], 5_000_000_007_u64);
    gateway.stop();

    assert_eq!(billing.totals()["bob"], (0, 5_000_000_007));
    assert_eq!(
        (gateway.json("report unbilled"), &gateway.json("report claims")[0]["note"]),
        (json!([]), &json!("=ticket-12"))
    );
    assert!(gateway.command("report claims --csv").ends_with(",'=ticket-12\n"));
}
