use std::path::Path;

use flow::testing::seeded;
use proptest::prelude::*;

use super::*;

const FASTPCRF: &str = include_str!("../../../../tests/samples/fastpcrf.conf");
const FASTDPI: &str = include_str!("../../../../tests/samples/fastdpi.conf");

fn import(files: &[&[u8]]) -> Result<Import, String> {
    let mut parameters = Parameters::default();
    for (name, bytes) in ["a", "b"].iter().zip(files) {
        parameters.add_file(name, &text::decode(bytes, None).map_err(|error| error.to_string())?);
    }
    translate(parameters, &["100.64.0.0/10".parse().unwrap()])
}

fn settings(text: &str) -> toml::Table {
    import(&[text.as_bytes()]).unwrap().settings.parse().unwrap()
}

#[test]
fn the_dpi_is_to_keep_its_exports_and_add_that_for_billing() {
    let advice = |text: &str| import(&[text.as_bytes()]).unwrap().on_the_dpi.join("\n");
    assert!(advice("netflow=9").contains("netflow=13,") && advice("netflow=12").contains("netflow=12,"));
    assert!(advice("netflow=4").contains("netflow_bill_method=1"));
    assert!(!advice("netflow_bill_method=1").contains("netflow_bill_method"));
}

#[test]
fn each_parameter_becomes_its_setting() {
    let imported = import(&[FASTDPI.as_bytes(), FASTPCRF.as_bytes()]).unwrap();
    let expected = toml::toml! {
        gateway = { nas_ip = "192.0.2.1", nas_id = "pcrf" }
        flows = { listen = ["0.0.0.0:2055"] }
        source = [
            { name = "dpi1", address = "192.0.2.11", profile = "fastdpi", nas_ip = "192.0.2.11", nas_id = "north" },
            { name = "dpi2", address = "192.0.2.12", profile = "fastdpi", nas_ip = "192.0.2.12", nas_id = "south" },
        ]
        subscribers = { networks = ["100.64.0.0/10"], on_first_flow = "authorize" }
        auth = { password = "dpi-user" }
        rating_groups = { count = 16, max_subs = 10000 }

        [accounting]
        swap_dir = true
        interim_interval = "600s"
        idle_timeout = "3600s"
        auth_sync = true
        auth_sync_delay = "2s"
        source_session_stop = false
        late_flow_wait = "150s"

        [billing]
        revive_period = "60s"
        server = [
            { address = "192.0.2.21:1646", auth_address = "192.0.2.21:1812", secret = "first", window = 512 },
            { address = "192.0.2.22:34567", auth_address = "192.0.2.22:1645", secret = "third", auth_secret = "second", window = 512 },
        ]
    };
    assert_eq!(imported.settings.parse::<toml::Table>().unwrap(), expected);
    assert_eq!(Config::parse(Path::new("s.toml"), &imported.settings).unwrap().warnings, [""; 0]);
    let left_out: Vec<&str> = imported.left_out.iter().map(|one| one.parameter.as_str()).collect();
    let expected = "%dev of radius_server, max_resend of radius_server, enable_acct, enable_auth, daemon, \
                    default_reject_policing";
    assert_eq!(left_out.join(", "), expected);
    assert_eq!(imported.left_out[4].place, "b, line 2");
}

#[test]
fn a_file_gives_the_same_settings_however_it_is_saved() {
    let expected = import(&[FASTPCRF.as_bytes()]).unwrap().settings;
    let padded = |line: &str| format!("\t{}  # as agreed\r\n", line.replacen('=', " = ", 1));
    let forms: [Vec<u8>; 4] = [
        FASTPCRF.lines().map(padded).collect::<String>().into(),
        format!("\u{feff}{FASTPCRF}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("# Основной сервер\n{FASTPCRF}").into(),
        FASTPCRF.replace("=pcrf", "=\"pcrf\"").replace("acct_swap_dir=1", "ACCT_SWAP_DIR=on").into(),
    ];
    for form in &forms {
        assert_eq!(import(&[form]).unwrap().settings, expected);
    }
}

#[test]
fn addresses_may_lack_a_port_or_be_ipv6() {
    for (written, expected) in [
        ("192.0.2.2", "192.0.2.2:1812"),
        ("192.0.2.2%eth0.10", "192.0.2.2:1812"),
        ("[2001:db8::2]%eth0:1645", "[2001:db8::2]:1645"),
        ("2001:db8::2%eth0:1645", "[2001:db8::2]:1645"),
        ("2001:db8::2", "[2001:db8::2]:1812"),
    ] {
        let settings = settings(&format!("radius_server=s@{written}"));
        assert_eq!(settings["billing"]["server"][0]["auth_address"].as_str(), Some(expected));
    }
}

#[test]
fn the_last_of_two_values_wins_and_the_first_is_named() {
    let imported =
        import(&[b"acct_swap_dir=1\nrating_group_count=4", b"acct_swap_dir=0\nrating_group_count=4"]).unwrap();
    assert!(imported.settings.contains("swap_dir = false"));
    let first = ("acct_swap_dir", "a, line 1", "a later line sets it again");
    assert_eq!(
        imported.left_out.iter().map(|one| (&*one.parameter, &*one.place, one.why)).collect::<Vec<_>>(),
        [first]
    );
}

#[test]
fn every_unreadable_line_is_named_and_no_value_is_repeated() {
    let file = b"hush\nacct_swap_dir=hush\n\nradius_server=hush@radius.example:1812\nrating_group_count=hush";
    let error = import(&[file]).unwrap_err();
    let mut places: Vec<&str> = error.lines().filter_map(|line| line.split(':').next()).collect();
    places.sort_unstable();
    assert_eq!(places, ["a, line 1", "a, line 2", "a, line 4", "a, line 5"]);
    assert!(!error.contains("hush"), "{error}");
    assert!(import(&[b"# nothing\n"]).unwrap_err().starts_with("the files set no parameter"));
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_secret_arrives_unchanged(secret in r#"[a-z\\@;=:%ж][a-z\\@;=:%ж#"']{0,12}"#) {
        let settings = settings(&format!("radius_server={secret}@192.0.2.2%eth0:1812;acct_port=9"));
        prop_assert_eq!(settings["billing"]["server"][0]["secret"].as_str(), Some(&*secret));
    }
}
