use std::net::{IpAddr, Ipv4Addr};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::flow::{End, Flow};

fn net(text: &str) -> ipnet::IpNet {
    parse_prefix(text).unwrap()
}

#[test]
fn the_two_families_never_contain_each_other() {
    let (ipv4, ipv6) = ("0.0.0.1".parse().unwrap(), "::1".parse().unwrap());
    let (all_ipv4, all_ipv6) = (Networks::new(&[net("0.0.0.0/0")]), Networks::new(&[net("::/0")]));
    assert_eq!([all_ipv4.contains(ipv4), all_ipv4.contains(ipv6)], [true, false]);
    assert_eq!([all_ipv6.contains(ipv4), all_ipv6.contains(ipv6)], [false, true]);
}

#[test]
fn a_prefix_with_host_bits_is_refused_with_both_mends() {
    assert_eq!(
        parse_prefix("10.1.2.3/16").unwrap_err(),
        "\"10.1.2.3/16\" has bits set past its length; write 10.1.0.0/16 or 10.1.2.3"
    );
}

#[test]
fn covering_prefixes_come_longest_first() {
    let mut table = PrefixTable::default();
    for prefix in ["10.0.0.0/8", "10.1.2.0/24", "10.1.0.0/16", "10.2.0.0/16", "::/0"] {
        table.insert(net(prefix), prefix);
    }
    table.remove(&net("10.2.0.0/16"));
    let found: Vec<&str> = table.covering(net("10.1.2.3")).map(|(_, text)| *text).collect();
    assert_eq!(found, ["10.1.2.0/24", "10.1.0.0/16", "10.0.0.0/8"]);
}

#[test]
fn addresses_past_the_last_page_are_still_found() {
    let mut map = AddressMap::default();
    let unit = |number: u32| UnitSize(64).unit(Ipv4Addr::from_bits(number << 12).into());
    let last = super::address_map::MAX_PAGES as u32 + 100;
    (0..=last).for_each(|number| map.insert(unit(number), number));
    map.remove(unit(last));
    assert!((0..last).all(|number| map.get(unit(number)) == Some(number)));
    assert_eq!(map.get(unit(last)), None);
}

#[test]
fn a_name_is_shown_so_that_it_cannot_steer_a_terminal() {
    let name = Name::new(b"a\x1b[2J\n\xff\xe2\x80\xae\xd0\xb6").unwrap();
    assert_eq!(name.to_string(), "a\\u{1b}[2J\\n\\xff\\u{202e}ж");
    assert_eq!(name.text(), "a\u{1b}[2J\n\\xff\u{202e}ж");
}

fn rule() -> impl Strategy<Value = Rule> {
    let ranges = || vec((0..12u32, 0..4u32).prop_map(|(first, more)| first..=first + more), 0..2);
    let networks = vec((0..16u32, 28..=32u8), 0..3).prop_map(|list| {
        list.into_iter().map(|(bits, length)| ipnet::Ipv4Net::new_assert(bits.into(), length).trunc().into()).collect()
    });
    (1..999u16, networks, ranges(), ranges(), ranges()).prop_map(
        |(group, remote_networks, remote_ports, protocols, dscp)| Rule {
            group: RatingGroup(group),
            remote_networks,
            remote_ports,
            protocols,
            dscp,
            ..Rule::default()
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_address_map_holds_what_a_plain_map_holds(steps in vec((0..200u32, proptest::option::of(0..99u32)), 0..300)) {
        let (mut map, mut plain) = (AddressMap::default(), std::collections::HashMap::new());
        let unit = |number: u32| UnitSize(64).unit(Ipv4Addr::from_bits(4000 + number).into());
        for (number, slot) in steps {
            match slot {
                Some(slot) => map.insert(unit(number), slot),
                None => map.remove(unit(number)),
            }
            plain.insert(number, slot);
        }
        prop_assert!((0..200).all(|number| map.get(unit(number)) == plain.get(&number).copied().flatten()));
    }


#[test]
    fn the_index_finds_the_rule_that_a_search_in_order_finds(
        rules in vec(rule(), 0..30), flows in vec((0..20u32, 0..16u16, 0..16u8, 0..64u8), 20),
    ) {
        let set = RuleSet::new(&rules);
        for (bits, port, protocol, tos) in flows {
            let address = IpAddr::from(Ipv4Addr::from_bits(bits));
            let meets = |list: &[std::ops::RangeInclusive<u32>], value: u32| {
                list.is_empty() || list.iter().any(|range| range.contains(&value))
            };
            let expected = rules.iter().find(|rule| {
                (rule.remote_networks.is_empty() || rule.remote_networks.iter().any(|net| net.contains(&address)))
                    && meets(&rule.remote_ports, port.into())
                    && meets(&rule.protocols, protocol.into())
                    && meets(&rule.dscp, u32::from(tos / 4))
            });
            let remote = End { address: Some(address), port, ..End::default() };
            let group = set.group(&Flow { protocol, tos, destination: remote, ..Flow::default() }, 1, remote.address);
            prop_assert_eq!(group, expected.map_or(RatingGroup(0), |rule| rule.group));
        }
    }
}
