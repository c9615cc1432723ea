use proptest::prelude::*;

use super::stream::FramingError;
use super::*;
use crate::testing::{seeded, transaction};

/// A record from each field's type and bytes.
fn encode(tag: u32, fields: &[(u8, &[u8])]) -> Vec<u8> {
    let mut body = [&[0; 10][..], &tag.to_be_bytes(), &[fields.len() as u8]].concat();
    for (kind, bytes) in fields {
        body.extend([&[*kind][..], &(bytes.len() as u32).to_be_bytes(), bytes].concat());
    }
    [&[1], format!("{:04}", body.len()).as_bytes(), &body].concat()
}

fn read(pieces: &[&[u8]]) -> (Vec<Record>, Option<FramingError>) {
    let mut stream = Stream::default();
    let mut records = Vec::new();
    for piece in pieces {
        stream.handle_bytes(piece);
        while let Some(polled) = stream.poll_record().transpose() {
            match polled {
                Ok(record) => records.push(record),
                Err(broken) => return (records, Some(broken)),
            }
        }
    }
    (records, None)
}

#[test]
fn a_record_is_read_as_the_format_lays_it_out() {
    let wire = b"\x010030\x01\x02\0\x03\0\x04\0\0\0\x05\xf0\xf0\xf4\x38\x02\x29\0\0\0\x03bob\x0c\0\0\0\x02\xff\xfe";
    let values = vec![Value::Text(b"bob".into()), Value::Integer(-2)];
    assert_eq!(read(&[wire]), (vec![Record { tag: 0xf0f0_f438, values }], None));
}

#[test]
fn each_type_has_its_value_and_an_unknown_one_keeps_its_bytes() {
    let ones = [0xff; 4];
    let fields = [
        (11, &ones[..1]),
        (13, &ones),
        (14, &ones[..1]),
        (15, &ones[..2]),
        (16, &ones),
        (21, &1.5_f32.to_be_bytes()),
        (31, &[1]),
        (42, &[7, 8]),
    ];
    let integers = [-1, -1, 255, 65_535, 4_294_967_295].map(Value::Integer);
    let others = [Value::Float(1.5), Value::Boolean(true), Value::Bytes(vec![7, 8])];
    assert_eq!(read(&[&encode(1, &fields)]).0[0].values, [&integers[..], &others].concat());
}

#[test]
fn a_broken_stream_names_the_fault_after_the_records_before_it() {
    let good = encode(1, &[(14, &[1])]);
    let with_count = |count: u8| [&good[..19], &[count], &good[20..]].concat();
    for (bad, fault) in [
        (b"GET / HTTP/1.1".to_vec(), FramingError::Length),
        (b"\x010003abc".to_vec(), FramingError::Header),
        (encode(1, &[(14, &[1]), (16, &[1])]), FramingError::Field(2)),
        (with_count(2), FramingError::Field(2)),
        (with_count(0), FramingError::Rest(6)),
    ] {
        let (records, broken) = read(&[&good, &bad]);
        assert_eq!((records.len(), broken), (1, Some(fault)));
    }
}

#[test]
fn the_subscriber_is_the_server_of_a_transaction_that_the_network_began() {
    let usage_fields = Dictionary::shipped().named("transaction_usage").unwrap().usage_fields().unwrap();
    let numbers = [
        ("client_address", 0x6440_0001),
        ("server_address", 0x6440_0002),
        ("service_id", 3),
        ("upstream_volume", 10),
        ("downstream_volume", 200),
    ];
    for (side, address) in [(0, [100, 64, 0, 1]), (1, [100, 64, 0, 2])] {
        let named: Vec<_> = numbers
            .into_iter()
            .chain([("initiating_side", side)])
            .map(|(name, number)| (name, Value::Integer(number)))
            .collect();
        let expected =
            ReportedUsage { subscriber: b"", address: Some(address.into()), service: 3, upload: 10, download: 200 };
        assert_eq!(usage_fields.read(&transaction(&named)), Some(expected));
    }
    assert_eq!(usage_fields.read(&transaction(&[("upstream_volume", Value::Integer(-1))])), None);
    assert_eq!(usage_fields.read(&transaction(&[])[..16]), None);
}

#[test]
fn subscriber_usage_bills_only_once_its_unit_is_stated() {
    let mut dictionary = Dictionary::shipped();
    assert!(dictionary.named("subscriber_usage").unwrap().usage_fields().unwrap_err().starts_with("state the unit"));
    dictionary.load("subscriber_usage.usage.unit = 1024").unwrap();
    let values = [vec![Value::Text(b"ann".into())], [1, 4, 0, 0, 0, 0, 0, 2, 3].map(Value::Integer).into()].concat();
    let expected = ReportedUsage { subscriber: b"ann", address: None, service: 4, upload: 2048, download: 3072 };
    assert_eq!(dictionary.named("subscriber_usage").unwrap().usage_fields().unwrap().read(&values), Some(expected));
}

#[test]
fn a_wrong_dictionary_is_refused_with_the_cause() {
    for (text, cause) in [
        ("\n[own]\ntagg = 1", "line 3: unknown field `tagg`"),
        ("[own]", "[own]: it lacks its tag"),
        ("['a;b']\ntag = 1", "\"a;b\" is not a name"),
        ("[own]\ntag = 1\nfields = ['a']", "must end in a space and its type"),
        ("[own]\ntag = 1\nlike = 'none'", "it is like \"none\", which is not known"),
        ("[own]\ntag = 0xf0f0f000", "[subscriber_usage] and [own] have the same tag"),
    ] {
        let error = Dictionary::shipped().load(text).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn where_a_stream_is_cut_or_damaged_does_not_change_what_comes_before(
        texts in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..20), 1..6),
        (place, byte, piece) in (any::<prop::sample::Index>(), any::<u8>(), 1_usize..40),
    ) {
        let records: Vec<Vec<u8>> = texts.iter().map(|text| encode(9, &[(41, text), (14, &[5])])).collect();
        let mut wire = records.concat();
        let expected = texts.iter().map(|text| Record { tag: 9, values: vec![Value::Text(text.clone()), Value::Integer(5)] });
        let expected: Vec<Record> = expected.collect();
        prop_assert_eq!(read(&wire.chunks(piece).collect::<Vec<_>>()), (expected.clone(), None));
        let place = place.index(wire.len());
        wire[place] = byte;
        let intact = (0..records.len()).take_while(|last| records[..=*last].concat().len() <= place).count();
        prop_assert_eq!(&read(&[&wire]).0[..intact], &expected[..intact]);
    }
}
