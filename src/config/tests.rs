use std::path::Path;
use std::time::Duration;

use flow::testing::seeded;
use proptest::prelude::*;
use radius::Secret;

use super::*;

const SHIPPED: &str = include_str!("../../config/flowtally.toml");
const SERVER: &str = "[gateway]\nnas_ip = \"192.0.2.1\"\n[accounting]\nswap_dir = false\n[[billing.server]]\naddress = \"127.0.0.1:1813\"\n";

fn parse(text: &str) -> Result<Config, String> {
    Config::parse(Path::new("f.toml"), text).map_err(|error| error.to_string())
}

/// The shipped file with its `#key` lines in force: the defaults, or the examples too.
fn uncommented(examples: bool) -> String {
    let mut is_example = false;
    let mut text = String::new();
    for line in SHIPPED.lines() {
        let is_setting = line.starts_with('#') && !line.starts_with("# ") && line != "#";
        is_example |= line.to_lowercase().contains("example")
            || line.contains("default is control.sock")
            || line.contains("none by default");
        if line.is_empty() {
            is_example = false;
        }
        text += if is_setting && (examples || !is_example) && !line.starts_with("#list =") { &line[1..] } else { line };
        text += "\n";
    }
    text
}

#[test]
fn the_shipped_file_is_valid_and_the_defaults_that_it_shows_are_the_real_ones() {
    let shipped = parse(SHIPPED).unwrap();
    let spelled_out = parse(&uncommented(false)).unwrap();
    assert!(matches!(&shipped.warnings[..], [only] if only.starts_with("nothing starts a session")));
    assert_eq!(
        (&shipped.engine, &shipped.fixed, shipped.shutdown_wait),
        (&spelled_out.engine, &spelled_out.fixed, spelled_out.shutdown_wait)
    );
    assert_eq!(shipped.reports, spelled_out.reports);
}

#[test]
#[cfg_attr(
    not(all(feature = "postgres", feature = "mysql", feature = "snmp")),
    ignore = "needs the Cargo features that the file shows"
)]
fn the_examples_in_the_shipped_file_are_valid() {
    let folder = tempfile::tempdir().unwrap();
    let own = rcgen::generate_simple_self_signed(["gateway".into()]).unwrap();
    let files = [
        ("ca.pem", own.cert.pem()),
        ("applications.toml", include_str!("../../dictionaries/applications.toml").into()),
        ("gateway.pem", own.cert.pem()),
        ("gateway.key", own.signing_key.serialize_pem()),
    ];
    for (name, text) in &files {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let with_examples = Config::parse(&folder.path().join("f.toml"), &uncommented(true)).unwrap();
    assert_eq!(with_examples.engine.rating_groups.rules.len(), 1);
}

#[test]
fn the_shipped_file_and_the_manual_name_every_setting() {
    let tables = [
        "[gateway]",
        "[log]",
        "[store]",
        "[flows]",
        "[[source]]",
        "[[source]]\n[source.filter]",
        "[[source]]\n[source.fields]",
        "[subscribers]",
        "[accounting]",
        "[billing]",
        "[[billing.server]]",
        "[[billing.server]]\n[billing.server.tls]",
        "[auth]",
        "[nas]",
        "[coa]",
        "[[coa.client]]",
        "[rating_groups]",
        "[[rating_groups.rule]]",
        "[billing_period]",
        "[[quota]]",
        "[webhook]",
        "[limits]",
        "[reports]",
        "[reports.top]",
        "[[output]]",
        "[[route]]",
        "[[bucket]]",
        "[[dhcp]]",
        "[rdr]",
        "[traffic]",
        "[[customer]]",
        "[[interface]]",
        "[http]",
        "[snmp]",
    ];
    let pages =
        std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")).unwrap().map(|page| page.unwrap().path());
    let manual: String = pages
        .filter(|page| page.extension().is_some_and(|own| own == "md"))
        .map(|page| std::fs::read_to_string(page).unwrap())
        .collect();
    for table in tables {
        let error = parse(&format!("{table}\nxyzzy = 1")).unwrap_err();
        for key in error.split_once("the keys here are ").unwrap().1.split(", ").filter(|key| !key.ends_with("_file")) {
            assert!(SHIPPED.contains(key), "config/flowtally.toml lacks {key}");
            assert!(manual.contains(key), "no page in docs has {key}");
        }
    }
}

#[test]
fn a_wrong_setting_is_reported_with_file_line_column_and_a_hint() {
    for (text, expected) in [
        (
            "[accounting]\n  intrim_interval = 5",
            "f.toml:2:3: there is no setting accounting.intrim_interval; did you mean interim_interval?",
        ),
        ("[acounting]", "f.toml:1:2: there is no setting acounting; did you mean accounting?"),
        (
            "[store]\ncommit_interval = \"5 ticks\"",
            "f.toml:2:19: store.commit_interval: \"5 ticks\" is not a duration; write \"200ms\"",
        ),
        ("[store]\ncommit_interval = 0", "f.toml:2:19: store.commit_interval: it must be at least 1ms"),
        ("[store]\ncommit_interval = -1", "f.toml:2:19: store.commit_interval: \"-1\" is not a duration"),
        (
            "[subscribers]\non_first_flow = \"strat\"",
            "f.toml:2:17: subscribers.on_first_flow cannot be \"strat\"; did you mean start?",
        ),
        (
            "[subscribers]\nnetworks = [\"10.0.0.1/8\"]",
            "f.toml:2:13: subscribers.networks[0]: \"10.0.0.1/8\" has bits set past its length",
        ),
        (
            "[subscribers]\nnetworks = \"10.0.0.0/8\"",
            "f.toml:2:12: subscribers.networks: invalid type: string \"10.0.0.0/8\", expected a list in [brackets]",
        ),
        (
            "[subscribers]\non_first_flow = \"authorize\"",
            "f.toml:2:17: subscribers.on_first_flow: \"authorize\" needs a [[billing.server]] with",
        ),
        (
            "[source]\nname = \"a\"",
            "f.toml:1:1: source can be given several times, so its header has double brackets: [[source]]",
        ),
        ("\n[[source]]\nname = \"a\"", "f.toml:2:1: source[0].address: it is missing; add it"),
        (
            "[[source]]\nname='a'\naddress='::1'\n[[source]]\nname='b'\naddress='::1'",
            "f.toml:6:9: source[1].address: it is the same as source[0].address on line 3",
        ),
        (
            "[[billing.server]]\naddress = \"10.0.0.1:1\"\nsecret = \"s\"",
            "f.toml:1:1: gateway.nas_ip: it is required with a billing server",
        ),
        (
            "gateway.nas_ip = '192.0.2.1'\n[[billing.server]]\naddress = \"10.0.0.1:1\"\nsecret = \"s\"",
            "f.toml:1:1: accounting.swap_dir: it is required with a billing server",
        ),
        (
            "[[billing.server]]\naddress = \"10.0.0.1\"",
            "f.toml:2:11: billing.server[0].address: \"10.0.0.1\" has no port",
        ),
        (
            "[rating_groups]\ncount = 65536",
            "f.toml:2:9: rating_groups.count: \"65536\" is not a whole number from 0 to 65535",
        ),
        (
            "[rating_groups]\ncount = 4\n[[rating_groups.rule]]\ngroup = 4",
            "f.toml:4:9: rating_groups.rule[0].group: groups are 0 to count - 1",
        ),
        (
            "[[rating_groups.rule]]\ngroup = 0\ndscp = [64]",
            "f.toml:3:8: rating_groups.rule[0].dscp: the highest value is 63",
        ),
        (
            "[nas]\npass_on = [\"Conect-Info\"]",
            "f.toml:2:12: nas.pass_on[0]: no dictionary has a top-level attribute \"Conect-Info\"; did you mean Connect-Info?",
        ),
        (
            "[nas]\npass_on = [\"Acct-Input-Octets\"]",
            "f.toml:2:12: nas.pass_on[0]: Acct-Input-Octets cannot be passed on",
        ),
        ("[gateway]\nnas_id = “x”", "typographic quotes"),
        ("[gateway]\nnas_id = x", "go in \"quotes\""),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.starts_with("f.toml:") && error.contains(expected), "{error}");
    }
    assert!(
        parse(&format!("gateway.nas_id = '{}'", "x".repeat(254)))
            .unwrap_err()
            .ends_with("it has 254 bytes, and a RADIUS attribute holds 1 to 253")
    );
}

#[test]
fn a_key_is_suggested_only_for_a_likely_misspelling() {
    for (text, expected) in [
        ("[quilt]", "f.toml:1:2: there is no setting quilt; the keys here are gateway, log,"),
        ("[log]\nfile = 1", "f.toml:2:1: there is no setting log.file; the keys here are level, format"),
        (
            "[log]\nlevle = 1",
            "f.toml:2:1: there is no setting log.levle; did you mean level? the keys here are level, format",
        ),
        ("[log]\nformat = 'xml'", "f.toml:2:10: log.format cannot be \"xml\"; it is one of text, json"),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn a_wrong_setting_for_reports_is_refused_with_a_hint() {
    let output = |keys: &str| format!("output = [{{ name = 'o', {keys} }}]");
    let bucket = |keys: &str| format!("bucket = [{{ name = 'b', {keys} }}]");
    let wide: Vec<String> = (1..=17).map(|number| format!("fields.f{number} = '{number} hex'")).collect();
    for (text, expected) in [
        ("reports.time_zone = 'Mars/Base'".into(), "reports.time_zone: this system knows no time zone"),
        ("reports.usage_period = '7h'".into(), "whole seconds that divide a day"),
        ("reports.top.peak_hours = '18-23'".into(), "two different times such as"),
        ("reports.table_retention.session = '1d'".into(), "did you mean sessions?"),
        ("route = [{ records = ['usage'], to = ['o'] }]".into(), "route[0].to: there is no output \"o\""),
        ("output = [{ name = '../x', directory = 'd' }]".into(), "output[0].name: \"../x\" is not a name"),
        (output("gzip = true"), "needs a directory for CSV files, or a url"),
        (output("directory = 'd', columns.usage = ['usr']"), "output[0].columns.usage[0]: there is no field \"usr\""),
        (output("url = 'mysql://h/d', gzip = true"), "output[0].gzip: it is for CSV files"),
        (output("url = 'mysql://h/d', table_prefix = 'a`;'"), "output[0].table_prefix: it has up to 24"),
        (output("url = 'oracle://u:31415926@h/d'"), "load the CSV files"),
        (output("url = 'mysql://u:1/31415926@h/d'"), "write / ? # and @ as"),
        (bucket("from = 'flows', keys = ['user']"), "a bucket of flows needs a field"),
        (bucket(&format!("from = 'flows', keys = ['user'], {}", wide.join(", "))), "can read 16 different fields"),
        (bucket("from = 'usage', keys = ['source']"), "two columns named source"),
        (bucket("from = 'usage', keys = ['user'], sums = ['package']"), "only numbers can be summed"),
        (bucket("from = 'usage', keys = ['user'], classes.user = { a = [1], b = [1] }"), "\"1\" is listed twice"),
        (bucket("from = 'usage', keys = ['user'], max_volume.x = 1"), "no sum has this name"),
        ("source = [{ name = 's', address = '::1', rdr_usage = 'subscriber_usage' }]".into(), "state the unit"),
    ] {
        let error = parse(&text).unwrap_err();
        assert!(error.starts_with("f.toml:1:") && error.contains(expected) && !error.contains("31415926"), "{error}");
    }
}

#[test]
#[cfg_attr(not(feature = "mysql"), ignore = "needs the Cargo feature mysql")]
fn a_reload_keeps_the_reports_in_the_running_state_directory_and_shows_no_url() {
    let settings = |directory: &str, password: &str| {
        parse(&format!(
            "gateway.state_dir = '/{directory}'\noutput = [{{ name = 'o', url = 'mysql://u:{password}@h/d' }}]"
        ))
        .unwrap()
    };
    let running = settings("old", "first");
    let mut new = settings("new", "second");
    assert_eq!(new.prepare_reload(&running).changed, ["the url of the output o"]);
    assert_eq!(
        (&new.reports.location, &new.reports.outputs[0]),
        (&running.reports.location, &running.reports.outputs[0])
    );
}

#[test]
fn no_error_repeats_a_secret() {
    for line in [
        "secret = 31415926",
        "secret = \"31415926",
        "secret = s31415926",
        "secret = [\"31415926\"]",
        "secert = \"31415926\"",
    ] {
        let error = parse(&format!("{SERVER}{line}")).unwrap_err();
        assert!(error.starts_with("f.toml:7:") && !error.contains("31415926"), "{error}");
    }
}

#[test]
fn durations_are_read_as_people_write_them() {
    for (text, millis) in [
        ("200ms", 200),
        ("90s", 90_000),
        ("30m", 1_800_000),
        ("5d", 432_000_000),
        ("1h 30m", 5_400_000),
        ("1.5", 1500),
        ("0", 0),
        ("2 min", 120_000),
        ("12h", 43_200_000),
        ("2w", 1_209_600_000),
        ("1.5h", 5_400_000),
    ] {
        assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)));
        assert_eq!(parse_duration(&show_duration(Duration::from_millis(millis))), Ok(Duration::from_millis(millis)));
    }
    assert!(
        ["", "s", "1h30", "1M", "99999d", "1e9", "0.1ms", "5m ago", "1 month"]
            .iter()
            .all(|text| parse_duration(text).is_err())
    );
}

#[test]
fn files_are_found_from_the_settings_folder_and_read_as_windows_saves_them() {
    let folder = tempfile::tempdir().unwrap();
    let utf16 = |text: &str| -> Vec<u8> {
        format!("\u{feff}{text}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    let settings = format!(
        "{SERVER}secret_file = 'secret'\n[billing]\ndictionaries = ['own']\n[subscribers]\nnetworks = ['10.0.0.0/8']\nlist = 'list.csv'\nlist_encoding = 'windows-1251'"
    );
    let dictionary = b"# \xa9 2026\r\nATTRIBUTE VasExperts-Acct-Terminate-Cause 29 integer VasExperts\r\n".to_vec();
    for (name, bytes) in [
        ("f.toml", utf16(&settings)),
        ("secret", utf16("s3cret\n")),
        ("own", dictionary),
        ("list.csv", b"Login;IP\r\n\xe6;10.0.0.1\r\n".to_vec()),
    ] {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    let config = Config::load(&folder.path().join("f.toml")).unwrap();
    assert_eq!(config.engine.outbox.servers[0].secret, Secret::new("s3cret"));
    assert_eq!((config.engine.outbox.vocabulary.terminate_cause.id().number, config.list.unwrap().rows), (29, 1));
}

#[test]
fn a_reload_names_what_changed_and_keeps_what_needs_a_restart() {
    let running = parse(&format!("{SERVER}secret = 'first'")).unwrap();
    let server = SERVER.replace("swap_dir", "idle_timeout = '1m'\nswap_dir");
    let text = format!("{server}secret = 'second'\n[flows]\nlisten = ['127.0.0.1:9']");
    let mut new = parse(&text).unwrap();
    let changes = new.prepare_reload(&running);
    assert_eq!(
        changes.changed,
        ["accounting.idle_timeout: (not set) -> '1m'", "the secret of the billing server 127.0.0.1:1813"]
    );
    assert_eq!(changes.needs_restart, ["flows.listen: (not set) -> ['127.0.0.1:9']"]);
    assert_eq!(new.fixed, running.fixed);
    assert_eq!(
        parse(&text).unwrap().prepare_reload(&new),
        Changes { changed: Vec::new(), ..changes },
        "it is named until the restart"
    );
}

#[test]
fn a_daemon_is_found_by_a_file_whose_other_parts_are_broken() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "[gateway]\nstate_dir = '/srv/state'\n[accounting]\nidle_timeout = = 5\n[[[").unwrap();
    assert_eq!(StatePaths::find(file.path()).unwrap().control_socket, Path::new("/srv/state/control.sock"));
}

#[test]
fn deep_nesting_is_refused_and_does_not_exhaust_the_stack() {
    for text in [
        format!("a = {}", "[".repeat(100_000)),
        format!("a = {}", "{a=".repeat(100_000)),
        format!("{} = 1", "a.".repeat(100_000) + "a"),
    ] {
        assert!(parse(&text).unwrap_err().starts_with("f.toml:1:"));
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_damaged_file_is_valid_or_refused_with_a_place(edits in prop::collection::vec((any::<prop::sample::Index>(), "\\PC{0,3}"), 1..4)) {
        let mut text: Vec<String> = uncommented(true).lines().filter(|line| !line.starts_with('#')).flat_map(|line| line.chars().chain(['\n'])).map(String::from).collect();
for (place, new) in edits {
*place.get_mut(&mut text) = new;
}
        prop_assert!(parse(&text.concat()).err().is_none_or(|error| error.starts_with("f.toml:")));
    }
}

const NAS: &str = "[[source]]\nname = 'nas'\naddress = '::1'\nsecret = 's'\ncoa_address = '[::1]:3799'\n";
const QUOTA: &str = "[[quota]]\nname = 'cap'\nvolume = '1GB'\n";

#[test]
fn a_tariff_that_cannot_work_is_refused_with_its_line() {
    for (text, expected) in [
        (format!("{QUOTA}exceeded.disconnect = true"), "f.toml:4:1: quota[0].exceeded: no source can carry it out"),
        (
            format!("{NAS}{QUOTA}exceeded = {{ coa = {{ Filtr-Id = 'slow' }} }}"),
            "f.toml:9:33: quota[0].exceeded.coa.Filtr-Id: no dictionary has a top-level attribute \"Filtr-Id\"; did you mean Filter-Id?",
        ),
        (
            format!("{NAS}{QUOTA}exceeded.coa.Session-Timeout = 'soon'"),
            "f.toml:9:32: quota[0].exceeded.coa.Session-Timeout: Session-Timeout takes a whole",
        ),
        (
            format!("{NAS}{QUOTA}exceeded.coa.User-Name = 'x'"),
            "f.toml:9:26: quota[0].exceeded.coa.User-Name: the gateway writes",
        ),
        (format!("{NAS}{QUOTA}exceeded = {{}}"), "f.toml:9:12: quota[0].exceeded: write either"),
        (format!("{NAS}{QUOTA}restored.disconnect = true"), "f.toml:9:1: quota[0].restored: it undoes"),
        (format!("{QUOTA}{QUOTA}"), "f.toml:5:8: quota[1].name: it is the same as quota[0].name on line 2"),
        (NAS.replace("secret = 's'\n", ""), "f.toml:4:15: source[0].coa_address: requests to it need a secret"),
        (format!("{NAS}coa_identify = ['Class']"), "f.toml:6:17: source[0].coa_identify[0]: choose among"),
        ("billing_period.length = '5s'".into(), "f.toml:1:25: billing_period.length: it must be at least 10s"),
        (
            "billing_period = { length = 'week', start_day = 3 }".into(),
            "f.toml:1:49: billing_period.start_day: it is a day of the month",
        ),
        (
            "[[rating_groups.rule]]\ngroup = 1\ndays = ['so']".into(),
            "f.toml:3:9: rating_groups.rule[0].days[0]: \"so\" is not one of mon",
        ),
        (
            "webhook = { url = 'ftp://hidden', secret = 's' }".into(),
            "f.toml:1:19: webhook.url: it must be a URL that begins",
        ),
        ("webhook.url = 'http://127.0.0.1'".into(), "f.toml:1:1: webhook.secret: it is missing"),
    ] {
        let error = parse(&text).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn rows_without_an_address_give_packages_and_billing_days_and_a_package_that_nobody_has_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let with_list = |list: &str| {
        std::fs::write(folder.path().join("s.csv"), list).unwrap();
        let text = format!(
            "subscribers = {{ networks = ['10.0.0.0/8'], list = 's.csv' }}\n{QUOTA}packages = ['basic', 'gold']"
        );
        Config::parse(&folder.path().join("f.toml"), &text).map_err(|error| error.to_string())
    };
    for list in ["user;package;billing day\nann;basic;15,00\n", "user,address,package\nann,,basic\n"] {
        let config = with_list(list).unwrap();
        let unknown: Vec<&String> = config.warnings.iter().filter(|warning| warning.contains("package")).collect();
        assert_eq!(unknown, ["the quota cap is for the package gold, which no subscriber in the list has"]);
        let packed = config.list.unwrap().packed;
        assert_eq!((packed.len(), packed.has_billing_days()), (0, list.contains("15")));
    }
    for (list, expected) in [
        ("user,ipadres,package\nann,10.0.0.1,basic\n", "names a user and an address column"),
        ("user,address,billing_day\nann,10.0.0.1,32\n", "line 2: billing_day is \"32\"; write a day from 1 to 31"),
        (
            "user,address,billing_day\nann,10.0.0.1,3\nann,10.0.0.2,4\n",
            "line 3: an earlier row gives ann another billing_day",
        ),
    ] {
        let error = with_list(list).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
