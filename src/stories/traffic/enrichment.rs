use analytics::traffic::{ExporterContext, Interface, Router, SampleBuffer};
use engine::{Batch, List, ListEntry, Sorter};
use flow::testing::Message;
use flow::{Exporter, Flow, Sink, Transport, Writer};
use types::{Name, Prefix, SourceId};

use super::*;

const GROUPS: &str = "rating_groups.count = 9\nrating_groups.max_subs = 9\nrating_groups.default = true\n";

fn links(ingress: u64, egress: u64) -> Vec<Value> {
    vec![number(10, 4, ingress), number(14, 4, egress)]
}

fn groups(story: &mut Story) -> Vec<(u16, u64)> {
    let groups = story.rig.show(ANN).unwrap().rating_groups.unwrap();
    groups.iter().map(|own| (own.group.0, own.upload.octets + own.download.octets)).collect()
}

fn list(story: &mut Story, user: &str, package: &str) {
    let (mut list, name) = (List::default(), |text: &str| Name::new(text).unwrap());
    let addresses = [Prefix::parse_in_any_space(ANN).unwrap()].into_iter().collect();
    list.push(&ListEntry {
        user: name(user),
        addresses,
        rating_groups: None,
        package: Some(name(package)),
        source: None,
    });
    let plan = story.rig.engine.view().plan_list(list, true).unwrap();
    story.rig.engine.apply_list(plan);
    story.rig.wait("100ms");
}

/// What each collector reads in its IPFIX, by our own decoder.
fn forwarded(story: &Story, records: &[Vec<Value>]) -> Vec<String> {
    let (engine, route) = (&story.rig.engine, &story.rig.config.routes[0]);
    let (mut vantage, from) = (
        ExporterContext::new(&engine.enricher().unwrap(), "dpi", true, &Router::default()),
        (SourceId(0), &route.rules, DPI.parse().unwrap()),
    );
    let (mut notes, now, port) = (SampleBuffer::default(), story.rig.now, Transport::Udp { port: 1 });
    let mut sorter = Sorter {
        classifier: &engine.classifier(),
        meters: &engine.meters(),
        from,
        now: now.time,
        batch: &mut Batch::default(),
    };
    for record in records {
        let message = Message::ipfix(0).flows(256, std::slice::from_ref(record)).build();
        Exporter::new(route.exporter.clone()).handle_into(
            port,
            &message,
            now.time.millis(),
            &mut vantage.enriching_sink(from, now.time, &mut notes, &mut sorter),
        );
    }
    let mut lines = Vec::new();
    for (collector, record) in notes.forwarded {
        Writer::default().write(&[record], now.unix_millis, |message, _| {
            Exporter::new(Default::default()).handle_message(port, message, now.unix_millis, &mut |flow| {
                let [from, to] = [flow.source, flow.destination].map(|end| end.address.unwrap());
                lines.push(format!("{}: {from} {to} {}", collector.port(), flow.forward.octets));
            });
        });
    }
    lines
}

#[test]
fn the_longest_prefix_names_the_customer_and_no_flow_is_left_out() {
    let mut story = Story::new("", "");
    story.flow(OUTSIDE, ANN, 9000, &[]);
    story.flow("100.64.9.1", OUTSIDE, 800, &[]);
    story.flow(CAMPUS, ANN, 70, &[]);
    story.flow(OUTSIDE, "100.99.0.1", 6, &[]);
    story.flow(OUTSIDE, "203.0.113.1", 5, &[]);
    story.flow(OUTSIDE, "203.0.113.1", 30_000, &[flow::testing::address(226, ANN)]);
    assert_eq!(story.rows(""), ["home 39070/0", "shop 0/800", "campus 0/70", "unassigned 6/0", "transit 5/0"]);
}

#[test]
fn as_0_is_local_or_the_default_route() {
    for (setting, default) in [("", "default 200/0"), ("default_route_as = 64500", "AS64500 200/0")] {
        let mut story = Story::new(setting, "");
        story.flow(OUTSIDE, ANN, 3000, &[number(16, 4, 64_496), number(17, 4, 64_511)]);
        story.flow(OUTSIDE, ANN, 200, &[]);
        story.flow(ANN, CAMPUS, 10, &[]);
        assert_eq!(story.rows("by=as"), ["AS64496 3000/0", default, "local 10/10"]);
        assert_eq!(story.rows("by=customer&peer=64496"), ["home 3000/0"]);
    }
}

#[test]
fn a_source_that_is_not_billed_is_still_sliced_and_one_can_be_left_out() {
    let sources =
        "source = [{ name = 'dpi', address = '10.0.0.1', bill = false, sampling = 10, filter.ignore_interfaces = [9] },
                             { name = 'bras', address = '10.0.0.2', traffic = false }]";
    let mut story = Story::new("", sources);
    story.flow(OUTSIDE, ANN, 100, &links(1, 2));
    story.flow(OUTSIDE, ANN, 7, &links(9, 2));
    story.rig.flow("10.0.0.2", record(OUTSIDE, ANN, 5, 1));
    assert_eq!(story.rows("by=source"), ["dpi 1000/0"]);
}

#[test]
fn a_running_total_adds_its_growth_and_the_bill_gets_the_same() {
    let mut story = Story::new("", "");
    story.rig.start("ann", ANN);
    for (total, to) in [(100, ANN), (250, ANN), (250, ANN), (40, CAMPUS), (45, CAMPUS)] {
        let ends = [flow::testing::address(8, OUTSIDE), flow::testing::address(12, to)];
        story.rig.flow(DPI, [&ends[..], &[number(85, 8, total)], &times(1, 0)].concat());
    }
    assert_eq!((story.rows(""), story.rig.usage(ANN)), (vec!["home 250/0".into(), "campus 45/0".into()], (0, 250)));
}

#[test]
fn applications_go_by_the_lower_known_port_then_by_passive_ftp_then_by_protocol() {
    let mut story = Story::new("", "");
    for (octets, fields) in [
        (9000, tcp(443, 51_413)),
        (8000, udp(443, 40_000)),
        (7000, udp(60_000, 51_820)),
        (600, tcp(50_000, 50_001)),
        (5, tcp(21, 40_000)),
        (5000, tcp(50_000, 50_001)),
        (40, udp(50_000, 50_001)),
        (30, vec![number(4, 1, 47)]),
        (2, vec![number(4, 1, 253)]),
    ] {
        story.flow(OUTSIDE, ANN, octets, &fields);
    }
    story.flow(OUTSIDE, CAMPUS, 1, &tcp(50_000, 50_001));
    story.rig.wait("61m");
    story.flow(OUTSIDE, ANN, 10, &tcp(50_000, 50_001));
    let expected = [
        "WWW 9000/0",
        "QUIC 8000/0",
        "WireGuard 7000/0",
        "FTP 5005/0",
        "TCP-other 611/0",
        "UDP-other 40/0",
        "GRE 30/0",
        "other 2/0",
    ];
    assert_eq!(story.rows("by=application"), expected);
}

#[test]
fn a_dpis_field_wins_over_the_ports_and_an_edited_table_names_its_numbers() {
    let table = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &table,
        "\u{feff}application = [{ name = 'Video', ids = ['7-9'] }, { name = 'Web', tcp = [443] }]\r\n",
    )
    .unwrap();
    let rules =
        "rating_groups.rule = [{ group = 1, applications = ['video', 'Chat'] }, { group = 2, applications = ['Web'] }]";
    let settings =
        format!("source = [{{ name = 'dpi', address = '10.0.0.1', fields.application = 96 }}]\n{GROUPS}{rules}");
    let mut story = Story::new(&format!("applications = '{}'", table.path().display()), &settings);
    story.rig.start("ann", ANN);
    let text = |name: &str| bytes(96, name.as_bytes()).variable();
    for (octets, field) in
        [(5000, number(96, 2, 8)), (400, text("CHAT")), (30, text("web")), (2, number(96, 2, 77)), (1, text(""))]
    {
        story.flow(OUTSIDE, ANN, octets, &[tcp(443, 40_000), vec![field]].concat());
    }
    assert_eq!(story.rows("by=application"), ["Video 5000/0", "CHAT 400/0", "Web 31/0", "id-77 2/0"]);
    assert_eq!(groups(&mut story), [(0, 2), (1, 5400), (2, 31)]);
}

#[test]
#[cfg_attr(not(feature = "snmp"), ignore = "needs the Cargo feature snmp")]
fn on_net_traffic_can_be_free_and_learned_classes_hold_from_the_first_flow_after_a_crash() {
    let settings = "source = [{ name = 'dpi', address = '10.0.0.1', snmp_community = 'c' }]
        accounting.on_off = false
        interface = [{ class = 'external', networks = ['198.51.100.0/30'] }, { class = 'customer', indexes = ['1-9'] }]
        rating_groups.rule = [{ group = 1, net = 'on' }, { group = 2, interface_classes = ['external'] }]\n";
    let mut story = Story::new("", &format!("{settings}{GROUPS}"));
    story.rig.start("ann", ANN);
    story.flow(OUTSIDE, ANN, 1, &links(20, 1));
    story.flow(CAMPUS, ANN, 20, &[]);

    let uplink = Interface { name: "uplink".into(), addresses: vec!["198.51.100.1".parse().unwrap()] };
    let said = Router { name: "edge".into(), interfaces: [(5, uplink)].into() };
    let router = story.rig.ingest.update_router(DPI.parse().unwrap(), Ok(said), story.rig.now.time).unwrap();
    story.rig.engine.save_router(DPI.parse().unwrap(), router);
    story.rig.wait("2s");
    story.rig.crash("1s");
    story.flow(OUTSIDE, ANN, 300, &links(5, 1));
    story.flow(OUTSIDE, ANN, 4000, &links(2, 1));
    assert_eq!(groups(&mut story), [(0, 1), (1, 4020), (2, 300)]);
    assert_eq!(story.rows("by=net,peer&customer=home"), ["on local 4020/0", "off default 301/0"]);
}

#[test]
fn a_package_is_a_customer_and_gets_no_flow_of_an_earlier_holder() {
    let mut story = Story::new("by_package = true", "");
    list(&mut story, "ann", "gold");
    story.flow(OUTSIDE, ANN, 500, &[]);
    story.rig.wait("60s");
    list(&mut story, "bob", "basic");
    story.rig.wait("5s");
    story.flow(OUTSIDE, ANN, 40, &times(2, 1));
    story.flow(OUTSIDE, ANN, 3, &times(50, 40));
    assert_eq!(story.rows(""), ["gold 500/0", "basic 40/0", "home 3/0"]);
}

#[test]
fn a_collector_gets_its_customers_flows_and_nobody_elses() {
    let mut story = Story::new("", "");
    story.rig.reload(
        "customer = [{ name = 'home', networks = ['100.64.0.0/16', '2001:db8::/48'], collector = '10.0.3.1:1' },
                     { name = 'shop', networks = ['100.64.9.0/24'] },
                     { name = 'campus', networks = ['192.0.2.128/25'], collector = '10.0.3.1:2' }]",
    );
    let records = [
        record(OUTSIDE, ANN, 1, 1),
        record("100.64.9.1", OUTSIDE, 2, 1),
        record(ANN, CAMPUS, 3, 1),
        record(ANN, "100.64.0.2", 4, 1),
        record("2001:db8::1", "2001:2::9", 5, 1),
        [record(CAMPUS, OUTSIDE, 6, 1), vec![number(1, 8, 7).enterprise(29_305)]].concat(),
    ];
    let expected = [
        "1: 198.51.100.9 100.64.0.1 1",
        "1: 100.64.0.1 192.0.2.130 3",
        "2: 100.64.0.1 192.0.2.130 3",
        "1: 100.64.0.1 100.64.0.2 4",
        "1: 2001:db8::1 2001:2::9 5",
        "2: 192.0.2.130 198.51.100.9 6",
        "2: 198.51.100.9 192.0.2.130 7",
    ];
    assert_eq!(forwarded(&story, &records), expected);
}

/// It takes no plain records, so each comes as a whole flow.
struct LongWay<'a>(Sorter<'a>);

impl Sink for LongWay<'_> {
    fn take(&mut self, flow: &Flow<'_>) {
        self.0.take(flow);
    }
}

#[test]
fn the_short_way_slices_and_rates_what_the_long_way_does() {
    let mut rng = fastrand::Rng::with_seed(1);
    let ends = [ANN, "100.64.9.1", "100.65.0.1", CAMPUS, OUTSIDE, "0.0.0.0"];
    let mut random_record = |_| {
        let mut fields = record(ends[rng.usize(..6)], ends[rng.usize(..6)], rng.u64(..5) * 1000, 1);
        fields.extend([7, 11].map(|port| number(port, 2, [53, 443, 40_000][rng.usize(..3)])));
        fields.extend([number(4, 1, 6), number(16, 4, rng.u64(..3)), number(17, 4, rng.u64(..3))]);
        fields.extend([number(89, 1, [64, 64, 64, 128][rng.usize(..4)])]);
        fields.extend(links(rng.u64(..3), rng.u64(..3)));
        fields
    };
    let message = Message::ipfix(0).flows(256, &(0..900).map(&mut random_record).collect::<Vec<_>>()).build();
    let rules = "rating_groups.rule = [{ group = 1, net = 'on' }, { group = 2, applications = ['DNS'] }]
source = [{ name = 'dpi', address = '10.0.0.1', deduplicate = false }]";
    let [short, long] = [true, false].map(|is_short| {
        let mut story = Story::new("by_package = true", &format!("{GROUPS}{rules}"));
        list(&mut story, "ann", "gold");
        let (engine, route, now) = (&story.rig.engine, &story.rig.config.routes[0], story.rig.now.time);
        let enricher = engine.enricher().unwrap();
        let mut context = ExporterContext::new(&enricher, "dpi", true, &Router::default());
        let from = (engine.source_id("dpi").unwrap(), &route.rules, DPI.parse().unwrap());
        let (mut samples, mut batch) = (SampleBuffer::default(), Batch::default());
        let (classifier, meters) = (engine.classifier(), engine.meters());
        let mut sorter = Sorter { classifier: &classifier, meters: &meters, from, now, batch: &mut batch };
        let (mut exporter, port) = (Exporter::new(route.exporter.clone()), Transport::Udp { port: 1 });
        let outcome = if is_short {
            let mut sink = context.enriching_sink(from, now, &mut samples, &mut sorter);
            exporter.handle_into(port, &message, now.millis(), &mut sink)
        } else {
            let mut long_way = LongWay(sorter);
            let mut sink = context.enriching_sink(from, now, &mut samples, &mut long_way);
            exporter.handle_into(port, &message, now.millis(), &mut sink)
        };
        assert_eq!(outcome.records, 900);
        meters.lock().add(&mut batch, now);
        enricher.slices.add(&mut samples);
        (story.rows("by=customer,peer,application,net"), groups(&mut story), story.rig.status().books.seen)
    });
    assert!(short.0.len() > 20 && short.1.len() == 3, "{short:?}");
    assert_eq!(short, long);
}
