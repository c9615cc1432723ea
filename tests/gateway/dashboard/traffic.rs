//! The page on traffic.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{ALT, Dashboard, ENTER, LEFT, PLOT, VALUES, assert_has, card, exact};
use crate::peers::{Gateway, free_port, wait_until};

/// What the chart is drawn from.
fn chart(dashboard: &Dashboard) -> Value {
    dashboard.evaluate_on("//figure", "JSON.parse(found.dataset.values)")
}

fn edges(dashboard: &Dashboard) -> [i64; 2] {
    let steps = chart(dashboard)["steps"].take();
    let steps = steps.as_array().unwrap();
    [&steps[0]["start"], &steps[steps.len() - 1]["end"]].map(|edge| edge.as_i64().unwrap())
}

fn colours(dashboard: &Dashboard) -> BTreeMap<String, u64> {
    let bands = chart(dashboard)["bands"].take();
    bands
        .as_array()
        .unwrap()
        .iter()
        .map(|band| (band["name"].as_str().unwrap().into(), band["colour"].as_u64().unwrap()))
        .collect()
}

fn field(dashboard: &Dashboard, name: &str) -> Value {
    dashboard.evaluate_on(&format!("//input[@name='{name}']"), "found.value")
}

fn scroll_to_chart(dashboard: &Dashboard) {
    dashboard.evaluate_on(PLOT, "scrollBy(0, found.getBoundingClientRect().top - 100)");
}

fn wait_for_address(dashboard: &Dashboard, part: &str) {
    let condition = format!("document.readyState == 'complete' && location.search.includes('{part}')");
    wait_until(part, || dashboard.evaluate(&condition) == true);
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn the_chart_follows_the_mouse_and_the_keys_and_leaves_the_browsers_own() {
    let (dashboard, _demo) = Dashboard::start_demo();
    dashboard.at_both_widths(|| {
        dashboard.visit("/traffic?range=week");
        let week = edges(&dashboard);
        scroll_to_chart(&dashboard);
        dashboard.point(PLOT, [0, 0]);
        let values = dashboard.text(VALUES);
        assert_has(&values, &["QUIC", "Mbit/s"]);
        dashboard.assert_all_is_in_reach();
        let rings = "[...document.querySelectorAll('#plot, #plot *')].filter(own => getComputedStyle(own).outlineStyle != 'none').length";
        dashboard.evaluate(&format!("addEventListener('pointerup', () => sessionStorage.rings = {rings}, true)"));
        dashboard.press_button(Some([1, 5]));
        wait_for_address(&dashboard, "from=");
        assert_eq!(dashboard.evaluate("sessionStorage.rings"), "0");
        let [from, to] = edges(&dashboard);
        assert!(from == week[0] && (to - week[0].midpoint(week[1])).abs() <= 7200, "{week:?}: {from} to {to}");

        for _ in 0..2 {
            let before = dashboard.evaluate("location.search");
            assert_eq!(dashboard.evaluate("document.activeElement.id"), "plot");
            dashboard.chord(&[LEFT]);
            let values = dashboard.text(VALUES);
            dashboard.chord(&[LEFT]);
            assert_ne!(dashboard.text(VALUES), values);
            dashboard.chord(&[ENTER]);
            wait_until("the zoom", || dashboard.evaluate("document.readyState == 'complete' && location.search") .as_str().is_some_and(|now| before != now));
        }
        dashboard.evaluate("addEventListener('keydown', event => window.swallowed = event.defaultPrevented)");
        dashboard.chord(&[LEFT]);
        assert_eq!(dashboard.evaluate("window.swallowed"), true);
        dashboard.chord(&[ALT, LEFT]);
        assert_ne!(dashboard.evaluate("window.swallowed"), true);

        dashboard.visit("/traffic");
        let axis = "(a => Math.round(a.top - found.getBoundingClientRect().top - found.clientHeight / 2))(found.querySelector('.axis').getBoundingClientRect())";
        scroll_to_chart(&dashboard);
        dashboard.point(PLOT, [-50, dashboard.evaluate_on(PLOT, axis).as_i64().unwrap() as i32 - 4]);
        dashboard.press_button(None);
        dashboard.click("//h2[contains(., 'by customer')]/following::figcaption/a[.='campus']");
        wait_for_address(&dashboard, "customer=campus");
        assert_has(&dashboard.text("//nav[@class='filters']"), &["application WWW", "customer campus"]);
        assert_eq!(dashboard.evaluate("document.activeElement.id"), "plot");
    });
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn totals_colours_anomalies_fields_and_the_csv_all_follow_the_view() {
    let (dashboard, _demo) = Dashboard::start_demo();
    dashboard.at_both_widths(|| {
        let page = dashboard.visit("/traffic");
        assert_has(&page, &["times in Asia/Tokyo (now JST)"]);
        let labels = "[...document.querySelectorAll('.times span')].map(own => /^\\d\\d:00\\d+ [A-Z][a-z]{2}$/.test(own.textContent))";
        assert_eq!(dashboard.evaluate(&format!("[...new Set({labels})]")), json!([true]));
        for title in ["By customer", "By day"] {
            let shares = dashboard.column(title, 4).into_iter().map(|cell| cell.trim_matches(['<', '%']).parse::<f64>().unwrap());
            assert!((shares.sum::<f64>() - 100.0).abs() < 0.3, "{title}");
        }
        let [from, to] = edges(&dashboard);
        let link = dashboard.evaluate_on("//a[.='Download CSV']", "found.getAttribute('href')");
        assert_has(link.as_str().unwrap(), &[&format!("from=%40{from}&to=%40{to}&step=5m")]);
        let all = colours(&dashboard);
        let anomalies = dashboard.column("Anomalies", 0);
        assert_eq!(anomalies, ["customer campus", "application UDP-other"].repeat(4));

        dashboard.visit("/traffic?customer=campus&range=week");
        assert!(colours(&dashboard).iter().all(|(name, colour)| all[name] == *colour));
        let link = dashboard.evaluate_on("//a[.='Download CSV']", "found.getAttribute('href')");
        let file = dashboard.get(link.as_str().unwrap());
        assert!(file.head.contains("filename=\"traffic-by-application-campus-20"), "{}", file.head);
        let in_file = file.body.lines().skip(1).flat_map(|line| line.split(',').skip(2)).map(exact).sum::<u64>();
        assert_eq!(in_file, exact(&dashboard.text("//dt[.='Total']/following-sibling::dd")));
        dashboard.visit("/traffic?peer=AS64499&stack=application");
        assert_eq!(colours(&dashboard)["STUN"], all["STUN"]);

        for (selection, has_them) in [("peer=AS64496", false), ("net=on", false), ("net=off", true), ("customer=business", false)] {
            let page = dashboard.visit(&format!("/traffic?{selection}"));
            assert_eq!(page.contains("Anomalies"), has_them, "{selection}");
            if has_them {
                assert_eq!(dashboard.column("Anomalies", 0), anomalies);
            }
        }

        dashboard.visit("/traffic?range=week");
        let from = field(&dashboard, "from");
        dashboard.evaluate("document.querySelector('[name=from]').value = '2099-01-01T00:00'");
        dashboard.click("//button[.='Show']");
        assert_has(&dashboard.text("//*[@role='alert']"), &["must begin before it ends"]);
        assert_eq!(field(&dashboard, "from"), "2099-01-01T00:00");
        dashboard.back();
        dashboard.text(&card("Mean rate per hour"));
        assert!(field(&dashboard, "from").as_str().unwrap()[..4] == from.as_str().unwrap()[..4]);
    });
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn the_newest_step_has_its_true_rate_and_slices_that_were_off_are_no_outage() {
    let dashboard = Dashboard::at(free_port());
    let settings = |is_on: bool| dashboard.settings(&format!("traffic.enabled = {is_on}"));
    let mut gateway = Gateway::prepare(&settings(true));
    let began = Timestamp::now().as_second() - 2;
    gateway.run_with_clock(300 - began % 300);
    gateway.download("100.64.0.1", 80_000_000);
    let rate_now = || 640e6 / (Timestamp::now().as_millisecond() as f64 / 1000.0 - began as f64);
    dashboard.at_both_widths(|| {
        let highest = rate_now();
        dashboard.visit("/traffic");
        let rate = chart(&dashboard)["bands"][0]["rates"].as_array().unwrap().last().unwrap()[0].as_f64().unwrap();
        assert!((rate_now()..=highest).contains(&rate), "{rate}");
    });

    for (is_on, notice) in [(false, "Traffic slices are off since 20"), (true, "That was no outage")] {
        gateway.configure(&settings(is_on));
        gateway.command("reload");
        dashboard.at_both_widths(|| {
            assert_has(&dashboard.visit("/traffic"), &[notice, "slices off"]);
            assert_eq!(dashboard.evaluate("document.querySelectorAll('#plot .shade.off').length"), json!(1));
        });
    }
}
