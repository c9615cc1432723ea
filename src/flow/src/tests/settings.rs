use serde::de::DeserializeOwned;

use super::*;

fn parse<T: DeserializeOwned>(value: &str) -> Result<T, String> {
    value.parse::<toml::Value>().unwrap().try_into().map_err(|error: toml::de::Error| error.message().to_owned())
}

fn filtered(filter: &str, records: &[Vec<Value>]) -> Vec<bool> {
    let mut collector = Collector::filtering(filter);
    collector.send(Message::ipfix(0).flows(256, records));
    collector.each(|flow| flow.filtered)
}

#[test]
fn the_direction_filter_passes_records_of_unknown_direction() {
    let records = [0, 1, 255].map(|direction| upload_with(&[number(61, 1, direction)]));
    assert_eq!(filtered("", &records), [false; 3]);
    assert_eq!(filtered("direction = 'both'", &records), [false; 3]);
    assert_eq!(filtered("direction = 'ingress'", &records), [false, true, false]);
    assert_eq!(filtered("direction = 'egress'", &records), [true, false, false]);
}

#[test]
fn both_directions_of_sampled_flows_raise_a_warning_unless_the_operator_has_chosen() {
    for (filter, warnings) in [("", vec![Warning::BothDirections]), ("direction = 'both'", vec![])] {
        let mut collector = Collector::filtering(filter);
        collector.decode(upload_with(&[number(61, 1, 1)]));
        collector.decode(upload_with(&[number(61, 1, 0)]));
        assert_eq!(collector.warnings(), []);
        collector.decode(upload_with(&[number(61, 1, 0), number(34, 4, 10)]));
        assert_eq!(collector.warnings(), warnings);
    }
}

#[test]
fn interface_filters_look_at_both_sides() {
    let records = [(1, 2), (2, 1), (2, 3)].map(|(from, to)| upload_with(&[number(10, 4, from), number(14, 4, to)]));
    assert_eq!(filtered("interfaces = [1]", &records), [false, false, true]);
    assert_eq!(filtered("ignore_interfaces = [1]", &records), [true, true, false]);
    assert_eq!(filtered("interfaces = [2]\nignore_interfaces = [3]", &records), [false, false, true]);
}

#[test]
fn what_was_dropped_consumed_or_denied_is_set_aside_unless_the_operator_wants_it() {
    let statuses = [0, 64, 129, 195].map(|status| upload_with(&[number(89, 1, status)]));
    let events = [2, 3].map(|event| upload_with(&[number(233, 1, event)]));
    for filter in ["", "forwarded_only = true", "direction = 'ingress'"] {
        assert_eq!(filtered(filter, &statuses), [false, false, true, true]);
        assert_eq!(filtered(filter, &events), [false, true]);
    }
    assert_eq!(filtered("forwarded_only = false", &statuses), [false; 4]);
}

#[test]
fn a_missing_output_interface_counts_as_a_drop_only_if_the_operator_says_so() {
    let v5 = [(1, 2), (1, 0), (0, 0)].map(|(from, to)| upload_with(&[number(10, 2, from), number(14, 2, to)]));
    for (filter, filtered) in [("", [false; 3]), ("forwarded_only = true", [false, true, false])] {
        let mut collector = Collector::filtering(filter);
        collector.receive(&V5::new(0).build(&v5));
        assert_eq!(collector.each(|flow| flow.filtered), filtered);
    }
}

#[test]
fn a_filter_without_its_field_passes_everything_and_says_so() {
    let mut collector = Collector::filtering("interfaces = [1]");
    assert!(!collector.decode(upload(1)).filtered);
    assert_eq!(collector.warnings(), [Warning::FilterFieldMissing { form: ipfix_form(256), key: "interfaces" }]);
}

#[test]
fn a_sampling_rate_has_several_spellings() {
    for spelling in ["1000", "'1000'", "'1:1000'", "'1 / 1000'"] {
        assert_eq!(parse(spelling), Ok(Sampling::Rate(1000)));
    }
    assert_eq!([parse("'off'"), parse("'announced'")], [Ok(Sampling::Off), Ok(Sampling::Announced)]);
    for wrong in ["0", "-1", "'2:1000'", "true", "0.001"] {
        let message = parse::<Sampling>(wrong).unwrap_err();
        assert!(
            message.ends_with(r#""announced", "off", or a rate of 1 or more, such as 1000 or "1:1000""#),
            "{message}"
        );
    }
}

#[test]
fn a_field_is_named_by_number_enterprise_or_name() {
    let shown = |text| parse::<Element>(text).map(|element| element.to_string());
    for spelling in ["1", "'1'", "'0:1'", "'OctetDeltaCount'"] {
        assert_eq!(shown(spelling).unwrap(), "octetDeltaCount (1)");
    }
    assert_eq!(shown("'9:12235'").unwrap(), "9:12235");
    assert_eq!(shown("'reverseOctetTotalCount'").unwrap(), "reverseOctetTotalCount (29305:85)");
    assert_eq!(shown("70000").unwrap_err(), "a field's number is between 0 and 65535");
    assert!(shown("'9:45003'").unwrap_err().ends_with("45003 is 12235"));
    assert!(shown("'bytes'").unwrap_err().starts_with("no field is known as \"bytes\"; give a field's number"));
}

#[test]
fn contradictory_maps_are_refused() {
    let fault = |map| parse::<FieldMap>(map).unwrap().validate().unwrap_err();
    assert!(fault("{ octets = 1, upload_octets = 23 }").starts_with("`octets` counts from source to destination"));
    assert!(fault("{ upload_packets = 2 }").starts_with("`upload_packets` alone bills no octets"));
    assert!(fault("{ counters = 'total' }").starts_with("`counters` describes mapped counters"));
    assert!(fault("{ octets = 1, reverse_octets = 1 }").starts_with("`octets` and `reverse_octets` both name"));
    assert!(parse::<FieldMap>("{ bytes = 1 }").unwrap_err().starts_with("unknown field `bytes`"));
}

#[test]
fn explicit_keys_win_over_a_profile_one_by_one() {
    let over_procera = |map| parse::<FieldMap>(map).unwrap().over(Profile::Procera.settings().fields);
    let map = over_procera("{ upload_octets = 1 }");
    assert_eq!((map.upload_octets, map.download_octets), (Some(Element::iana(1)), "15397:3".parse().ok()));
    assert_eq!(over_procera("{ octets = 1 }"), parse("{ octets = 1 }").unwrap());

    let base = parse("{ forwarded_only = true, direction = 'ingress' }").unwrap();
    let filter = parse::<Filter>("{ forwarded_only = false }").unwrap().over(base);
    assert_eq!(filter, parse("{ forwarded_only = false, direction = 'ingress' }").unwrap());
}

#[test]
fn every_profile_is_valid_and_says_what_it_rests_on() {
    for name in ["fastdpi", "mikrotik", "cisco-asa", "fortigate", "procera"] {
        let profile: Profile = toml::Value::from(name).try_into().unwrap();
        assert_eq!(profile.settings().fields.validate(), Ok(()));
        assert_eq!(profile.evidence().starts_with("Tried on"), name != "fastdpi");
    }
}
