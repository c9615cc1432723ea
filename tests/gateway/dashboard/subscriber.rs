//! A subscriber's page.

use nix::sys::signal::Signal;
use types::count;

use super::{Dashboard, account, assert_has, card, exact};
use crate::end_to_end::{groups_by_port, use_all_groups};
use crate::exporters::{octets, softflowd, subscribers};
use crate::peers::{FreeRadius, Totals, wait_until, write_subscriber_pcap};

const STATEMENT: &str = "Statement for";

fn figure(dashboard: &Dashboard, name: &str) -> u64 {
    exact(&dashboard.text(&format!("{}//dt[.='{name}']/following-sibling::dd", card(STATEMENT))))
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn with_softflowd_and_freeradius_the_page_equals_radacct_through_a_crash_and_a_shutdown() {
    let billing = FreeRadius::start();
    let (dashboard, mut gateway) = Dashboard::start(&billing.settings());
    let addresses = &subscribers(false)[..2];
    for address in addresses {
        account(&gateway, "Start", address, address, address);
    }
    let mut seen = 0;
    for (seed, end) in [(1, Some(Signal::SIGKILL)), (2, Some(Signal::SIGTERM)), (3, None)] {
        let sent: Totals = write_subscriber_pcap(&gateway.path("traffic.pcap"), addresses, seed);
        seen += octets(&sent);
        softflowd(&gateway, &gateway.path("traffic.pcap"), "10");
        gateway.wait_for("books/seen", seen);
        for address in addresses {
            gateway.command(&format!("session interim {address}"));
        }
        gateway.wait_for("books/acknowledged", seen);
        if let Some(signal) = end {
            gateway.end(signal);
            gateway.run();
            gateway.wait_for("sessions/active", 2);
        }
    }

    let user = &addresses[0];
    let rows: Vec<_> = billing.rows().into_iter().rev().filter(|row| row.user == *user).collect();
    let billed: Vec<_> = rows.iter().map(|row| (row.id.clone(), row.input, row.output)).collect();
    let [download, upload] = [rows.iter().map(|row| row.input).sum::<u64>(), rows.iter().map(|row| row.output).sum()];
    dashboard.at_both_widths(|| {
        let page = dashboard.visit(&format!("/subscriber?user={user}"));
        let sessions = dashboard.rows("Sessions");
        let shown =
            sessions.iter().map(|row| (row[0].split(' ').next().unwrap().into(), exact(&row[4]), exact(&row[5])));
        assert_eq!(shown.collect::<Vec<_>>(), billed);
        assert_eq!(dashboard.column("Sessions", 1), [user.as_str(); 3]);
        assert_eq!(dashboard.column("Sessions", 6), ["acknowledged"; 3]);
        assert_has(&sessions[1][3], &["The gateway was shut down"]);
        assert_has(&sessions[2][3], &["The gateway crashed, or was killed"]);
        assert_eq!(
            ["Download", "Upload", "Total"].map(|name| figure(&dashboard, name)),
            [download, upload, download + upload]
        );
        assert_eq!(dashboard.column("Daily usage", 1).iter().map(|cell| exact(cell)).sum::<u64>(), download + upload);
        assert_has(&page, &["The gateway was not running", "because the NAS router announced it", "Named by its NAS"]);
    });

    let link = dashboard.evaluate_on("//a[.='Download CSV']", "found.getAttribute('href')");
    let file = dashboard.get(link.as_str().unwrap());
    assert!(file.head.contains(&format!("filename=\"statement-{user}-20")), "{}", file.head);
    let total = file.body.lines().nth(1).unwrap();
    assert!(total.starts_with(&format!("{user},total,open,")), "{total}");
    assert!(total.ends_with(&format!("+09:00,{upload},{download},{}", upload + download)), "{total}");

    dashboard.evaluate("window.print = () => document.title = 'printed'");
    dashboard.click("//button[.='Print']");
    assert_eq!(dashboard.evaluate("document.title"), "printed");
    dashboard.set_media("print", "dark");
    let printed = dashboard.text("//body");
    assert_has(&printed, &[user, STATEMENT, &count(download), "Daily usage"]);
    assert!(!printed.contains("Overview") && !printed.contains("Download CSV"), "{printed}");
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn a_stop_that_billing_lacks_is_never_shown_as_billed() {
    let mut billing = FreeRadius::with("", "&User-Name == 'mallory' && &Acct-Status-Type == Stop");
    let more = "billing.timeout = '50ms'\nbilling.dead_after = '500ms'\naccounting.interim_interval = '200ms'\n";
    let (dashboard, mut gateway) = Dashboard::start(&(billing.settings() + more + "limits.records_in_memory = 64"));
    gateway.command("session start --ip 100.64.0.1 --user mallory");
    gateway.command("session start --ip 100.64.0.2 --user ann");
    gateway.download("100.64.0.1", 700);
    gateway.command("session stop mallory");
    gateway.wait_for("outbox/parked", 1);
    let billing_of = |user: &str| {
        dashboard.visit(&format!("/subscriber?user={user}"));
        dashboard.column("Sessions", 6).remove(0)
    };
    dashboard.at_both_widths(|| {
        assert_has(&billing_of("mallory"), &["parked Its Stop is ignored"]);
        assert_has(
            &dashboard.text("//main"),
            &["Billing ignores 1 record of this subscriber", "flowtally outbox show"],
        );
        let overview = dashboard.visit("/");
        assert_has(&overview, &["Something needs attention", "1 of them parked"]);
        assert!(!overview.contains("every record"), "{overview}");
    });

    gateway.command(&format!("outbox drop {}", gateway.json("outbox list --parked")[0]["id"]));
    gateway.end(Signal::SIGKILL);
    gateway.run();
    dashboard.at_both_widths(|| assert_has(&billing_of("mallory"), &["dropped"]));

    gateway.drain();
    billing.kill();
    gateway.command("session stop ann");
    let rows: String =
        (0..400).map(|number| format!("user-{number},100.64.{}.{}\n", 1 + number / 200, number % 200)).collect();
    std::fs::write(gateway.path("list.csv"), format!("user,address\n{rows}")).unwrap();
    gateway.configure(
        &dashboard.settings(&(billing.settings() + "limits.records_in_memory = 64\nsubscribers.list = 'list.csv'")),
    );
    gateway.command("reload");
    gateway.command("session stop user-399");
    dashboard.at_both_widths(|| {
        assert_has(&billing_of("ann"), &["waiting Its Stop has no answer yet"]);
        assert_has(&billing_of("user-399"), &["in the backlog"]);
    });
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn every_rating_group_and_the_quota_are_shown_for_a_name_that_is_not_utf_8() {
    let settings =
        groups_by_port().replace("max_subs", "default = true, max_subs") + "quota = [{ name = 'cap', volume = 1000 }]";
    let (dashboard, mut gateway) = Dashboard::start(&settings);
    account(&gateway, "Start", r"\350van", "100.64.0.1", "1");
    let total = use_all_groups(&mut gateway);
    gateway.wait_for("quotas/exceeded", 1);
    dashboard.at_both_widths(|| {
        dashboard.visit("/sessions?q=VAN");
        dashboard.click(r"//a[.='\xe8van']");
        let groups: Vec<u64> = dashboard.column(STATEMENT, 1).iter().map(|cell| exact(cell)).collect();
        assert_eq!(groups, (1000..1256).collect::<Vec<u64>>());
        assert_eq!(figure(&dashboard, "Total"), total);
        assert_has(&dashboard.rows("Daily usage")[0][4], &["0: 1,000", "255: 1,255"]);
        assert_has(&dashboard.text(&card("Quota cap")), &["exceeded", &count(total)]);
        assert_has(&dashboard.text(&card("Now")), &["active", "100.64.0.1"]);
        dashboard.visit("/subscriber?user=%5Cxe8van");
    });
    assert_eq!(gateway.json(r"session show user=\xe8van")["download"]["octets"], total);
    assert_eq!(gateway.json(r"report usage --user \xe8van").as_array().unwrap().len(), 256);
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn every_period_and_every_session_can_be_reached() {
    let (dashboard, _demo) = Dashboard::start_demo();
    let statements = dashboard.get("/v1/statements?user=subscriber-9&from=2020-01").json()["rows"].take();
    let total: u64 = statements.as_array().unwrap().iter().map(|own| own["total_octets"].as_u64().unwrap()).sum();
    dashboard.at_both_widths(|| {
        dashboard.visit("/subscriber?user=subscriber-9");
        let periods =
            dashboard.evaluate_on(&card("All statements"), "[...found.querySelectorAll('a')].map(own => own.search)");
        let mut days = Vec::new();
        for period in periods.as_array().unwrap() {
            dashboard.visit(&format!("/subscriber{}", period.as_str().unwrap()));
            let own: Vec<u64> = dashboard.column("Daily usage", 1).iter().map(|cell| exact(cell)).collect();
            assert_eq!(own.iter().sum::<u64>(), figure(&dashboard, "Total"));
            assert_eq!(dashboard.evaluate("document.querySelectorAll('.bars div').length"), own.len());
            days.extend(own);
        }
        assert!(days.len() > 31 && days.iter().sum::<u64>() == total, "{days:?}");

        let mut in_sessions = 0;
        let mut page = Some("?user=subscriber-9".to_owned());
        while let Some(query) = page {
            dashboard.visit(&format!("/subscriber{query}"));
            in_sessions += dashboard.rows("Sessions").iter().map(|row| exact(&row[4]) + exact(&row[5])).sum::<u64>();
            let older = "[...document.links].find(own => own.innerText == '← Older')?.search";
            page = dashboard.evaluate(older).as_str().map(String::from);
        }
        assert_eq!(in_sessions, total);
    });
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn a_page_whose_reports_lag_says_so() {
    let (dashboard, mut gateway) = Dashboard::start("");
    gateway.command("session start --ip 100.64.0.1 --user ann");
    gateway.download("100.64.0.1", 700);
    assert!(!dashboard.visit("/subscriber?user=ann").contains("behind"));

    let pipeline = rusqlite::Connection::open(gateway.path("state/pipeline.db")).unwrap();
    pipeline.execute_batch("BEGIN IMMEDIATE").unwrap();
    gateway.download("100.64.0.1", 50);
    dashboard.at_both_widths(|| {
        assert_has(
            &dashboard.visit("/subscriber?user=ann"),
            &["The reports are behind", "may lack the latest traffic"],
        );
        assert_eq!((figure(&dashboard, "Total"), exact(&dashboard.rows("Sessions")[0][4])), (700, 750));
    });
    assert_eq!(dashboard.get("/statement.csv?user=ann").status, 503);
    let search = dashboard.visit("/sessions?q=bob");
    assert!(search.contains("The reports are behind") && !search.contains("is unknown"), "{search}");
    drop(pipeline);
    wait_until("the reports to catch up", || !dashboard.visit("/subscriber?user=ann").contains("behind"));
    assert_eq!(figure(&dashboard, "Total"), 750);
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn a_period_without_a_statement_is_not_shown_as_one_without_traffic() {
    let (dashboard, mut gateway) = Dashboard::start("billing_period.length = '10s'");
    gateway.command("session start --ip 100.64.0.1 --user ann");
    gateway.download("100.64.0.1", 700);
    gateway.command("session stop ann");
    dashboard.at_both_widths(|| {
        for (period, notice) in [("2020-01", "are no longer kept"), ("2099-01", "has yet to begin")] {
            dashboard.visit(&format!("/subscriber?user=ann&period={period}"));
            let statement = dashboard.text(&card(STATEMENT));
            assert!(statement.contains(notice) && !statement.contains("Total"), "{statement}");
        }
        dashboard.visit("/top");
        dashboard.click("//a[.='ann']");
        assert_eq!(figure(&dashboard, "Total"), 700);
    });
    for (query, cause) in [("user=ann&period=2020-01", "no longer kept"), ("user=nobody", "is unknown")] {
        let refused = dashboard.get(&format!("/statement.csv?{query}"));
        assert!(refused.status == 400 && refused.body.contains(cause), "{query}: {}", refused.body);
    }
}
