use super::*;

fn both_families(v6: [&str; 2], v4: [&str; 2]) -> Vec<Value> {
    vec![address(27, v6[0]), address(28, v6[1]), address(8, v4[0]), address(12, v4[1]), number(1, 4, 100)]
}

#[test]
fn with_both_families_the_pair_that_is_not_zero_counts() {
    let mut collector = Collector::new();
    let records = [
        both_families(["2001:db8::1", "2001:db8::2"], [SUBSCRIBER, REMOTE]),
        both_families(["::", "::"], [SUBSCRIBER, REMOTE]),
        both_families(["2001:db8::1", "2001:db8::2"], ["0.0.0.0", "0.0.0.0"]),
    ];
    collector.send(Message::ipfix(0).flows(256, &records));
    assert_eq!(
        collector.each(|flow| (flow.source.address, flow.source.tunnelled)),
        [(ip("2001:db8::1"), ip(SUBSCRIBER)), (ip(SUBSCRIBER), None), (ip("2001:db8::1"), None)]
    );
}

#[test]
fn a_tunnel_within_one_family_repeats_the_elements() {
    let flow = decode([record("fd00::1", "fd00::2", 100, 1), record("2001:db8::1", "2001:db8::2", 60, 1)].concat());
    assert_eq!((flow.destination.address, flow.destination.tunnelled), (ip("fd00::2"), ip("2001:db8::2")));
    assert_eq!(flow.forward.octets, 100);
}

#[test]
fn a_post_nat_address_counts_unless_it_is_zero_or_unchanged() {
    let download = |source, destination| {
        [record(REMOTE, "192.0.2.1", 100, 1), vec![address(225, source), address(226, destination)]].concat()
    };
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).flows(256, &[download(REMOTE, SUBSCRIBER), download("0.0.0.0", "0.0.0.0")]));
    assert_eq!(
        collector.each(|flow| (flow.source.translated, flow.destination.translated)),
        [(None, ip(SUBSCRIBER)), (None, None)]
    );
}

#[test]
fn nat64_and_older_asa_fields_are_post_nat_addresses_too() {
    assert_eq!(decode(upload_with(&[address(282, "2001:db8::7")])).destination.translated, ip("2001:db8::7"));
    let mut collector = Collector::new();
    collector.send(Message::v9(0).flows(256, &[upload_with(&[address(40_001, "192.0.2.1")])]));
    assert_eq!(collector.flows[0].source.translated, ip("192.0.2.1"));
}

#[test]
fn a_billing_export_may_leave_out_the_remote_side() {
    let flow = decode(vec![address(12, SUBSCRIBER), number(1, 4, 100)]);
    assert_eq!((flow.source.address, flow.destination.address), (None, ip(SUBSCRIBER)));
}

#[test]
fn counters_without_addresses_give_a_warning_and_no_flow() {
    let mut collector = Collector::new();
    assert_eq!(
        collector.send(Message::ipfix(0).flows(256, &[vec![number(1, 4, 100)]])),
        Outcome { unusable: 1, ..Outcome::default() }
    );
    assert_eq!(collector.warnings(), [Warning::NoAddress(ipfix_form(256))]);
}

#[test]
fn dscp_and_per_protocol_ports_stand_in_for_the_usual_fields() {
    let flow = decode(upload_with(&[number(195, 1, 46), number(182, 2, 0), number(180, 2, 5060), number(183, 2, 80)]));
    assert_eq!((flow.tos, flow.source.port, flow.destination.port), (0xb8, 5060, 80));
}
