//! The rankings.

use jiff::ToSpan;

use super::{Dashboard, assert_has, exact, local_time};

fn date(days_ago: i32) -> jiff::civil::Date {
    local_time().date().saturating_sub(days_ago.days())
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn any_days_peak_hours_and_any_billing_period_are_ranked() {
    let (dashboard, _demo) = Dashboard::start_demo();
    let title = || dashboard.text("//section//h2");
    let day = |days_ago| date(days_ago).strftime("%a %-d %b %Y").to_string();
    let month = date(0).first_of_month().yesterday().unwrap();
    let statements = dashboard.get(&format!("/v1/statements?period={}", month.strftime("%Y-%m"))).json()["rows"].take();
    let mut totals: Vec<u64> =
        statements.as_array().unwrap().iter().map(|own| own["total_octets"].as_u64().unwrap()).collect();
    totals.sort_by(|a, b| b.cmp(a));
    dashboard.at_both_widths(|| {
        dashboard.visit(&format!("/top?at={}", date(0)));
        dashboard.click("//a[.='← Earlier']");
        dashboard.click(&format!("//h2[.='{}']/preceding::a[starts-with(., 'peak hours')]", day(1)));
        dashboard.text("//h2[contains(., '18:00 to 23:00')]");
        assert_eq!(title(), format!("{}, 18:00 to 23:00", day(1)));
        assert!(dashboard.rows("")[0][0].starts_with("1 subscriber-"));

        dashboard.evaluate(&format!("document.querySelector('[name=at]').value = '{}'", date(3)));
        dashboard.click("//button[.='Show']");
        dashboard.click(&format!("//h2[.='{}, 18:00 to 23:00']/following::a[.='Later →']", day(3)));
        dashboard.text(&format!("//h2[.='{}, 18:00 to 23:00']", day(2)));

        dashboard.visit(&format!("/top?cycle=period&at={month}"));
        assert_eq!(title(), month.strftime("%B %Y").to_string());
        assert_eq!(dashboard.column("", 1).iter().map(|cell| exact(cell)).collect::<Vec<u64>>(), totals);

        dashboard.visit(&format!("/top?by=upload&at={}", date(1)));
        assert_eq!(dashboard.evaluate("document.querySelectorAll('td')[1].dataset.label"), "Upload");
        assert!(dashboard.column("", 1).iter().map(|cell| exact(cell)).is_sorted_by(|a, b| a >= b));
    });
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn each_cause_of_an_empty_ranking_has_its_own_advice_and_the_way_on_stays() {
    let (dashboard, gateway) = Dashboard::start("");
    let assert_advice = |query: &str, parts: &[&str]| {
        dashboard.at_both_widths(|| assert_has(&dashboard.visit(&format!("/top?{query}")), parts));
    };
    let reload = |settings: &str| {
        gateway.configure(&dashboard.settings(settings));
        gateway.command("reload");
    };
    assert_advice(&format!("at={}", date(2)), &["No subscriber's traffic is recorded", "← Earlier", "Later →"]);
    assert_advice(&format!("at={}", date(-2)), &["has not begun yet", "← Earlier", "Latest"]);
    assert_advice(&format!("at={}", date(100)), &["older than what is kept", "Later →"]);
    assert_advice("at=teatime", &["is not understood as a time"]);
    assert_eq!(dashboard.evaluate("document.querySelector('[name=at]').value"), "teatime");
    reload("reports.skip = ['top']\nreports.top.peak_hours = 'off'");
    assert_advice(&format!("cycle=peak&at={}", date(2)), &["reports.top.peak_hours", "reports.skip"]);
    reload("reports.top.count = 0");
    assert_advice("", &["reports.top.count"]);
    reload("reports.database = false");
    assert_advice("", &["The report database is off"]);
}
