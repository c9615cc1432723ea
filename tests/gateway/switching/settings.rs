//! `init` and `import`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::{assert_has, succeeded};
use crate::peers::{FreeRadius, Gateway, SECRET, flowtally, wait_until};

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples");

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn the_answers_to_init_make_a_gateway_that_bills_in_the_chosen_direction() {
    for (input, expected) in [("upload", (0, 700)), ("Download", (700, 0))] {
        let (billing, mut gateway) = (FreeRadius::start(), Gateway::prepare(""));
        fs::remove_file(gateway.path("flowtally.toml")).unwrap();
        let answers = format!(
            "192.0.2.1\n127.0.0.1\n 100.64.0.0/10, 10.0.0.0/8\r\n{}\n{SECRET}\n{input}\nstart\n",
            billing.accounting
        );
        let outcome = gateway.attempt_with(&["init", "--listen", &gateway.flows.to_string()], answers.as_bytes());
        assert_has(&outcome.stderr, "Which way does billing read Acct-Input-Octets?");
        assert!(!outcome.stderr.contains(SECRET) && !succeeded(outcome).contains(SECRET));
        assert_eq!(mode(&gateway.path("flowtally.toml")), 0o600);

        gateway.run();
        gateway.download("100.64.0.7", 700);
        wait_until("the row", || billing.rows().len() == 1);
        gateway.stop();
        assert_eq!(billing.rows().iter().map(|row| (row.input, row.output)).collect::<Vec<_>>(), [expected]);
    }
}

#[test]
fn init_guesses_no_direction_and_replaces_no_file_unasked() {
    let gateway = Gateway::prepare("");
    let (file, before) = (gateway.path("flowtally.toml"), fs::read(gateway.path("flowtally.toml")).unwrap());
    let init = "init --nas-ip 192.0.2.1 --source 192.0.2.9 --network 10.0.0.0/8 --server 192.0.2.2 --secret a\"b\\";
    assert_has(&gateway.refusal(&format!("{init} --input upload")), "--force replaces it");
    assert_has(&gateway.refusal(&format!("{init} --force")), "the option --input");
    assert_has(&gateway.refusal(&format!("{init} --force --input upload --source 192.0.2.9")), "nothing is written");
    assert_eq!(fs::read(&file).unwrap(), before);

    assert_has(&gateway.command(&format!("{init} --force --input upload")), "Input is the subscriber's upload");
    let written: toml::Table = fs::read_to_string(&file).unwrap().parse().unwrap();
    assert_eq!((written["billing"]["server"][0]["secret"].as_str(), mode(&file) & 0o007), (Some("a\"b\\"), 0));
}

#[test]
fn imported_settings_pass_the_check_and_what_is_left_is_named_beside_them() {
    let (folder, [pcrf, dpi]) =
        (tempfile::tempdir().unwrap(), ["fastpcrf", "fastdpi"].map(|name| format!("{SAMPLES}/{name}.conf")));
    let printed = flowtally(&["import", "fastpcrf", &pcrf, &dpi], b"");
    for part in ["default_reject_policing (", "fastpcrf.conf, line 3", "subscribers.networks", "netflow_bill_collector"]
    {
        assert_has(&printed.stderr, part);
    }
    let (settings, file) = (succeeded(printed), folder.path().join("new.toml"));
    let import = ["import", "fastpcrf", &pcrf, &dpi, "--output", file.to_str().unwrap()];
    assert_eq!(succeeded(flowtally(&import, b"")), "");
    assert_eq!((fs::read_to_string(&file).unwrap(), mode(&file)), (settings, 0o600));
    assert_has(&succeeded(flowtally(&["check", "-c", import[5]], b"")), "192.0.2.21:1646 and 192.0.2.22:34567");

    fs::write(&file, "mine").unwrap();
    assert_has(&flowtally(&import, b"").stderr, "exists already");
    assert_eq!(fs::read_to_string(&file).unwrap(), "mine");
    let refused = flowtally(&["import", "fastpcrf", import[5]], b"");
    assert_eq!((refused.code, refused.stdout.as_str()), (1, ""));
    assert_has(&refused.stderr, "new.toml, line 1: it is not `name=value`");
}
