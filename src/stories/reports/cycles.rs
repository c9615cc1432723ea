use std::collections::{BTreeMap, BTreeSet};

use analytics::report::Boundary;
use flow::testing::seeded;
use proptest::prelude::*;
use types::Time;

use super::*;

const USAGE: &str = "period_start period_end user rating_group upload_octets download_octets sessions";

fn read(story: &mut Story, session: u32, user: &str, total: Usage, groups: &[(u16, u64)]) {
    story.add([Event::Reading(reading(session, user, total, groups))]);
}

fn top(story: &Story, beginning: &str) -> Vec<String> {
    let rows = story.rows("top", "cycle metric package rating_group period_start place user");
    rows.iter().filter_map(|row| row.strip_prefix(beginning)).map(|rest| rest.trim().into()).collect()
}

#[test]
fn a_session_across_midnight_gives_each_day_its_growth_by_group() {
    let mut story = Story::new("");
    read(&mut story, 1, "ann", usage(5, 100), &[(3, 60)]);
    story.until("2026-03-02 23:30");
    read(&mut story, 1, "ann", usage(5, 130), &[(3, 70), (4, 20)]);
    read(&mut story, 1, "ann", usage(5, 130), &[(3, 70), (4, 20)]);
    story.until("2026-03-03 08:00");
    story.add([finished(reading(1, "ann", usage(5, 137), &[(3, 77), (4, 20)]), story.now)]);
    story.add([finished(reading(2, "ann", usage(0, 1), &[(3, 1)]), story.now)]);
    story.until("2026-03-04 00:00");
    assert_eq!(
        story.rows("usage", USAGE),
        [
            "02.00:00 03.00:00 ann - 5 40 1",
            "02.00:00 03.00:00 ann 3 0 70 1",
            "02.00:00 03.00:00 ann 4 0 20 1",
            "03.00:00 04.00:00 ann 3 0 8 2"
        ]
    );
    assert_eq!(
        story.rows("totals", "period_start download_octets sessions source arrived"),
        ["02.00:00 130 1 dpi 03.00:00", "03.00:00 8 2 dpi 04.00:00"]
    );
    assert_eq!(story.rows("sessions", "download_octets rating_groups")[0], r#"137 {"3":[0,77,0,0],"4":[0,20,0,0]}"#);
}

#[test]
fn an_open_period_that_a_stepped_clock_has_entered_twice_shows_each_octet_once() {
    let mut story = Story::new("");
    read(&mut story, 1, "ann", usage(0, 100), &[]);
    let (right, wrong) = (story.now, at("2025-01-01 12:00"));
    for (millis, ends, begins) in [(1, right, wrong), (2, wrong, right)] {
        story.add([Event::PeriodEnded(Boundary { at: Time::from_millis(millis), ends, begins })]);
    }
    read(&mut story, 2, "ann", usage(0, 7), &[]);
    let octets: Vec<u64> = story.pipeline.open_usage().iter().map(|own| own.download_octets).collect();
    assert_eq!(octets, [100, 7]);
}

#[test]
fn rankings_go_by_each_metric_group_and_package_in_each_cycle() {
    let mut story = Story::new("reports.top = { count = 2, by_package = true }");
    let gold = |reading| Reading { package: Name::new("gold").ok(), ..reading };
    story.add([
        Event::Reading(reading(1, "ann", usage(1, 900), &[(3, 10)])),
        Event::Reading(gold(reading(2, "bob", usage(500, 500), &[(3, 20)]))),
    ]);
    story.until("2026-03-02 18:30");
    story.add([3, 4].map(|session| finished(gold(reading(session, "cy", usage(0, 300), &[])), story.now)));
    story.until("2026-03-03 00:00");
    assert_eq!(top(&story, "long total - -"), ["02.00:00 1 bob", "02.00:00 2 ann"]);
    assert_eq!(top(&story, "long download - -"), ["02.00:00 1 ann", "02.00:00 2 cy"]);
    assert_eq!(top(&story, "long upload - -"), ["02.00:00 1 bob", "02.00:00 2 ann"]);
    assert_eq!(top(&story, "long sessions - -"), ["02.00:00 1 cy", "02.00:00 2 ann"]);
    assert_eq!(top(&story, "long download - 3"), ["02.00:00 1 bob", "02.00:00 2 ann"]);
    assert_eq!(top(&story, "long download gold -"), ["02.00:00 1 cy", "02.00:00 2 bob"]);
    assert_eq!(top(&story, "short total - -"), ["02.10:00 1 bob", "02.10:00 2 ann", "02.18:00 1 cy"]);
    assert_eq!(top(&story, "peak total - -"), ["02.18:00 1 cy"]);
}

#[test]
fn the_days_on_which_clocks_change_have_23_and_25_hours() {
    for (day, next, hours) in [("2026-03-29", "2026-03-30", 23), ("2026-10-25", "2026-10-26", 25)] {
        let mut story = Story::from(config(Path::new("f"), "reports.top.peak_hours = '01:00-04:00'"), day);
        for hour in 1..=hours {
            read(&mut story, 1, "ann", usage(0, hour), &[]);
            story.until(&format!("@{}", story.now.0 + 3600));
        }
        let usage: Vec<UsageRecord> = story.pipeline.records();
        assert_eq!(
            usage.iter().map(|own| (own.period_start, own.period_end, own.download_octets)).collect::<Vec<_>>(),
            [(at(day), at(next), hours)]
        );
        let octets = |cycle: &str| -> Vec<u64> {
            let ranked = story
                .pipeline
                .records::<TopRecord>()
                .into_iter()
                .filter(|own| own.cycle == cycle && own.metric == "total");
            ranked.map(|own| own.download_octets).collect()
        };
        assert_eq!((octets("short"), octets("peak")), (vec![1; hours as usize], vec![hours - 21]));
    }
}

#[test]
fn a_change_of_period_ends_the_open_one_and_nothing_overlaps() {
    let mut story = Story::new("");
    read(&mut story, 1, "ann", usage(0, 10), &[]);
    story = story.restart("reports.usage_period = '1h'");
    story.until("2026-03-02 11:30");
    read(&mut story, 1, "ann", usage(0, 15), &[]);
    story = story.restart("");
    story.until("2026-03-02 12:30");
    read(&mut story, 1, "ann", usage(0, 17), &[]);
    story.until("2026-03-03 00:00");
    assert_eq!(
        story.rows("usage", "period_start period_end download_octets"),
        ["02.00:00 02.11:00 10", "02.11:00 02.12:00 5", "02.12:00 03.00:00 2"]
    );
}

#[test]
fn a_day_that_comes_again_after_the_clock_was_set_back_has_new_keys() {
    let mut story = Story::new("");
    for round in 1..=2 {
        story.now = at("2026-03-02 10:00");
        story.add([Event::Cut(story.now)]);
        read(&mut story, 1, "ann", usage(0, 10 * round), &[]);
        story.until("2026-03-03 00:00");
    }
    assert_eq!(story.rows("usage", "period_start download_octets"), ["02.00:00 10", "02.00:00 10"]);
    assert_eq!(story.rows("usage", "record_key").iter().collect::<BTreeSet<_>>().len(), 2);
}

#[test]
fn a_large_cycle_closes_in_steps_that_survive_restarts_and_let_sessions_pass() {
    let settings = "reports.top = { count = 3, short = 'day', peak_hours = 'off' }";
    let mut story = Story::new(settings);
    story.add((0..3000).map(|user| {
        Event::Reading(reading(user, &format!("{user:0250}"), usage(0, 1 + u64::from(user) * 7 % 3000), &[]))
    }));
    story.now = at("2026-03-03");
    let events = vec![Event::Cut(story.now), finished(reading(5000, "late", usage(0, 9), &[]), story.now)];
    story.log.0.push(EventRow { next: 3, arrived: story.now, events });
    assert!(story.pipeline.step(&mut story.log, story.now).unwrap());
    assert_eq!(story.rows("sessions", "user"), ["late"]);
    assert!((1..1500).contains(&story.rows("usage", "user").len()));
    while story.pipeline.step(&mut story.log, story.now).unwrap() {
        story = story.restart(settings);
    }
    let usage: Vec<UsageRecord> = story.pipeline.records();
    assert_eq!((usage.len(), usage.iter().map(|own| own.download_octets).sum()), (3000, 3000 * 3001 / 2_u64));
    assert_eq!(story.rows("top", "download_octets")[..3], ["3000", "2999", "2998"]);
    assert_eq!(story.pipeline.open_usage().len(), 1);
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn usage_equals_the_sessions_and_the_same_log_gives_the_same_records(
        steps in prop::collection::vec((0_u32..4, 0_u64..1000, 0_u16..4, 0_u8..10, 0_u32..20_000), 1..30),
    ) {
        let (mut story, mut open, mut serial) = (Story::new(""), BTreeMap::new(), 0);
        for (slot, octets, group, choice, pause) in steps {
            serial += 1;
            let own = open.entry(slot).or_insert_with(|| reading(serial, ["ann", "bob"][slot as usize % 2], usage(0, 0), &[]));
            own.usage += usage(octets / 3, octets);
            match choice {
                0 => own.groups = Groups::default(),
                1 => own.package = Name::new("gold").ok(),
                _ => own.groups.add(RatingGroup(group), usage(octets / 3, octets)),
            }
            let event = if choice > 6 { finished(open.remove(&slot).unwrap(), story.now) } else { Event::Reading(own.clone()) };
            story.add([event]);
            story = story.restart("");
            story.until(&format!("@{}", story.now.0 + pause));
        }
        story.add(open.into_values().map(|last| finished(last, story.now)).collect::<Vec<_>>());
        let (mut sessions, mut periods) = (BTreeMap::<String, Usage>::new(), BTreeMap::<String, Usage>::new());
        for own in story.pipeline.records::<SessionRecord>() {
            *sessions.entry(own.user).or_default() += usage(own.upload_octets, own.download_octets);
        }
        for own in story.pipeline.records().into_iter().chain(story.pipeline.open_usage()) {
            *periods.entry(own.user).or_default() += usage(own.upload_octets, own.download_octets);
        }
        sessions.retain(|_, usage| !usage.is_zero());
        prop_assert_eq!(periods, sessions);

        let mut twin = Pipeline::in_memory(story.config.reports.clone());
        twin.pump(&mut story.log, story.now);
        let by_key = |pipeline: &Pipeline| {
            let records: Vec<Vec<Value>> = pipeline.queued(DATABASE).into_iter().flat_map(|batch| batch.records).collect();
            (records.len(), records.into_iter().map(|own| (own.last().unwrap().to_string(), own)).collect::<BTreeMap<_, _>>())
        };
        let (count, records) = by_key(&story.pipeline);
        prop_assert_eq!(count, records.len());
        prop_assert_eq!(by_key(&twin), (count, records));
    }

    #[test]
    fn the_periods_of_any_zone_tile_time(
        zone in prop::sample::select(&["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu"][..]),
        (from, to, first) in (0_i8..24, 0_i8..24, 1_767_225_600_u32..1_798_761_600),
    ) {
        let calendar = Calendar(jiff::tz::TimeZone::get(zone).unwrap());
        let hours = Period::Hours(jiff::civil::time(from, 30, 0, 0), jiff::civil::time(to, 0, 0, 0));
        for period in [hours, Period::Day, Period::Week, Period::PartOfDay(std::time::Duration::from_secs(6 * 3600))] {
            let mut start = calendar.around(period, Stamp(first)).1;
            for _ in 0..400 {
                let (own, end) = calendar.around(period, start);
                prop_assert!(own == start && start < end, "{period:?} at {start:?}");
                prop_assert_eq!(calendar.around(period, Stamp(end.0 - 1)), (start, end));
                start = end;
            }
        }
    }
}
