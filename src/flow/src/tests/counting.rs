use super::*;

#[test]
fn alternative_counters_are_never_added() {
    let all = [number(85, 8, 900), number(86, 8, 90), number(23, 4, 100), number(231, 4, 50), number(298, 4, 5)];
    let flow = decode(upload_with(&all));
    assert_eq!((flow.forward, flow.counting), (Counters { octets: 100, packets: 1 }, Counting::Delta));
    assert_eq!(decode(addressed(&all)).forward, Counters { octets: 50, packets: 5 });
}

#[test]
fn options_records_are_not_traffic() {
    for message in [Message::v9(0), Message::ipfix(0)] {
        let totals = [vec![number(1, 4, 1)], upload(6_800_000_000)].concat();
        assert_eq!(Collector::new().send(message.options(256, &[totals])), Outcome::default());
    }
}

#[test]
fn reverse_counters_come_from_biflows_and_from_firewalls() {
    let biflow = [number(1, 4, 700).enterprise(29_305), number(2, 4, 7).enterprise(29_305)];
    for reverse in [biflow, [number(232, 4, 700), number(299, 4, 7)]] {
        assert_eq!(decode(upload_with(&reverse)).reverse, Counters { octets: 700, packets: 7 });
    }
}

#[test]
fn a_running_total_is_identified_by_its_key_and_start() {
    let counting = |port, start, octets| {
        decode(addressed(&[number(7, 2, port), number(152, 8, start), number(85, 8, octets)])).counting
    };
    // Stored baselines depend on this very number.
    let first = Counting::RunningTotal { flow: 0x79cb_18ce_4285_1e6a_2270_5f1e_467f_669f };
    assert_eq!([counting(1, 1000, 10), counting(1, 1000, 20)], [first; 2]);
    assert_ne!(counting(2, 1000, 10), first);
    assert_ne!(counting(1, 1001, 10), first);
}

#[test]
fn counters_follow_the_kind_of_the_octets_or_raise_a_warning() {
    let mut collector = Collector::new();
    let flow = collector.decode(addressed(&[number(85, 8, 900), number(2, 8, 1), number(86, 8, 9)]));
    assert_eq!((flow.forward.packets, collector.warnings()), (9, vec![]));
    collector.decode(addressed(&[number(1, 8, 900), number(86, 8, 9)]));
    assert_eq!(collector.warnings(), [Warning::MixedCounters { form: ipfix_form(256), counter: Element::iana(86) }]);
}

fn asa_events(collector: &mut Collector) {
    let event = |connection, event, octets| {
        addressed(&[number(148, 4, connection), number(233, 1, event), number(33_002, 2, 0), number(231, 4, octets)])
    };
    let teardown_with_start = [event(1, 2, 250), vec![number(152, 8, NOW - 5000)]].concat();
    let message = Message::v9(0).flows(256, &[event(1, 1, 0), event(1, 5, 100), event(2, 2, 70)]);
    collector.send(message.flows(257, &[teardown_with_start]));
}

#[test]
fn an_asa_teardown_is_the_total_of_the_flow_that_its_updates_are_part_of() {
    let mut collector = Collector::new();
    asa_events(&mut collector);
    let [Counting::Delta, Counting::PartOfTotal { flow }, Counting::RunningTotal { flow: other }, teardown] =
        collector.each(|flow| flow.counting)[..]
    else {
        panic!("{:?}", collector.flows);
    };
    assert_eq!(teardown, Counting::RunningTotal { flow });
    assert_ne!(other, flow);
    assert_eq!(collector.warnings(), []);
}

#[test]
fn every_event_of_an_asa_counts_if_the_settings_say_so() {
    let firewall_events = Some(FirewallEvents::All);
    let mut collector = Collector::with(ExporterSettings { firewall_events, ..ExporterSettings::default() });
    asa_events(&mut collector);
    assert_eq!(collector.each(|flow| flow.counting), [Counting::Delta; 4]);
    assert_eq!(collector.exporter.report().recognized, [""; 0]);
}

#[test]
fn addresses_without_a_counter_give_a_flow_and_one_warning() {
    let mut collector = Collector::new();
    collector.decode(addressed(&[]));
    assert_eq!(collector.decode(addressed(&[])).forward, Counters::default());
    assert_eq!(collector.warnings(), [Warning::NoCounter(ipfix_form(256))]);
    assert_eq!(
        collector.exporter.report().warnings,
        ["IPFIX template 256 has addresses but no known octet counter, so its flows bill nothing; export \
          octetDeltaCount, or name the device's own counter in `fields.octets`"]
    );
}

#[test]
fn vendor_counters_can_be_relative_to_the_subscriber() {
    let mut collector = Collector::with(Profile::Procera.settings());
    let flow =
        collector.decode(upload_with(&[number(3, 8, 7076).enterprise(15_397), number(4, 8, 3310).enterprise(15_397)]));
    assert_eq!((flow.orientation, flow.forward.octets, flow.reverse.octets), (Orientation::Subscriber, 3310, 7076));
    let template = &collector.stream().templates[0];
    assert_eq!((template.octets.as_deref(), template.by_subscriber), (Some("proceraOutgoingOctets (15397:4)"), true));
}

#[test]
fn a_mapped_counter_can_be_a_total_and_is_not_read_twice() {
    let flow = Collector::mapping("octets = 232\ncounters = 'total'").decode(upload_with(&[number(232, 4, 9)]));
    assert_eq!((flow.forward.octets, flow.reverse.octets), (9, 0));
    assert!(matches!(flow.counting, Counting::RunningTotal { .. }));
}

#[test]
fn a_template_without_the_mapped_counter_uses_the_standard_one_with_a_warning() {
    let mut collector = Collector::mapping("octets = 23\ncounters = 'total'");
    let flow = collector.decode(upload(100));
    assert_eq!((flow.forward.octets, flow.counting), (100, Counting::Delta));
    let field = Element::iana(23);
    assert_eq!(collector.warnings(), [Warning::MissingField { form: ipfix_form(256), key: "octets", field }]);
}

#[test]
fn the_rating_group_comes_from_any_field_even_in_v5() {
    let mut collector = Collector::mapping("rating_group = 'ipClassOfService'");
    collector.receive(&V5::new(0).build(&[upload_with(&[number(5, 1, 12)])]));
    assert_eq!(collector.flows[0].rating_group, Some(12));

    let group = |value: Value| Collector::mapping("rating_group = '9:1'").decode(upload_with(&[value.enterprise(9)]));
    assert_eq!(group(number(1, 2, 0x3132)).rating_group, Some(0x3132));
    assert_eq!(group(bytes(1, b"12").variable()).rating_group, Some(12));
    assert_eq!(group(bytes(1, b"").variable()).rating_group, None);
}

#[test]
fn a_login_loses_its_padding_and_is_never_empty() {
    let mut collector = Collector::with(Profile::Fastdpi.settings());
    let login = |text: &[u8]| upload_with(&[bytes(2003, text).enterprise(43_823).variable()]);
    collector.send(Message::ipfix(0).flows(256, &[login(b"user1\0\0x"), login(b" \0"), login(b"user2  ")]));
    assert_eq!(collector.logins, [Some(b"user1".into()), None, Some(b"user2".into())]);
}
