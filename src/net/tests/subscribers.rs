//! Which of a record's addresses is the subscriber's.

use flow::testing::{gre, vxlan};

use super::*;

/// It lies in `networks`, and nobody holds it.
const POOL: &str = "100.127.0.9";

fn sampled(rig: &mut Rig, packet: &[u8]) {
    rig.export(DPI, &sflow(0, &[Sample::of_frame(1000, &ethernet(&[0x0800], packet)).build()]));
}

fn to(address: &str) -> Vec<u8> {
    udp("198.51.100.9:443", &format!("{address}:5000"), &[0; 1372])
}

#[test]
fn behind_nat_the_address_that_somebody_holds_wins() {
    let mut rig = rig("");
    rig.flow(DPI, [record(OUTSIDE, POOL, 70_000, 1), vec![address(226, A)]].concat());
    rig.flow(DPI, download(300, &[address(226, POOL)]));
    rig.flow(DPI, [record(POOL, OUTSIDE, 20, 1), vec![address(225, A)]].concat());
    rig.flow(DPI, [record(OUTSIDE, POOL, 5, 1), vec![address(226, "100.64.0.2")]].concat());
    assert_billed(rig, (20, 70_300), &[("no_session", 5)]);
}

#[test]
fn behind_nat_a_first_flow_starts_a_session_for_the_private_address() {
    let mut rig = Rig::new("subscribers = { networks = ['100.64.0.0/10', '192.0.2.0/24'], on_first_flow = 'start' }");
    rig.flow(DPI, [record(OUTSIDE, "192.0.2.80", 700, 1), vec![address(226, A)]].concat());
    assert_eq!(rig.billed(), ["Start 100.64.0.1 #1"]);
}

#[test]
fn a_packet_section_is_billed_at_its_ip_length_and_rate() {
    let mut rig = rig("");
    let section = [number(312, 2, 1414), bytes(315, &ethernet(&[0x0800], &to(A))[..64]).variable()];
    rig.flow(DPI, section.to_vec());
    rig.flow(DPI, [&section[..], &[number(34, 4, 10)]].concat());
    assert_billed(rig, (0, 15_400), &[]);
}

#[test]
fn between_routers_a_tunnel_is_billed_by_what_is_inside() {
    for router in ["192.0.2.2", POOL] {
        let mut rig = rig("");
        sampled(&mut rig, &vxlan("192.0.2.1", router, &to(A)));
        assert_billed(rig, (0, 1_400_000), &[]);
    }
}

#[test]
fn a_subscribers_own_tunnel_is_theirs_whatever_is_inside() {
    let mut rig = rig("");
    rig.start("bob", "100.64.0.2");
    rig.billed();
    sampled(&mut rig, &gre(A, OUTSIDE, &to("100.64.0.2")));
    rig.flow(
        DPI,
        [record("2001:db8::1", "2001:2::1", 50, 1), vec![address(8, OUTSIDE), address(12, "100.64.0.2")]].concat(),
    );
    assert_billed(rig, (1_424_050, 0), &[]);
}

#[test]
fn without_a_boot_time_a_flow_that_ended_before_a_reassignment_is_the_earlier_holders() {
    let mut rig = rig("");
    rig.wait("10m");
    rig.act(A, Action::Stop(StopReason::AdminReset)).unwrap();
    rig.start("bob", A);
    rig.wait("20s");
    rig.billed();
    let ended = |octets, ago: u64| download(octets, &[number(22, 4, 8_990_000 - ago), number(21, 4, 9_000_000 - ago)]);
    rig.export(DPI, &Message::ipfix(0).flows(256, &[ended(80_000, 60_000), ended(7, 0)]).build());
    assert_eq!(rig.usage(A), (0, 7));
    rig.wait("31m");
    let billed = rig.billed();
    assert!(billed.iter().any(|line| line.starts_with("Stop alice #3 0/80000 ")), "{billed:?}");
}
