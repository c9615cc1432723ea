//! The page of unbilled traffic.

use super::{Dashboard, assert_has, card, exact};
use crate::peers::FreeRadius;

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn the_overview_leads_to_the_addresses_and_the_command_that_is_shown_bills_one() {
    let billing = FreeRadius::with("DEFAULT Auth-Type := Reject", "");
    let (dashboard, mut gateway) = Dashboard::start(&billing.settings());
    gateway.attempt("session start --ip 100.64.0.9 --user refused --authorize");
    gateway.wait_for("sessions/rejected", 1);
    for (address, octets) in [("100.64.0.1", 300), ("100.64.0.2", 50_000), ("100.64.0.3", 4000), ("100.64.0.9", 20)] {
        gateway.download(address, octets);
    }
    gateway.wait_for("books/unbilled/no_session", 54_300);
    gateway.wait_for("books/unbilled/rejected", 20);
    dashboard.at_both_widths(|| {
        dashboard.visit("/");
        dashboard.click("//a[.='Unbilled: no session']");
        let rows = dashboard.rows("No session");
        let sizes: Vec<(&str, u64)> = rows.iter().map(|row| (row[0].as_str(), exact(&row[1]))).collect();
        assert_eq!(sizes, [("100.64.0.2", 50_000), ("100.64.0.3", 4000), ("100.64.0.1", 300)]);
        assert_has(&dashboard.text(&card("No session")), &["54,300 octets", "was not assigned to a subscriber"]);
        assert_eq!(dashboard.column("Rejected", 4), ["flowtally session reauth 100.64.0.9"]);
        assert_has(&dashboard.visit("/unbilled?to=yesterday"), &["No address is recorded for it in this time."]);
        dashboard.visit("/unbilled?range=day");
    });

    let command = dashboard.column("No session", 4).remove(0);
    gateway.command(&command.strip_prefix("flowtally ").unwrap().replace("NAME", "ann"));
    dashboard.visit("/unbilled");
    assert_eq!(dashboard.column("No session", 0), ["100.64.0.3", "100.64.0.1"]);
    dashboard.at_both_widths(|| {
        assert_has(&dashboard.visit("/subscriber?user=ann"), &["It carries late flows, or a claim"]);
        let claim = dashboard.rows("Latest claims").remove(0);
        assert_eq!((claim[0].as_str(), exact(&claim[3]), claim[5].as_str()), ("100.64.0.2", 50_000, "TEXT"));
    });
    gateway.stop();
    assert_eq!(billing.totals()["ann"], (0, 50_000));
}
