use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::testing::{ethernet, gre, halves, seeded, sflow, udp, vxlan};
use crate::tunnel::MAX_DEPTH;

fn inner() -> Vec<u8> {
    udp("203.0.113.9:443", "100.64.0.7:5000", &[0; 1372])
}

/// The destination, its port and the octets of each layer of a frame, of which 256 bytes are sampled.
fn layers(frame: &[u8]) -> Vec<String> {
    let record = vec![number(312, 2, frame.len() as u64), bytes(315, &frame[..frame.len().min(256)]).variable()];
    layers_of(&Message::ipfix(0).flows(256, &[record]).build())
}

fn layers_of(datagram: &[u8]) -> Vec<String> {
    let mut layers = Vec::new();
    Exporter::new(Arc::default()).handle_message(Transport::Udp { port: 1 }, datagram, NOW, &mut |flow| {
        for Flow { destination, forward, .. } in std::iter::once(*flow).chain(flow.inner_layers()) {
            layers.push(format!("{}:{} {}", destination.address.unwrap(), destination.port, forward.octets));
        }
    });
    layers
}

fn tunnels() -> Vec<Vec<u8>> {
    let frame = ethernet(&[0x8100, 7, 0x0800], &inner());
    let in_udp = |port: u16, header: &[u16], inner: &[u8]| {
        udp("192.0.2.1:9", &format!("192.0.2.2:{port}"), &[&halves(header), inner].concat())
    };
    let in_ip = |protocol, inner: &[u8]| testing::ip([192, 0, 2, 1].into(), [192, 0, 2, 2].into(), protocol, inner);
    vec![
        vxlan("192.0.2.1", "192.0.2.2", &inner()),
        in_udp(8472, &[0x0800, 0, 0, 0x0100], &frame),
        in_udp(2152, &[0x30ff, 1400, 0, 1], &inner()),
        in_udp(2152, &[0x32ff, 1404, 0, 1, 9, 0x0085], &inner()),
        in_udp(2152, &[0x34ff, 1408, 0, 1, 0, 0x0085, 0x0100, 0x0900], &inner()),
        in_udp(6635, &[1, 0x0140], &inner()),
        gre("192.0.2.1", "192.0.2.2", &inner()),
        in_ip(47, &[halves(&[0xb000, 0x0800, 0, 0, 0, 5, 0, 6]), inner()].concat()),
        in_ip(47, &[&halves(&[0x2000, 0x6558, 0, 5]), &frame[..]].concat()),
        in_ip(4, &inner()),
        in_ip(143, &frame),
    ]
}

#[test]
fn each_tunnel_gives_its_own_packet_and_then_the_one_inside() {
    for tunnel in tunnels() {
        let [outer, inner] = &layers(&ethernet(&[0x0800], &tunnel))[..] else { panic!("{:x?}", &tunnel[..60]) };
        assert!(outer.starts_with("192.0.2.2:") && outer.ends_with(&format!(" {}", tunnel.len())), "{outer}");
        assert_eq!(inner, "100.64.0.7:5000 1400");
    }
}

#[test]
fn a_pseudowire_is_opened_with_or_without_a_control_word_whatever_its_mac_address() {
    for control_word in [&[0; 4][..], &[]] {
        for first in [0x00, 0x02, 0x45, 0x4c, 0x6c, 0xd4] {
            let mut frame = ethernet(&[0x0800], &inner());
            frame[0] = first;
            let sampled = ethernet(&[0x8847, 1, 0x0040, 2, 0x0140], &[control_word, &frame].concat());
            assert_eq!(layers(&sampled), ["100.64.0.7:5000 1400"], "{first:x}");
        }
    }
}

#[test]
fn a_labelled_packet_whose_address_looks_like_an_ether_type_is_no_pseudowire() {
    let packet = udp("[2001:db8:800:4500:100::]:1", "[2001:db8::7]:2", &[0; 52]);
    assert_eq!(layers(&ethernet(&[0x8847, 1, 0x0140], &packet)), ["2001:db8::7:2 100"]);
}

#[test]
fn tunnels_are_opened_to_a_stated_depth() {
    let nested = (0..5).fold(inner(), |packet, _| gre("192.0.2.1", "192.0.2.2", &packet));
    assert_eq!(layers(&ethernet(&[0x0800], &nested)).len(), 1 + MAX_DEPTH);
}

#[test]
fn an_inner_packet_cannot_claim_more_than_its_tunnel_holds() {
    let tunnel = gre("192.0.2.1", "192.0.2.2", &inner()[..40]);
    assert_eq!(layers(&ethernet(&[0x0800], &tunnel))[1], "100.64.0.7:5000 40");
}

#[test]
fn every_section_with_an_ip_header_is_read() {
    let frame = ethernet(&[0x0800], &inner());
    let labelled = [halves(&[1, 0x0140]), inner()].concat();
    let padded = [&frame[..34], &[0xff; 30]].concat();
    for (record, expected) in [
        (vec![number(103, 2, 64), bytes(104, &frame[..64])], "100.64.0.7:5000 1400"),
        (vec![bytes(313, &inner()[..64])], "100.64.0.7:5000 1400"),
        (vec![bytes(316, &labelled[..64])], "100.64.0.7:5000 1400"),
        (vec![bytes(316, &labelled[..4]), bytes(317, &inner()[..64])], "100.64.0.7:5000 1400"),
        (vec![bytes(315, &padded), number(410, 2, 34)], "100.64.0.7:0 1400"),
        (vec![bytes(315, &frame[..64]), number(312, 2, 114)], "100.64.0.7:5000 100"),
        (vec![bytes(315, &frame[..64]), number(1, 4, 2800), number(2, 4, 2)], "100.64.0.7:5000 2800"),
    ] {
        assert_eq!(layers_of(&Message::ipfix(0).flows(256, &[record]).build()), [expected]);
    }
    let tunnel = gre("192.0.2.1", "192.0.2.2", &inner());
    let outer = [record("192.0.2.1", "192.0.2.2", 1424, 1), vec![number(4, 1, 47), bytes(314, &tunnel[20..84])]];
    let layers = layers_of(&Message::ipfix(0).flows(256, &[outer.concat()]).build());
    assert_eq!(layers, ["192.0.2.2:0 1424", "100.64.0.7:5000 1400"]);
}

#[test]
fn a_section_without_an_ip_header_at_its_start_is_unusable() {
    let frame = ethernet(&[0x0800], &inner());
    for record in [
        vec![bytes(315, &ethernet(&[0x0806], &[0; 28]))],
        vec![bytes(315, &frame[..20])],
        vec![bytes(315, &frame[..64]), number(409, 2, 8)],
        vec![bytes(315, &frame[..64]), number(408, 2, 2)],
    ] {
        let outcome = Collector::new().send(Message::ipfix(0).flows(256, &[record]));
        assert_eq!(outcome, Outcome { unusable: 1, ..Outcome::default() });
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn no_damage_makes_an_inner_packet_longer_than_its_frame(
        tunnel in prop::sample::select(tunnels()), damage in vec(any::<(Index, u8)>(), 0..4), cut in 14..160usize,
    ) {
        let mut frame = ethernet(&[0x0800], &tunnel);
        for (place, byte) in damage {
            *place.get_mut(&mut frame[..100]) = byte;
        }
        let mut sample = Sample::of_frame(1, &frame);
        sample.records[0].1 = [testing::words(&[1, frame.len() as u32, 0, cut as u32]), frame[..cut].into()].concat();
        for layer in layers_of(&sflow(0, &[sample.build()])) {
            prop_assert!(layer.rsplit(' ').next().unwrap().parse::<usize>()? <= frame.len(), "{layer}");
        }
    }
}
