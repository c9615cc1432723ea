use format::Storable;

use super::*;
use crate::held::{MAX_HELD_AGE, MAX_HELD_SETS};
use crate::template::MAX_FIELDS;
use crate::templates::MAX_TEMPLATES;
use crate::testing::halves;

fn narrow(octets: u64) -> Vec<Value> {
    addressed(&[number(1, 2, octets)])
}

fn port_varies(port_varies: bool) -> ExporterSettings {
    ExporterSettings { port_varies, ..ExporterSettings::default() }
}

#[test]
fn one_id_means_different_things_by_port_protocol_and_domain() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).template(256, &upload(0)));
    collector.send(Message::ipfix(0).domain(1).template(256, &narrow(0)));
    collector.send(Message::v9(0).template(256, &narrow(0)));
    collector.port(4001).send(Message::ipfix(0).flows(256, &[narrow(1)]));
    collector.port(4000).send(Message::ipfix(0).data(256, &[upload(2)]));
    assert_eq!(collector.octets(), [1, 2]);
}

#[test]
fn a_new_definition_applies_at_once_and_a_repeat_does_not_undo_it() {
    let mut collector = Collector::new();
    let first = Message::v9(0).flows(256, &[upload(1)]);
    collector.send(first.clone());
    collector.send(Message::v9(1).data(256, &[upload(2)]).flows(256, &[narrow(3)]));
    collector.send(first);
    collector.send(Message::v9(2).data(256, &[narrow(4)]));
    assert_eq!(collector.octets(), [1, 2, 3, 4]);
}

#[test]
fn two_ports_that_send_identical_templates_both_have_them() {
    let mut collector = Collector::new();
    for port in [1, 2] {
        collector.port(port).send(Message::v9(0).template(256, &upload(0)));
        collector.send(Message::v9(1).data(256, &[upload(port.into())]));
    }
    assert_eq!(collector.octets(), [1, 2]);
}

#[test]
fn data_from_a_varying_port_waits_until_the_setting_allows_it() {
    let mut collector = Collector::new();
    collector.port(1).send(Message::ipfix(0).template(256, &upload(0)));
    collector.port(2).send(Message::ipfix(0).data(256, &[upload(1)]));
    assert_eq!(collector.warnings(), [Warning::MissingTemplate(ipfix_form(256)), Warning::TemplateOnOtherPort]);
    collector.exporter.reconfigure(Arc::new(port_varies(true)));
    collector.port(3).send(Message::ipfix(1).data(256, &[upload(2)]));
    collector.exporter.reconfigure(Arc::new(port_varies(false)));
    collector.port(1).send(Message::ipfix(2).data(256, &[upload(3)]));
    assert_eq!(collector.octets(), [1, 2, 3]);
}

#[test]
fn new_settings_apply_to_known_templates() {
    let mut collector = Collector::new();
    collector.decode(upload_with(&[number(23, 4, 7)]));
    let fields = FieldMap { octets: Some(Element::iana(23)), ..FieldMap::default() };
    collector.exporter.reconfigure(Arc::new(ExporterSettings { fields, ..ExporterSettings::default() }));
    collector.send(Message::ipfix(1).data(256, &[upload_with(&[number(23, 4, 7)])]));
    assert_eq!((collector.octets(), collector.stream().templates[0].records), (vec![100, 7], 2));
}

#[test]
fn held_data_comes_first_older_by_its_wait_and_at_the_rate_that_came_with_its_template() {
    let timed = |octets| [upload(octets), vec![number(152, 8, NOW - 5000), number(153, 8, NOW - 1000)]].concat();
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).data(256, &[timed(1)]));
    assert_eq!(
        collector.exporter.report().held,
        HeldReport { sets: 1, bytes: 40, templates: vec![256], ..HeldReport::default() }
    );
    collector.now += 1_800_000;
    let refresh =
        Message::ipfix(1).template(256, &timed(0)).options(300, &[vec![number(144, 4, 1), number(34, 4, 10)]]);
    assert_eq!(collector.send(refresh.data(256, &[timed(2)])).records, 2);
    assert_eq!(collector.octets(), [1, 2]);
    assert_eq!(collector.flows[0].age, Some(Age { start: 1_805_000, end: 1_801_000 }));
    assert_eq!(collector.flows[0].sampling_rate, SamplingRate::one_in(10));
    let report = collector.exporter.report();
    assert_eq!((report.held, report.warnings), (HeldReport::default(), vec![]));
}

#[test]
fn held_data_expires() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).data(256, &[upload(1)]));
    collector.now += MAX_HELD_AGE + 1;
    assert_eq!(
        collector.send(Message::ipfix(1).template(256, &upload(0))),
        Outcome { refused: 1, ..Outcome::default() }
    );
    assert_eq!(collector.warnings().last(), Some(&Warning::HeldDataDropped));
}

#[test]
fn held_data_is_bounded_in_bytes_and_in_sets() {
    let mut collector = Collector::new();
    let refused: u32 =
        (0..100).map(|sequence| collector.send(Message::v9(sequence).set(256, &[1; 60_000])).refused).sum();
    assert_eq!((refused, collector.exporter.report().held.bytes), (31, 69 * 60_000));
    collector.send((0..9000).fold(Message::v9(100), |message, _| message.set(256, &[1])));
    assert_eq!(collector.exporter.report().held.sets, MAX_HELD_SETS);
}

#[test]
fn a_refused_template_takes_the_old_definition_with_it() {
    let empty = Outcome { malformed: Some(Malformed::RecordLength(256)), records: 1, held: true, ..Outcome::default() };
    let wide = Outcome { refused: 1, records: 1, held: true, ..Outcome::default() };
    for (template, outcome) in [(vec![bytes(1, &[])], empty), (vec![number(210, 1, 0); MAX_FIELDS + 1], wide)] {
        let mut collector = Collector::new();
        collector.send(Message::v9(0).template(256, &upload(0)));
        let message = Message::v9(1).template(256, &template).data(256, &[upload(1)]).flows(257, &[upload(2)]);
        assert_eq!((collector.send(message), collector.octets()), (outcome, vec![2]));
    }
}

#[test]
fn broken_templates_are_named() {
    let cause = |set, body: &[u16]| Collector::new().send(Message::ipfix(0).set(set, &halves(body))).malformed;
    assert_eq!(cause(2, &[256, 2, 1, 4]), Some(Malformed::ShortTemplate(256)));
    assert_eq!(cause(2, &[255, 1, 1, 4]), Some(Malformed::TemplateId(255)));
    assert_eq!(cause(3, &[256, 1, 2, 1, 4]), Some(Malformed::Scope(256)));
}

#[test]
fn an_exporter_that_restarts_from_ever_new_ports_is_never_locked_out() {
    let mut collector = Collector::new();
    collector.port(1).send(Message::v9(0).template(256, &upload(0)));
    for port in 2..1202 {
        collector.port(port).send(Message::v9(port.into()).flows(256, &[upload(1)]));
        collector.port(1).send(Message::v9(port.into()).data(256, &[upload(2)]));
    }
    assert_eq!(collector.octets(), [1, 2].repeat(1200));
    assert_eq!(collector.exporter.poll_saved().unwrap().templates.len(), MAX_TEMPLATES);
    assert_eq!(collector.warnings(), [Warning::TooManyTemplates]);
}

#[test]
fn withdrawals_count_over_tcp_alone() {
    for (from, records) in [(Transport::Tcp { port: 1 }, 0), (Transport::Udp { port: 1 }, 1)] {
        for withdrawn in [256, 2] {
            let mut collector = Collector { from, ..Collector::new() };
            let message = Message::ipfix(0).template(256, &upload(0)).set(2, &halves(&[withdrawn, 0]));
            assert_eq!(collector.send(message.data(256, &[upload(1)])).records, records);
        }
    }
}

#[test]
fn tcp_templates_end_with_their_connection_and_are_not_saved() {
    let mut collector = Collector { from: Transport::Tcp { port: 1 }, ..Collector::new() };
    collector.decode(upload(1));
    assert_eq!(collector.exporter.poll_saved(), None);
    collector.exporter.handle_close(collector.from);
    assert_eq!(
        collector.send(Message::ipfix(500).data(256, &[upload(2)])),
        Outcome { held: true, ..Outcome::default() }
    );
}

#[test]
fn templates_and_rates_survive_a_restart_and_a_refresh_is_no_change() {
    let announce = |sequence, rate| {
        Message::v9(sequence).template(256, &upload(0)).options(300, &[vec![number(1, 4, 0), number(34, 4, rate)]])
    };
    let mut before = Collector::new();
    before.send(announce(0, 10));
    assert!(before.exporter.poll_saved().is_some());
    before.send(announce(1, 10));
    assert_eq!(before.exporter.poll_saved(), None);
    before.send(announce(2, 20));
    let stored = before.exporter.poll_saved().unwrap().to_bytes();

    let mut after = Collector::new();
    after.exporter.restore(Storable::from_bytes(&stored).unwrap());
    after.send(Message::v9(3).data(256, &[upload(5)]));
    assert_eq!(after.each(|flow| (flow.forward.octets, flow.sampling_rate)), [(5, SamplingRate::one_in(20))]);
    assert_eq!(after.exporter.poll_saved(), None);
}

#[test]
fn the_stored_format_stays_readable_and_invalid_templates_are_skipped() {
    #[rustfmt::skip]
    let stored = [
        2,
        0, 7, 2, 0,  0x80, 2,  0,  2, 0, 8, 4, 0, 1, 2,
        0, 7, 2, 0,  0x81, 2,  0,  0,
        1,
        0, 7, 2, 0,  0, 0, 50,  3, 100, 1,  0,
        1,
        0, 7, 2, 0,  0, 0, 1, 9, 9,  0,
        0,
        0,
    ];
    let mut collector = Collector::new();
    collector.exporter.restore(Storable::from_bytes(&stored).unwrap());
    collector.port(7).send(Message::ipfix(0).data(256, &[vec![address(8, SUBSCRIBER), number(1, 2, 9)]]));
    let template = TemplateReport {
        id: 256,
        fields: vec!["sourceIPv4Address (8)".into(), "octetDeltaCount (1)".into()],
        records: 1,
        octets: Some("octetDeltaCount (1)".into()),
        sampling: Some(RateInUse::one_in(50, RateOrigin::Domain)),
        ..TemplateReport::default()
    };
    assert_eq!(collector.stream().templates, [template]);
}
