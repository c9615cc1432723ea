//! The queues, the CSV files and the report database, on real files and without threads.

mod site;

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use analytics::report::{Event, Held, Metric, ReportError, Role};
use flow::testing::seeded;
use proptest::prelude::*;
use rusqlite::Connection;
use site::{DAY, FILES, Site, at};
use types::{Prefix, RatingGroup, Stamp};

use super::reader::TableScan;
use super::{DATABASE, Filter, Pipeline, database, pipeline, queues};

const TEN_MINUTES: Duration = Duration::from_secs(600);

#[test]
fn a_file_appears_when_it_is_full_old_or_shut_down_and_not_before() {
    let mut site = Site::new(|plan| {
        plan.files.max_lines = 2;
        plan.files.max_age = TEN_MINUTES;
    });
    for (session, user) in [(1, "=cmd|x"), (2, "a,\"b\"\nc"), (3, "cy")] {
        site.stop(session, user, 9);
    }
    site.deliver(FILES, false);
    assert_eq!(site.collect(), BTreeMap::new());
    site.deliver(FILES, false);
    let first = (
        "sessions-flowtally-20260302T090000Z-000001.csv".into(),
        "user,octets\n'=cmd|x,10\n\"a,\"\"b\"\"\nc\",10\n".into(),
    );
    assert_eq!(site.collect(), [first].into());
    site.until("2026-03-02 10:10");
    site.stop(4, "di", 1);
    site.deliver(FILES, false);
    assert_eq!(site.collect().into_values().collect::<Vec<_>>(), ["user,octets\ncy,10\n"]);
    site.deliver(FILES, true);
    assert_eq!(site.collect().into_values().collect::<Vec<_>>(), ["user,octets\ndi,2\n"]);
    assert_eq!(fs::read_dir(site.path("csv")).unwrap().count(), 0);
}

#[test]
fn retention_removes_old_files_of_this_gateway_alone() {
    let mut site = Site::new(|plan| plan.files.retention = DAY);
    site.deliver(FILES, false);
    for (name, time) in [
        ("usage-flowtally-1-1.csv.gz", "2026-03-01"),
        ("usage-flowtally-1-2.csv", "2026-03-02"),
        ("usage-other-1-1.csv", "2026-01-01"),
    ] {
        let modified = std::time::UNIX_EPOCH + std::time::Duration::from_secs(at(time).0.into());
        fs::File::create(site.path("csv").join(name)).unwrap().set_modified(modified).unwrap();
    }
    site.deliver(FILES, false);
    assert_eq!(site.collect().into_keys().collect::<Vec<_>>(), ["usage-flowtally-1-2.csv", "usage-other-1-1.csv"]);
}

#[test]
fn a_full_queue_counts_what_it_drops_keeps_the_higher_priority_and_spares_other_outputs() {
    let mut site = Site::new(|plan| {
        plan.max_queue_of_files = 128 << 10;
        plan.routed = vec![("holdings", 1), ("sessions", 9)];
    });
    let prefix = Prefix::parse_in_any_space("100.64.0.1").unwrap();
    let user = types::Name::new("ann").unwrap();
    let held = Event::Held(Held { prefix, user, source: None, from: site.now, until: site.now });
    for _ in 0..20 {
        site.add(vec![held.clone(); 100]);
    }
    site.add((0..400).map(|session| site.finished(session, "ann", 0, 0)).collect());
    let queued = site.pipeline.queued(FILES);
    let queues = &site.pipeline.manifest.queues.by_output;
    let of = |kind: &str| {
        queued.iter().filter(|own| own.schema.name == kind).map(|own| own.records.len() as u64).sum::<u64>()
    };
    assert_eq!((queued[0].schema.name.as_str(), of("sessions")), ("sessions", 400));
    assert_eq!((queues[FILES].waiting, queues[FILES].dropped), (400 + of("holdings"), 2000 - of("holdings")));
    assert!((100 << 10..=128 << 10).contains(&queues[FILES].bytes));
    assert_eq!((queues[DATABASE].waiting, queues[DATABASE].dropped), (2400, 0));
}

#[test]
fn the_database_takes_a_repeat_once_and_sets_aside_what_it_refuses() {
    let mut site = Site::new(|_| {});
    site.deliver(DATABASE, false);
    let trigger = "CREATE TRIGGER picky BEFORE INSERT ON sessions WHEN new.user = 'bob' BEGIN SELECT raise(ABORT, 'not bob'); END";
    site.database().execute_batch(trigger).unwrap();
    [(1, "ann"), (2, "bob"), (3, "'; DROP TABLE sessions; --")]
        .into_iter()
        .for_each(|(session, user)| site.stop(session, user, 9));
    site.attempt(DATABASE, false).unwrap();
    site.deliver(DATABASE, false);
    let (aside, _) = queues::Queues::set_aside(&site.pipeline.connection, DATABASE, 0).unwrap();
    assert_eq!(
        (site.count("sessions"), aside.len(), aside[0].cause.as_str(), &aside[0].record["user"]),
        (2, 1, "not bob", &"bob".into())
    );

    site.database().execute_batch("DROP TRIGGER picky").unwrap();
    assert_eq!(site.pipeline.transact(|connection, manifest| manifest.queues.retry(connection, DATABASE)), Ok(1));
    site.deliver(DATABASE, false);
    let queue = &site.pipeline.manifest.queues.by_output[DATABASE];
    assert_eq!((site.count("sessions"), queue.written, queue.waiting, queue.set_aside, queue.bytes), (3, 3, 0, 0, 0));
}

#[test]
fn old_rows_are_purged_by_each_tables_retention() {
    let mut site = Site::new(|plan| {
        plan.database.table_retention = [("usage".into(), 30 * DAY), ("totals".into(), Duration::ZERO)].into();
    });
    site.stop(1, "ann", 9);
    site.until("2026-03-03");
    for (time, expected) in
        [("2026-03-16 09:59", [1, 2, 1]), ("2026-03-16 10:01", [0, 2, 1]), ("2026-04-03", [0, 0, 1])]
    {
        site.now = at(time);
        site.deliver(DATABASE, false);
        assert_eq!(["sessions", "usage", "totals"].map(|table| site.count(table)), expected, "{time}");
    }
}

#[test]
fn a_user_is_found_until_the_last_row_is_purged_and_in_a_database_of_format_1() {
    let mut site = Site::new(|plan| plan.database.table_retention = [("statements".into(), DAY)].into());
    let found = |site: &Site, text: &str| site.reader().unwrap().search(text, &Filter::default()).unwrap();
    site.stop(1, "Anna", 9);
    site.stop(2, "Hanna", 9);
    site.until("2026-03-10");
    site.stop(3, "Hanna", 9);
    site.deliver(DATABASE, false);
    assert_eq!(found(&site, "ANN").users, ["Anna", "Hanna"]);
    assert_eq!(found(&site, "Hanna").users, ["Hanna"]);

    let as_format_1 = "DROP TABLE known_users; DROP INDEX sessions_by_record_key; PRAGMA user_version = 1";
    site.database().execute_batch(as_format_1).unwrap();
    site.deliver(DATABASE, false);
    assert_eq!(found(&site, "ANN").users, ["Anna", "Hanna"]);
    let sessions = found(&site, &format!("{:024X}", 2)).sessions;
    assert_eq!(sessions.iter().map(|own| own.user.as_str()).collect::<Vec<_>>(), ["Hanna"]);

    site.now = at("2026-03-17");
    site.deliver(DATABASE, false);
    assert_eq!(found(&site, "ANN").users, ["Hanna"]);
}

#[test]
fn reports_join_closed_periods_with_the_open_one_and_keep_all_64_bits() {
    let mut site = Site::new(|_| {});
    site.stop(1, "ann", u64::MAX - 1);
    site.until("2026-03-03 10:00");
    site.stop(2, "bob", 20);
    site.until("2026-03-04 10:00");
    site.stop(3, "ann", 30);
    site.deliver(DATABASE, false);
    let grouped = Filter { group: Some(RatingGroup(3)), ..Filter::default() };
    let (ann, bob, open) =
        (("ann".to_string(), u64::MAX - 1, false), ("bob".to_string(), 20, false), ("ann".to_string(), 30, true));
    assert_eq!(site.usage(&Filter { users: Some(vec!["ann".into()]), ..grouped.clone() }), [ann.clone(), open.clone()]);
    assert_eq!(site.usage(&Filter { from: Some(at("2026-03-03 23:00")), ..grouped.clone() }), [bob.clone(), open]);
    assert_eq!(site.usage(&Filter { to: Some(at("2026-03-04")), ..grouped.clone() }), [ann, bob]);
    assert_eq!(site.usage(&Filter { package: Some("gold".into()), ..grouped }), []);

    let top = |role, from: Option<Stamp>| {
        let mut found = Vec::new();
        let each = |own: analytics::report::TopRecord, open| {
            found.push(format!("{} {open}", own.user));
            Ok::<_, ReportError>(())
        };
        site.reader().unwrap().top(role, Metric::Total, &Filter { from, ..Filter::default() }, each).unwrap();
        found
    };
    assert_eq!((top(Role::Long, None), top(Role::Peak, None)), (vec!["ann true".into()], vec![]));
    assert_eq!(top(Role::Short, Some(at("2026-03-03"))), ["bob false", "ann true"]);
}

#[test]
fn a_user_or_an_address_is_found_by_an_index() {
    let mut site = Site::new(|_| {});
    site.deliver(DATABASE, false);
    let filter = Filter { users: Some(vec!["ann".into()]), ..Filter::default() };
    let database = site.database();
    for (scan, expected) in [
        (TableScan::usage(&filter, 0), "SEARCH usage USING PRIMARY KEY (period_start=? AND user=?)"),
        (TableScan::sessions(&filter, None), "SEARCH sessions USING INDEX sessions_by_user (<expr>=? AND user=?)"),
        (
            TableScan::sessions(&Filter::default(), None).among("nas_session_id", Some(&["7".into()])),
            "SEARCH sessions USING INDEX sessions_by_nas_session_id (<expr>=? AND nas_session_id=?)",
        ),
        (
            TableScan::sessions(&Filter::default(), None).beginning_with("record_key", "7"),
            "SEARCH sessions USING INDEX sessions_by_record_key (<expr>=? AND record_key>? AND record_key<?)",
        ),
        (
            TableScan::all_holdings(&filter).beginning_with("address", "100.64."),
            "SEARCH holdings USING INDEX holdings_by_address (<expr>=? AND address>? AND address<?)",
        ),
        (
            TableScan::holdings(Prefix::parse_in_any_space("100.64.0.1").unwrap(), &filter),
            "SEARCH holdings USING INDEX holdings_by_address (<expr>=? AND address=?)",
        ),
    ] {
        let mut plan = database.prepare(&format!("EXPLAIN QUERY PLAN {}", scan.statement())).unwrap();
        assert_eq!(plan.raw_query().next().unwrap().unwrap().get::<_, String>(3).unwrap(), expected);
    }
}

#[test]
fn a_newer_or_foreign_file_is_refused_untouched() {
    let mut site = Site::new(|_| {});
    for (name, id) in [("reports.db", 0x466c_5472), ("pipeline.db", 0x466c_5470)] {
        for (id, cause) in [(id, "it has format 3"), (7, "somebody else's")] {
            site.pipeline = Pipeline::in_memory(site.pipeline.settings.clone());
            for entry in fs::read_dir(site.path("")).unwrap() {
                fs::remove_file(entry.unwrap().path()).unwrap();
            }
            let path = site.path(name);
            Connection::open(&path)
                .unwrap()
                .execute_batch(&format!("PRAGMA application_id = {id}; PRAGMA user_version = 3"))
                .unwrap();
            let before = fs::read(&path).unwrap();
            let writing = if name == "reports.db" {
                site.attempt(DATABASE, false).err()
            } else {
                Pipeline::open(site.pipeline.settings.clone()).err()
            };
            assert!([writing, site.reader().err()].iter().all(|error| error.as_ref().unwrap().0.contains(cause)));
            assert_eq!(fs::read(&path).unwrap(), before);
        }
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn each_record_is_in_one_collected_file_whichever_receipts_are_lost(
        steps in prop::collection::vec((0_u32..4, any::<bool>(), 0_u8..6), 1..14),
        gzip in any::<bool>(),
    ) {
        let mut site = Site::new(|plan| {
            plan.files.max_lines = 3;
            plan.files.max_age = TEN_MINUTES;
            plan.files.gzip = gzip;
        });
        let mut made = 0;
        let mut files = Vec::new();
        for (count, is_lost, choice) in steps.into_iter().chain([(0, false, 1), (0, false, 0)]) {
            for session in made..made + count {
site.stop(session, "ann", session.into());
}
            made += count;
            site.now = Stamp(site.now.0 + 100 * u32::from(choice));
            if is_lost { site.attempt(FILES, choice == 0).map(drop).unwrap() } else { site.deliver(FILES, choice == 0) }
            files.extend(site.collect().into_values());
        }
        prop_assert!(files.iter().all(|file| file.starts_with("user,octets\n") && (2..=4).contains(&file.lines().count())));
        let mut octets: Vec<u32> = files.iter().flat_map(|file| file.lines().skip(1)).map(|line| line[4..].parse().unwrap()).collect();
        octets.sort();
        prop_assert_eq!(octets, (1..=made).collect::<Vec<_>>());
    }
}

#[test]
fn an_emptied_file_is_damaged_and_a_crash_while_it_is_made_is_not() {
    for format in [pipeline::FORMAT, database::FORMAT] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("own.db");
        let log = folder.path().join("own.db-wal");
        fs::write(folder.path().join("own.db-new"), "half").unwrap();
        format.open(&path).unwrap().execute_batch("CREATE TABLE earlier (number)").unwrap();

        fs::write(&path, "").unwrap();
        let damage = "it is damaged: the file is empty; restore it, or move it away to begin a new one";
        assert_eq!(format.open(&path).unwrap_err().to_string(), damage);
        assert_eq!(format.snapshot(&path).unwrap_err().to_string(), damage);
        assert!(log.exists());

        fs::remove_file(&path).unwrap();
        assert!(format.open(&path).unwrap().execute_batch("SELECT * FROM earlier").is_err());
    }
}
