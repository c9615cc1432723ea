//! The one search.

use jiff::Timestamp;

use super::{Dashboard, ENTER, account, assert_has, card};
use crate::peers::{FreeRadius, Gateway, free_port, wait_until};

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn the_present_and_the_past_are_found_by_id_address_and_name() {
    let billing = FreeRadius::start();
    let settings = billing.settings() + "accounting.late_flow_wait = '1h'\nsubscribers.list = 'list.csv'";
    let dashboard = Dashboard::at(free_port());
    let mut gateway = Gateway::prepare(&dashboard.settings(&settings));
    std::fs::write(gateway.path("list.csv"), "user,address,dhcp_id\nidler,100.64.2.1,\nabsent,,02:00:00:00:00:01\n")
        .unwrap();
    gateway.run();
    account(&gateway, "Start", "Пётр Иванов", "100.64.1.7", "nas-1");
    gateway.download("100.64.1.7", 1234);
    let ended = gateway.json("session show 100.64.1.7")["session_id"].as_str().unwrap().to_owned();
    let began = Timestamp::now().as_second();
    wait_until("two seconds to pass", || Timestamp::now().as_second() > began + 2);
    account(&gateway, "Stop", "Пётр Иванов", "100.64.1.7", "nas-1");
    gateway.stop();
    gateway.run();
    account(&gateway, "Start", "second", "100.64.1.7", "nas-2");
    account(&gateway, "Start", "leaver", "100.64.1.70", "nas-3");
    let held = gateway.json("session show 100.64.1.70")["session_id"].as_str().unwrap().to_owned();
    account(&gateway, "Stop", "leaver", "100.64.1.70", "nas-3");
    gateway.command("session idle 100.64.2.1");

    let search = |typed: &str| dashboard.visit(&format!("/sessions?q={}", typed.replace(' ', "+")));
    dashboard.at_both_widths(|| {
        for id in [&ended, &ended.to_lowercase(), "nas-1", "NAS-1"] {
            search(id);
            let row = &dashboard.rows("Ended sessions")[0];
            assert_eq!([&row[0], &row[2], &row[5]], ["Пётр Иванов", &format!("{ended} NAS: nas-1"), "1.2 KiB 1,234"]);
        }
        dashboard.click(&format!("//a[.='{ended}']"));
        assert_has(
            &dashboard.text(&card(&format!("Session {ended}"))),
            &["nas-1", "100.64.1.7", "1,234", "acknowledged"],
        );

        for (typed, user, state) in [
            ("100.64.2.1", "idler", "idle"),
            ("100.64.1.70", "leaver", "stopping"),
            (&held, "leaver", "stopping"),
            ("nas-3", "leaver", "stopping"),
            ("NAS-2", "second", "active"),
            ("ECON", "second", "active"),
        ] {
            search(typed);
            assert_eq!([dashboard.column("Now", 0), dashboard.column("Now", 2)], [[user], [state]], "{typed}");
        }
        for (typed, holders) in [
            ("100.64.1.7", &["second", "Пётр Иванов"][..]),
            (&format!("100.64.1.7 @{}", began + 1), &["Пётр Иванов"]),
            ("100.64.1.7 now", &["second"]),
            ("100.64.1.0/25", &["second", "leaver", "Пётр Иванов"]),
            ("100.64.1", &["second", "leaver", "Пётр Иванов"]),
            ("100.64.2.", &["idler"]),
        ] {
            search(typed);
            assert_eq!(dashboard.column("Who held it", 0), holders, "{typed}");
        }

        dashboard.visit("/top");
        dashboard.press("//input[@name='q']", &format!("ПЕТР иван{ENTER}"));
        assert_eq!(dashboard.column("Subscribers without a session", 0), ["Пётр Иванов"]);
        assert_has(&search("nobody"), &["“nobody” is unknown"]);
        assert_has(&search("absent"), &["absent is on the list"]);
        assert_has(&search("100.64.9.9"), &["Nobody holds 100.64.9.9"]);
        assert_has(&search("100.64.1.7 yesterday"), &["Nobody is known to have held 100.64.1.7 at that time"]);
        assert_has(&search("100.64.1.7 teatime"), &["\"teatime\" is not understood as a time"]);
    });
}
