use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;

fn attributes() -> impl Strategy<Value = Attributes> {
    (any::<bool>(), vec((1..80u8, vec(any::<u8>(), 1..=MAX_VALUE)), 0..12)).prop_map(|(signed, list)| {
        let mut attributes = Attributes::default();
        if signed {
            attributes.add_message_authenticator();
        }
        list.iter().for_each(|(number, value)| attributes.add_octets(Attribute::new(*number), value).unwrap());
        attributes
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2865), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_request_survives_the_wire_and_no_changed_bit_verifies(
        code in select(&[Code::AccountingRequest, Code::CoaRequest, Code::DisconnectRequest]),
        identifier: u8, attributes in attributes(), secret in ".{1,80}", place: Index, bit in 0..8u8,
    ) {
        let secret = Secret::new(&secret);
        let mut wire = Packet::new(code, identifier, attributes.clone()).encode_request(&secret).to_vec();
        let parsed = Packet::parse(&wire).unwrap();
        prop_assert_eq!(parsed.verify_request(&secret), Ok(()));
        prop_assert_eq!((parsed.code, parsed.identifier), (code, identifier));
        prop_assert_eq!(parsed.attributes.filtered(|number| number != 80), attributes.filtered(|number| number != 80));

        *place.get_mut(&mut wire) ^= 1 << bit;
        prop_assert!(!Packet::parse(&wire).is_ok_and(|packet| packet.verify_request(&secret).is_ok()));
    }

    #[test]
    fn a_reply_verifies_against_its_own_request_alone(attributes in attributes(), request: [u8; 16], other: [u8; 16]) {
        let secret = Secret::new("secret");
        let wire = Packet::new(Code::AccessAccept, 9, attributes).encode_reply(Authenticator(request), &secret);
        let parsed = Packet::parse(&wire).unwrap();
        prop_assert_eq!(parsed.verify_reply(Authenticator(request), &secret), Ok(()));
        prop_assert_eq!(parsed.verify_reply(Authenticator(other), &secret).is_ok(), request == other);
    }

    #[test]
    fn an_ipv6_prefix_survives_the_wire(address: u128, length in 0..=128u8) {
        let prefix = ipnet::Ipv6Net::new(address.into(), length).unwrap().trunc();
        let mut attributes = Attributes::default();
        attributes.add(rfc4818::DELEGATED_IPV6_PREFIX, prefix);
        prop_assert_eq!(attributes.get(rfc4818::DELEGATED_IPV6_PREFIX), Some(prefix));
    }

    #[test]
    fn any_attributes_can_be_described(attributes in attributes()) {
        prop_assert!(Dictionary::shipped().describe(&attributes).len() >= attributes.iter().count());
    }

    #[test]
    fn any_dictionary_loads_or_names_a_line(
        text in "((ATTRIBUTE|VALUE|VENDOR|BEGIN-VENDOR|END-VENDOR|END-TLV|\\$INCLUDE|é)( (a|1|0x|1\\.2|byte|format=4,0|\\PC)){0,4}\n){0,8}",
    ) {
        if let Err(error) = Dictionary::default().load(Path::new("d"), &mut |_| Ok(Some(text.clone()))) {
            prop_assert!(error.to_string().split(':').any(|line| line.parse::<u8>().is_ok()));
        }
    }
}
