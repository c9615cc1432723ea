use std::path::Path;

use super::*;

fn load(files: &[(&str, &str)]) -> Result<Dictionary, String> {
    let mut dictionary = Dictionary::shipped();
    let mut read = |path: &Path| Ok(files.iter().find(|(name, _)| Path::new(name) == path).map(|file| file.1.into()));
    dictionary.load(Path::new(files[0].0), &mut read).map_err(|error| error.to_string())?;
    Ok(dictionary)
}

#[test]
fn includes_vendors_formats_values_and_flags_are_understood() {
    let vendor = "VENDOR Wide 9999 format=2,2\nBEGIN-VENDOR Wide\nATTRIBUTE Wide-Mode 0x0102 integer # why\n\
                  VALUE Wide-Mode Fast 0x10\nATTRIBUTE Wide-Key 3 string encrypt=2\nATTRIBUTE Wide-Box 4 tlv\n\
                  ATTRIBUTE Wide-Inner 4.1 byte\nEND-VENDOR Wide\nATTRIBUTE Tunnel-Type 64 integer has_tag";
    let dictionary = load(&[("d/main", "$INCLUDE sub/wide\n$INCLUDE- absent"), ("d/sub/wide", vendor)]).unwrap();
    let attributes = Attributes::parse(&hex("1a13 0000270f 0102000800000010 0003000578 40060100000d c80301")).unwrap();
    assert_eq!(
        lines(&dictionary, &attributes),
        ["Wide-Mode = Fast", "Wide-Key = (hidden)", "Tunnel-Type:1 = 13", "Attr-200 = 0x01"]
    );
    assert_eq!(dictionary.id("Wide-Inner"), None);

    let mut copy = Attributes::default();
    copy.copy_from(&attributes, dictionary.id("wide-mode").unwrap());
    assert_eq!(copy.wire(), hex("1a0e 0000270f 0102000800000010"));
}

#[test]
fn an_operators_numbers_win_by_name() {
    let text = "BEGIN-VENDOR VasExperts\nATTRIBUTE VasExperts-Acct-Terminate-Cause 29 byte\nEND-VENDOR VasExperts";
    let mut attributes = Attributes::default();
    attributes.add_vendor([(Vocabulary::look_up(&load(&[("d", text)]).unwrap()).unwrap().terminate_cause, 4)]);
    assert_eq!(attributes.wire(), hex("1a09 0000ab2f 1d0304"));
}

#[test]
fn a_counter_that_would_be_cut_is_refused() {
    let dictionary = load(&[("d", "ATTRIBUTE VasExperts-Acct-Input-Octets-64 23 integer VasExperts")]).unwrap();
    assert_eq!(
        Vocabulary::look_up(&dictionary).unwrap_err().to_string(),
        "the dictionaries make VasExperts-Acct-Input-Octets-64 unusable: it must be an integer of at least 64 bits"
    );
}

#[test]
fn faults_name_the_file_the_line_and_the_cause() {
    for (text, expected) in [
        ("\nATTRIBUTE A x string", "d:2: \"x\" is not a number"),
        ("ATTRIBUTE A 1 text", "d:1: \"text\" is not an attribute type, such as string, integer or octets"),
        ("ATTRIBUTE A 1 string shiny", "d:1: \"shiny\" is neither a flag nor a vendor"),
        ("BEGIN-VENDOR Nobody", "d:1: the vendor \"Nobody\" is unknown; put a VENDOR line before this one"),
        ("END-VENDOR VasExperts", "d:1: this END-VENDOR matches no open block"),
        ("$INCLUDE gone", "d:1: the included file \"gone\" does not exist"),
        ("$INCLUDE d", "d:1: $INCLUDE is nested more than 16 deep; does a file include itself?"),
    ] {
        assert_eq!(load(&[("d", text)]).unwrap_err(), expected);
    }
}
