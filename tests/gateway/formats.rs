//! Each released format opens whole. The archives in `tests/formats` never change.

use serde_json::json;

use crate::peers::{FreeRadius, Gateway, Totals, peer, wait_until};

/// It was killed while billing was down, with a listed session, a stopped one, one of a NAS, a held Stop, and a flow
/// of nobody's.
#[test]
fn a_state_directory_of_format_1_gives_its_reports_and_bills_all_that_it_held() {
    let billing = FreeRadius::start();
    let settings = "subscribers.list = 'list.csv'\nrating_groups = { count = 2, max_subs = 10, default = true }";
    let mut gateway = Gateway::prepare(&(billing.settings() + settings));
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/1.tar.gz");
    assert!(peer("tar").args(["-xzf", archive, "-C"]).arg(gateway.path("")).status().unwrap().success());

    let books = gateway.json("state check")["books"].clone();
    assert_eq!((&books["pending"], &books["unbilled"]["no_session"]), (&json!(5_000_000_900_u64), &json!(9)));
    let sessions = gateway.json("report sessions --from 2026-12-01");
    assert_eq!((&sessions[0]["user"], &sessions[0]["download"]["octets"]), (&json!("stopped"), &json!(200)));

    gateway.run();
    // The held Stop goes at the shutdown, if its time has not come.
    wait_until("the backlog", || gateway.figure("books/acknowledged") >= 5_000_000_500);
    let status = gateway.json("status");
    assert!(status["reports"]["error"].is_null() && status["books"]["balanced"] == true, "{status}");
    gateway.stop();
    let expected = [("listed", 5_000_000_000), ("stopped", 200), ("dialled", 300), ("held", 400)];
    assert_eq!(
        billing.totals(),
        expected.map(|(user, octets)| (user.into(), (0, octets))).into_iter().collect::<Totals>()
    );
}
