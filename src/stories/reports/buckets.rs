use flow::rdr;
use flow::testing::transaction;
use radius::{Attributes, rfc2865};

use super::*;

const BUCKET: &str = "[[bucket]]
    name = 'b'
    from = 'rdr_transaction_usage'
    keys = ['service_id']
    classes.service_id = { 4 = [4, 5, 6], 10 = [8, 10, 11] }
    sums = ['octets = upstream_volume + downstream_volume']
    max_age = '10m'\n";
const COLUMNS: &str = "service_id octets records opened closed closed_by";

fn raw(tag: u32, values: Vec<rdr::Value>) -> Event {
    Event::Raw(RawRecord { source: "sce".into(), tag, values })
}

fn transfer(service: i64, package: i64, octets: i64) -> Event {
    let named =
        [("service_id", service), ("package_id", package), ("upstream_volume", 1), ("downstream_volume", octets - 1)];
    raw(0xf0f0_f438, transaction(&named.map(|(name, number)| (name, rdr::Value::Integer(number)))))
}

fn flow(group: u16, octets: u64, (enterprise, number): (u32, u16), value: &[u8]) -> Event {
    let (address, fields) =
        ("100.64.0.1".parse().unwrap(), vec![FlowField { enterprise, number, value: value.into() }]);
    Event::Flow(FlowEvent {
        source: "dpi".into(),
        address,
        user: None,
        group: RatingGroup(group),
        usage: usage(0, octets),
        fields,
    })
}

/// What a shipped example makes of these events.
fn example(name: &str, events: impl IntoIterator<Item = Event>) -> Story {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("config/examples").join(name);
    let mut story = Story::from(Config::load(&path).unwrap(), "2026-03-02 10:00");
    story.add(events.into_iter().chain([Event::ShutDown]));
    story
}

#[test]
fn classes_share_a_bucket_which_is_flushed_by_age_even_after_a_crash_and_a_change_of_settings() {
    let mut story = Story::new(BUCKET);
    story.add([transfer(5, 1, 100), transfer(6, 1, 20), transfer(7, 1, 3)]);
    story.until("2026-03-02 10:05");
    story.add([transfer(4, 1, 1), transfer(11, 1, 9)]);
    story = story.restart(&BUCKET.replace("sums = [", "sums = ['duration_ms', "));
    story.until("2026-03-02 10:09:59");
    assert_eq!(story.rows("bucket_b", COLUMNS), [""; 0]);
    story.until("2026-03-02 10:30");
    assert_eq!(
        story.rows("bucket_b", COLUMNS),
        ["4 121 3 02.10:00 02.10:10 age", "7 3 1 02.10:00 02.10:10 age", "10 9 1 02.10:05 02.10:15 age"]
    );
}

#[test]
fn a_bucket_is_flushed_by_volume_by_a_watched_change_and_at_shutdown() {
    let mut story = Story::new(&format!("{BUCKET}max_volume.octets = 100\nwatch.package_id = 'close'"));
    story.add([transfer(4, 1, 60), transfer(4, 1, 40), transfer(4, 1, 7), transfer(4, 2, 8)]);
    story.until("2026-03-02 10:01");
    story.add([transfer(4, 2, 1), Event::ShutDown]);
    assert_eq!(
        story.rows("bucket_b", "package_id octets closed closed_by source"),
        ["1 100 02.10:00 volume sce", "1 7 02.10:00 change sce", "2 9 02.10:01 shutdown sce"]
    );
}

#[test]
fn a_change_that_only_warns_keeps_the_first_value() {
    let mut story = Story::new(&format!("{BUCKET}watch.package_id = 'warn'"));
    story.add([transfer(4, 1, 60), transfer(4, 2, 40), Event::ShutDown]);
    assert_eq!(story.rows("bucket_b", "package_id octets records"), ["1 100 2"]);
}

#[test]
fn a_pipeline_that_reads_the_log_late_makes_the_same_buckets() {
    let mut story = Story::new(BUCKET);
    for time in ["10:00", "10:09", "10:11", "10:40"] {
        story.until(&format!("2026-03-02 {time}"));
        story.add([transfer(4, 1, 10)]);
    }
    story.until("2026-03-02 12:00");
    let prompt = story.rows("bucket_b", "octets opened closed arrived record_key");
    story.pipeline = Pipeline::in_memory(story.config.reports.clone());
    story.until("2026-03-02 12:00");
    assert_eq!((prompt.len(), story.rows("bucket_b", "octets opened closed arrived record_key")), (3, prompt));
}

#[test]
fn raw_records_are_routed_by_tag_and_unknown_fields_keep_their_numbers() {
    let mut story = Story::new(
        "output = [{ name = 'f', directory = 'f' }]\nroute = [{ tags = [7], to = ['f'] }, { records = ['rdr_link_usage'], to = ['f'] }]",
    );
    let values = || vec![rdr::Value::Integer(3), rdr::Value::Text(b"a\xff".into())];
    story.add([raw(7, values()), raw(8, values()), raw(0xf0f0_f005, values()), transfer(1, 1, 1)]);
    assert_eq!(
        story.rows("rdr_unknown", "tag other_fields"),
        [r#"0x00000007 {"1":3,"2":"a\\xff"}"#, r#"0x00000008 {"1":3,"2":"a\\xff"}"#]
    );
    assert_eq!(story.rows("rdr_link_usage", "link_id generator_id other_fields source"), [r#"3 - {"2":"a\\xff"} sce"#]);
    let routed: Vec<_> =
        story.pipeline.queued("f").into_iter().map(|batch| (batch.schema.name, batch.records.len())).collect();
    assert_eq!(routed, [("rdr_unknown".into(), 1), ("rdr_link_usage".into(), 1)]);
}

#[test]
fn the_example_for_hosts_sums_http_and_video_by_host_and_domain() {
    let visit = |tag, host: &str, service, octets| {
        let host = ("access_string", rdr::Value::Text(host.into()));
        raw(
            tag,
            transaction(&[
                host,
                ("service_id", rdr::Value::Integer(service)),
                ("downstream_volume", rdr::Value::Integer(octets)),
            ]),
        )
    };
    let story = example(
        "hosts.toml",
        [
            visit(0xf0f0_f43c, "a.example.com", 2, 10),
            visit(0xf0f0_f43c, "b.example.com", 2, 5),
            visit(0xf0f0_f438, "v.example.co.uk", 20, 700),
            visit(0xf0f0_f438, "mail.example.org", 3, 1),
            flow(10, 40, (43_823, 2001), b"a.example.net\0\0"),
            flow(11, 2, (43_823, 2001), b"b.example.net"),
            flow(0, 9, (0, 58), &[0, 100]),
        ],
    );
    assert_eq!(story.rows("bucket_http_hosts", "host octets"), ["a.example.com 10", "b.example.com 5"]);
    assert_eq!(story.rows("bucket_http_domains", "domain octets"), ["example.com 15"]);
    assert_eq!(story.rows("bucket_video_hosts", "host download"), ["v.example.co.uk 700"]);
    assert_eq!(story.rows("bucket_video_domains", "domain download"), ["example.co.uk 700"]);
    assert_eq!(story.rows("bucket_flow_hosts", "host octets"), ["a.example.net 40", "b.example.net 2"]);
    assert_eq!(story.rows("bucket_flow_domains", "domain service octets"), ["example.net video 42"]);
}

#[test]
fn the_example_for_virtual_links_sums_each_direction_by_link() {
    let report =
        |up, down| raw(0xf0f0_f000, [0, 1, 0, 0, 0, 0, 0, 0, 3, 50, 0, 0, up, down].map(rdr::Value::Integer).into());
    let story = example(
        "virtual-links.toml",
        [report(1, 7), report(2, 7), flow(0, 9, (0, 58), &[0, 100]), flow(0, 1, (0, 58), &[0, 101])],
    );
    assert_eq!(story.rows("bucket_up_links", "link package_id volume"), ["1 1 3", "2 1 3"]);
    assert_eq!(story.rows("bucket_down_links", "link volume"), ["7 100"]);
    assert_eq!(story.rows("bucket_vlan_links", "link download_octets"), ["north 10"]);
}

#[test]
fn the_example_for_mobile_keys_sums_growth_by_the_attributes_of_the_nas() {
    let mut passed_on = Attributes::default();
    passed_on.add_octets(rfc2865::CALLED_STATION_ID, b"internet").unwrap();
    let vendors: [(u32, u8, &[u8]); 7] = [
        (10_415, 6, &[192, 0, 2, 6]),
        (10_415, 20, b"3500000000000001"),
        (10_415, 21, &[6]),
        (10_415, 22, &[0x82, 0x01]),
        (5535, 7, &[192, 0, 2, 7]),
        (5535, 9, &[192, 0, 2, 9]),
        (5535, 116, &[0xa1, 0x02]),
    ];
    for (vendor, number, value) in vendors {
        let body = [&vendor.to_be_bytes()[..], &[number, 2 + value.len() as u8], value].concat();
        passed_on.add_octets(rfc2865::VENDOR_SPECIFIC, &body).unwrap();
    }
    let mobile =
        |octets| Event::Reading(Reading { passed_on: passed_on.clone(), ..reading(1, "ann", usage(0, octets), &[]) });
    let story =
        example("mobile.toml", [mobile(10), mobile(25), Event::Reading(reading(2, "fixed", usage(0, 99), &[]))]);
    for (name, key) in [
        ("apn", "internet"),
        ("sgsn", "192.0.2.6"),
        ("network_type", "4G"),
        ("device", "3500000000000001"),
        ("location", "0x8201"),
        ("pcf", "192.0.2.9"),
        ("home_agent", "192.0.2.7"),
        ("meid", "0xa102"),
    ] {
        assert_eq!(story.rows(&format!("bucket_{name}"), &format!("{name} download_octets")), [format!("{key} 25")]);
    }
    assert_eq!(story.config.engine.pass_on.attributes.len(), vendors.len());
}
