use format::Storable;

use super::*;
use crate::held::MAX_HELD_SETS;
use crate::sampling::announced::MAX_RATES;
use crate::sampling::waits::SHORTEST_WAIT;

fn domain_rate(rate: u64) -> Vec<Value> {
    vec![number(144, 4, 1), number(34, 4, rate)]
}

fn sampler_rate(sampler: u64, rate: u64) -> Vec<Value> {
    vec![number(144, 4, 1), number(48, 2, sampler), number(50, 4, rate)]
}

fn sampled_by(sampler: u64) -> Vec<Value> {
    upload_with(&[number(48, 2, sampler)])
}

fn rates(collector: &Collector) -> Vec<u32> {
    collector.each(|flow| flow.sampling_rate.scale(1) as u32)
}

#[test]
fn the_v5_rate_is_the_low_fourteen_bits_whatever_the_mode() {
    let mut collector = Collector::new();
    for sampling in [1000, 0x4000 | 1000, 0x8000, 0] {
        collector.receive(&V5 { sampling, ..V5::new(0) }.build(&[upload(1)]));
    }
    assert_eq!(rates(&collector), [1000, 1000, 1, 1]);
}

#[test]
fn every_encoding_of_a_rate_is_understood_in_records_and_in_options() {
    for (fields, rate) in [
        (vec![number(34, 4, 100)], 100),
        (vec![number(50, 2, 200)], 200),
        (vec![number(305, 4, 2), number(306, 4, 598)], 300),
        (vec![number(305, 4, 1), number(306, 4, 0)], 1),
        (vec![number(305, 4, 400)], 400),
        (vec![number(305, 4, 1), number(309, 4, 2), number(310, 4, 512)], 256),
        (vec![number(311, 8, 0.001f64.to_bits())], 1000),
        (vec![number(307, 4, 10), number(308, 4, 490)], 50),
        (vec![number(396, 8, 1), number(397, 8, 19)], 20),
        (vec![number(398, 8, 5), number(399, 8, 145)], 30),
        (vec![number(34, 4, 10), number(396, 8, 1), number(397, 8, 3)], 40),
        (vec![number(329, 8, 0), number(330, 8, 65_535), number(331, 8, 1024), number(332, 8, 2047)], 64),
        (vec![number(34, 4, 1_000_000)], 1_000_000),
        (vec![number(34, 4, 0x6400_0000)], 100),
        (vec![number(50, 4, 0xe803_0000)], 1000),
        (vec![number(305, 4, 0x0100_0000), number(306, 4, 0x6300_0000)], 100),
        (vec![number(34, 4, 0)], 1),
        (vec![number(305, 4, 0), number(306, 4, 9), number(309, 4, 0), number(310, 4, 0)], 1),
    ] {
        assert_eq!(decode(upload_with(&fields)).sampling_rate, SamplingRate::one_in(rate), "{fields:?}");
        let mut collector = Collector::new();
        collector.send(Message::ipfix(0).options(300, &[[vec![number(144, 4, 1)], fields].concat()]));
        assert_eq!(collector.decode(upload(1)).sampling_rate, SamplingRate::one_in(rate));
    }
}

#[test]
fn a_fractional_rate_is_kept_in_records_options_the_store_and_json() {
    for (fields, scaled) in [
        (vec![number(309, 4, 2), number(310, 4, 3)], 1500),
        (vec![number(305, 4, 2), number(306, 4, 5)], 3500),
        (vec![number(311, 8, 0.4f64.to_bits())], 2500),
        (vec![number(311, 4, 0.3f32.to_bits().into())], 3333),
        (vec![number(309, 8, (1 << 40) + 1), number(310, 8, 3 << 39)], 1500),
    ] {
        let rate = decode(upload_with(&fields)).sampling_rate;
        assert_eq!((rate.scale(1000), rate.scale(u64::MAX)), (scaled, u64::MAX), "{fields:?}");
        let mut collector = Collector::new();
        collector.send(Message::ipfix(0).options(300, &[[vec![number(144, 4, 1)], fields].concat()]));
        assert_eq!(collector.decode(upload(1)).sampling_rate, rate);
        assert_eq!(SamplingRate::from_bytes(&rate.to_bytes()), Ok(rate));
        assert_eq!(serde_json::from_str::<SamplingRate>(&serde_json::to_string(&rate).unwrap()).unwrap(), rate);
    }
    assert_eq!(SamplingRate::one_in(1000).to_bytes(), 1000_u32.to_bytes());
}

#[test]
fn the_most_specific_rate_wins() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).options(300, &[domain_rate(50)]));
    collector.send(Message::ipfix(0).domain(2).options(300, &[domain_rate(40)]));
    collector.send(Message::ipfix(0).domain(1).options(300, &[domain_rate(30)]).options(301, &[sampler_rate(7, 20)]));
    let inline = [sampled_by(7), vec![number(34, 4, 10)]].concat();
    collector.send(Message::ipfix(2).domain(1).flows(256, &[inline]).flows(257, &[sampled_by(7), sampled_by(8)]));
    collector.send(Message::ipfix(1).domain(2).flows(256, &[upload(1)]));
    assert_eq!(collector.warnings(), []);
    collector.port(4001).send(Message::ipfix(0).domain(3).flows(256, &[upload(1)]));
    assert_eq!(rates(&collector), [10, 20, 30, 40, 50]);
    assert_eq!(collector.warnings(), [Warning::RateFromOtherDomain { domain: 3, rate: SamplingRate::one_in(50) }]);
}

#[test]
fn the_setting_wins_over_all_that_is_announced() {
    for (sampling, rate) in [(Sampling::Off, 1), (Sampling::Rate(64), 64)] {
        let mut collector = Collector::with(ExporterSettings { sampling, ..ExporterSettings::default() });
        collector.receive(&V5 { sampling: 1000, ..V5::new(0) }.build(&[upload(1)]));
        collector.decode(upload_with(&[number(34, 4, 1000)]));
        assert_eq!(rates(&collector), [rate; 2]);
        assert_eq!(collector.stream().sampling, Some(RateInUse::one_in(rate, RateOrigin::Setting)));
    }
}

#[test]
fn a_domain_that_announces_no_sampler_takes_anothers_in_the_end() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).domain(1).options(300, &[sampler_rate(7, 100)]));
    collector.send(Message::ipfix(0).domain(2).options(300, &[sampler_rate(7, 200)]));
    for domain in [1, 2, 3] {
        collector.port(4001).send(Message::ipfix(1).domain(domain).flows(256, &[sampled_by(7)]));
    }
    assert_eq!(rates(&collector), [100, 200]);
    collector.finish();
    assert_eq!((rates(&collector), collector.exporter.poll_gap()), (vec![100, 200, 200], None));
}

#[test]
fn a_domain_with_flows_keeps_its_samplers_and_one_with_options_alone_lends_them() {
    let mut collector = Collector::new();
    collector.send(Message::v9(0).options(300, &[sampler_rate(5, 50)]));
    collector.send(Message::v9(0).domain(1).options(300, &[sampler_rate(1, 1000)]).flows(256, &[sampled_by(1)]));
    collector.send(Message::v9(0).domain(2).flows(256, &[sampled_by(1), sampled_by(5)]));
    collector.send(Message::v9(1).domain(2).options(300, &[sampler_rate(1, 10)]));
    assert_eq!(rates(&collector), [1000, 50, 10]);
}

#[test]
fn the_rate_of_a_domain_with_flows_makes_another_wait_and_never_scales_it() {
    let mut collector = Collector::new();
    collector.send(Message::v9(0).domain(1).options(300, &[domain_rate(1000)]).flows(256, &[upload(1)]));
    for domain in [2, 3] {
        collector.send(Message::v9(0).domain(domain).flows(256, &[upload(1)]));
    }
    collector.send(Message::v9(1).domain(2).options(300, &[domain_rate(10)]));
    collector.finish();
    assert_eq!(rates(&collector), [1000, 10, 1]);
    assert!(matches!(collector.warnings()[..], [Warning::MissingRate(_)]));
}

#[test]
fn a_rate_that_follows_its_flows_in_the_message_or_waits_for_its_own_template_applies() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).flows(256, &[upload(1)]).options(300, &[domain_rate(100)]));
    assert_eq!(rates(&collector), [100]);

    for (last, rate) in [(Message::ipfix(2).options_template(300, 1, &domain_rate(0)), 100), (Message::ipfix(2), 1)] {
        let mut collector = Collector::new();
        collector.send(Message::ipfix(0).data(256, &[upload(1)]).data(300, &[domain_rate(100)]));
        collector.send(Message::ipfix(2).template(256, &upload(0)));
        collector.now += 1000;
        collector.send(last);
        assert_eq!((rates(&collector), collector.exporter.poll_gap()), (vec![rate], None));
    }
}

#[test]
fn only_the_flows_of_an_unannounced_sampler_wait_and_each_is_read_once() {
    let mut collector = Collector::new();
    let numbered = |octets, sampler| [upload(octets), vec![number(48, 2, sampler)]].concat();
    let flows = [numbered(1, 2), numbered(2, 0), numbered(3, 3), numbered(4, 1), numbered(5, 2)];
    let outcome = collector.send(Message::ipfix(0).options(300, &[sampler_rate(1, 100)]).flows(256, &flows));
    assert_eq!((outcome.records, outcome.held), (2, true));
    // The template has another meaning by the time the rate comes.
    collector.send(Message::ipfix(6).template(256, &upload(0)).data(300, &[sampler_rate(2, 50)]));
    collector.send(Message::ipfix(7).data(300, &[sampler_rate(3, 7)]));
    collector.finish();
    assert_eq!((collector.octets(), rates(&collector)), (vec![2, 4, 1, 5, 3], vec![1, 100, 50, 50, 7]));
    assert_eq!((collector.warnings(), collector.exporter.poll_gap()), (vec![], None));
}

#[test]
fn a_rate_that_never_comes_delays_only_the_first_flows_and_is_a_gap() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).flows(256, &[sampled_by(2)]));
    assert_eq!(collector.exporter.poll_timeout(), Some(NOW + SHORTEST_WAIT));
    collector.now += SHORTEST_WAIT;
    collector.send(Message::ipfix(1).data(256, &[sampled_by(2)]));
    assert_eq!((rates(&collector), collector.exporter.poll_timeout()), (vec![1, 1], None));
    assert_eq!(collector.warnings(), [Warning::UnknownSampler(2)]);
    let gap = Gap { cause: GapCause::NoSamplingRate, from: NOW, to: collector.now, lost: Default::default() };
    assert_eq!(collector.exporter.poll_gap(), Some(gap));
}

#[test]
fn at_the_bound_the_oldest_flows_stop_waiting() {
    let mut collector = Collector::new();
    collector.send(Message::v9(0).template(256, &sampled_by(2)));
    for sequence in 1..=MAX_HELD_SETS as u32 + 3 {
        collector.send(Message::v9(sequence).data(256, &[sampled_by(2)]));
    }
    assert_eq!((collector.flows.len(), collector.exporter.report().held.sets_without_rate), (3, MAX_HELD_SETS));
}

#[test]
fn a_rate_that_is_implausible_either_way_is_unsaid_with_a_warning() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).options(300, &[domain_rate(10), domain_rate(0x7f00_007f)]));
    collector.decode(upload_with(&[number(34, 4, 0x7f00_007f)]));
    for rate in [0x7f00_007f, 0x6400_0000] {
        let frame = testing::ethernet(&[0x0800], &testing::udp("100.64.0.7:1", "203.0.113.9:2", &[]));
        collector.receive(&testing::sflow(rate, &[Sample::of_frame(rate, &frame).build()]));
    }
    assert_eq!(rates(&collector), [10, 1, 100]);
    assert_eq!(collector.warnings()[..2], [300, 256].map(|id| Warning::ImplausibleRate(ipfix_form(id))));
}

#[test]
fn a_rate_of_zero_leaves_the_announced_one_in_force() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).options(300, &[domain_rate(10), domain_rate(0)]));
    collector.decode(upload_with(&[number(34, 4, 0)]));
    assert_eq!(rates(&collector), [10]);
}

#[test]
fn a_rate_stays_within_its_template_selector_and_stated_domain() {
    let mut collector = Collector::new();
    let scoped = |field, scope, rate| [vec![number(field, 4, scope), number(34, 4, rate)]];
    let options = Message::ipfix(0).domain(1).options(300, &scoped(145, 256, 1000)).options(301, &scoped(149, 2, 20));
    collector.send(options.options(302, &scoped(48, 3, 30)).options(303, &scoped(302, 3, 40)));
    let named =
        Message::ipfix(4).domain(1).flows(258, &[sampled_by(3)]).flows(259, &[upload_with(&[number(302, 4, 3)])]);
    collector.send(named.flows(256, &[upload(1)]).flows(257, &[upload(1)]));
    for domain in [2, 3] {
        collector.send(Message::ipfix(0).domain(domain).flows(256, &[upload(1)]));
    }
    collector.send(Message::v9(0).options(300, &scoped(5, 257, 50)).flows(256, &[upload(1)]).flows(257, &[upload(1)]));
    assert_eq!(rates(&collector), [30, 40, 1000, 1, 20, 1, 1, 50]);
}

/// Announces a rate with every tenth message until `last`, and returns the first message whose flow is not scaled.
fn first_unscaled(last: u32, pause: impl Fn(u32) -> u64) -> Option<u32> {
    let mut collector = Collector::new();
    (0..200).find(|&sequence| {
        collector.now += pause(sequence);
        let message = Message::v9(sequence);
        let announces = sequence % 10 == 0 && sequence <= last;
        let message = if announces { message.options(300, &[domain_rate(10)]) } else { message };
        collector.send(message.flows(256, &[upload(1)])).records == 0
    })
}

#[test]
fn a_rate_ends_after_four_missed_refreshes_by_time_and_by_messages() {
    assert_eq!(first_unscaled(50, |_| 6000), Some(91));
    assert_eq!(first_unscaled(0, |_| 60_000), None);
    assert_eq!(first_unscaled(200, |sequence| if sequence > 50 { 600_000 } else { 1000 }), None);
    assert_eq!(first_unscaled(50, |sequence| if sequence > 50 { 1 } else { 6000 }), None);
}

#[test]
fn records_that_name_no_sampler_take_the_rate_that_all_samplers_share() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).options(300, &[sampler_rate(1, 100)]).flows(256, &[upload(1)]));
    collector.send(Message::ipfix(2).data(300, &[sampler_rate(2, 50)]).data(256, &[upload(1)]));
    assert_eq!(rates(&collector), [100, 1]);
}

#[test]
fn v9_options_may_be_scoped_to_interfaces() {
    let for_interface = |index, rate| vec![number(2, 4, index), number(34, 4, rate)];
    let entering = |index| upload_with(&[number(10, 4, index)]);
    let mut collector = Collector::new();
    collector.send(Message::v9(0).options(300, &[for_interface(1, 100)]).flows(256, &[entering(0)]));
    collector.send(Message::v9(1).data(300, &[for_interface(2, 200)]).data(256, &[entering(1), entering(2)]));
    collector.send(Message::v9(2).data(300, &[for_interface(2, 100)]).data(256, &[entering(3)]));
    assert_eq!(rates(&collector), [100, 100, 200, 1]);
}

#[test]
fn at_the_bound_the_stalest_rate_makes_room() {
    let mut collector = Collector::new();
    let samplers: Vec<_> = (1..=MAX_RATES as u64 + 1).map(|sampler| sampler_rate(sampler, 10)).collect();
    collector.send(Message::ipfix(0).options(300, &samplers).flows(256, &[sampled_by(1), sampled_by(1025)]));
    collector.finish();
    assert_eq!(rates(&collector), [10, 1]);
}

#[test]
fn warnings_of_one_kind_are_bounded() {
    let mut collector = Collector::new();
    for sampler in 1..100 {
        collector.send(Message::ipfix(sampler as u32).flows(256, &[sampled_by(sampler)]));
        collector.finish();
    }
    assert_eq!(collector.warnings(), (1..=8).map(Warning::UnknownSampler).collect::<Vec<_>>());
}

#[test]
fn flows_that_wait_for_a_rate_go_on_waiting_in_the_next_process_and_are_then_scaled() {
    use format::Storable;
    let mut first = Collector::new();
    first.send(Message::ipfix(0).flows(256, &[upload_with(&[number(48, 1, 3)]), upload_with(&[number(48, 1, 4)])]));
    let handed = HandedOver::from_bytes(&first.exporter.hand_over().to_bytes()).unwrap();
    assert_eq!((first.finish().records, first.exporter.poll_gap()), (0, None));

    let mut next = Collector::new();
    next.exporter.restore(first.exporter.poll_saved().unwrap());
    next.exporter.take_over(handed, next.now);
    next.send(Message::ipfix(2).options(300, &[vec![number(48, 1, 3), number(50, 4, 10)]]));
    assert_eq!(next.each(|flow| flow.sampling_rate), [SamplingRate::one_in(10)]);
    assert_eq!(next.exporter.poll_timeout(), Some(NOW + 60_000));
}
