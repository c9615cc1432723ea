use format::Storable;

use super::*;
use crate::sampling::announced::MAX_RATES;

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
    collector.send(Message::ipfix(0).domain(2).options(300, &[domain_rate(40)]));
    collector.send(Message::ipfix(0).domain(1).options(300, &[domain_rate(30)]).options(301, &[sampler_rate(7, 20)]));
    let inline = [sampled_by(7), vec![number(34, 4, 10)]].concat();
    collector.send(Message::ipfix(2).domain(1).flows(256, &[inline]).flows(257, &[sampled_by(7), sampled_by(8)]));
    collector.send(Message::ipfix(1).domain(2).flows(256, &[upload(1)]));
    assert_eq!(collector.warnings(), []);
    collector.port(4001).send(Message::ipfix(0).domain(3).flows(256, &[upload(1)]));
    assert_eq!(rates(&collector), [10, 20, 30, 40, 30]);
    assert_eq!(collector.warnings(), [Warning::RateFromOtherDomain { domain: 3, rate: SamplingRate::one_in(30) }]);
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
fn a_sampler_is_found_in_another_domain_unless_its_own_announces_it() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).domain(1).options(300, &[sampler_rate(7, 100)]));
    collector.send(Message::ipfix(0).domain(2).options(300, &[sampler_rate(7, 200)]));
    for domain in [1, 2, 3] {
        collector.port(4001).send(Message::ipfix(1).domain(domain).flows(256, &[sampled_by(7)]));
    }
    assert_eq!(rates(&collector), [100, 200, 200]);
}

#[test]
fn an_unannounced_sampler_is_unscaled_with_a_warning_until_its_rate_comes() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).options(300, &[sampler_rate(1, 100)]).flows(256, &[sampled_by(0), sampled_by(2)]));
    assert_eq!(collector.warnings(), [Warning::UnknownSampler(2)]);
    collector.send(Message::ipfix(3).data(300, &[sampler_rate(2, 50)]).data(256, &[sampled_by(2)]));
    assert_eq!(rates(&collector), [1, 1, 50]);
    assert_eq!(collector.exporter.report().warnings, [""; 0]);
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
    assert_eq!(rates(&collector), [100, 100, 200]);
}

#[test]
fn at_the_bound_the_stalest_rate_makes_room() {
    let mut collector = Collector::new();
    let samplers: Vec<_> = (1..=MAX_RATES as u64 + 1).map(|sampler| sampler_rate(sampler, 10)).collect();
    collector.send(Message::ipfix(0).options(300, &samplers).flows(256, &[sampled_by(1), sampled_by(1025)]));
    assert_eq!(rates(&collector), [1, 10]);
}

#[test]
fn warnings_of_one_kind_are_bounded() {
    let mut collector = Collector::new();
    for sampler in 1..100 {
        collector.decode(sampled_by(sampler));
    }
    assert_eq!(collector.warnings(), (1..=8).map(Warning::UnknownSampler).collect::<Vec<_>>());
}
