//! `init`: a short settings file that works, from options and from answers to what they leave open.

use std::io::{self, IsTerminal};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use ipnet::IpNet;
use types::{parse_prefix, show_prefix};

use super::draft::{self, Draft, SecretSetting, absolute};
use super::input::Input;
use super::prompt::{ask, ask_hidden, not_empty};
use super::router::Router;
use super::ways::Ways;
use crate::cli::Error;
use crate::cli::output::{Output, note, say};
use crate::config::{Config, DEFAULT_PATH};

const ACCOUNTING_PORT: u16 = 1813;
/// For the routers' accounting, where billing has the usual port.
const OTHER_ACCOUNTING_PORT: u16 = 1823;
const ABOUT_INPUT: &str = "\
Which way does billing read Acct-Input-Octets? The wrong answer swaps upload and download on every bill.
  upload    what the subscriber sends, as in RFC 2866 and with any NAS
  download  what the subscriber receives, as with fastPCRF unless it has acct_swap_dir=1";

#[derive(Debug, Args)]
pub struct Options {
    /// This gateway's NAS-IP-Address, which no other NAS may use
    #[arg(long, value_name = "ADDRESS", value_parser = nas_ip)]
    nas_ip: Option<Ipv4Addr>,
    /// A router or DPI that exports flows; may be repeated
    #[arg(long, value_name = "ADDRESS", value_parser = parse_prefix, value_delimiter = ',')]
    source: Vec<IpNet>,
    /// A network of subscribers; may be repeated
    #[arg(long, value_name = "PREFIX", value_parser = parse_prefix, value_delimiter = ',')]
    network: Vec<IpNet>,
    /// Billing's accounting address; authorization is at the port before it
    #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = server)]
    server: Option<SocketAddr>,
    /// The secret shared with billing; other users can see a command line
    #[arg(long, env = "FLOWTALLY_SECRET", hide_env_values = true, value_parser = not_empty)]
    secret: Option<String>,
    /// A file that holds the secret, for the settings to name
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// What billing takes Acct-Input-Octets for; there is no default
    #[arg(long, value_name = "DIRECTION")]
    input: Option<Input>,
    /// Where flows are received
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "0.0.0.0:2055")]
    listen: SocketAddr,
    /// [default: /var/lib/flowtally for /etc/flowtally/flowtally.toml, and otherwise `state` beside the file]
    #[arg(long, value_name = "DIRECTORY")]
    state_dir: Option<PathBuf>,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    /// The kind of router to print the lines for
    #[arg(long, value_name = "KIND", default_value = "mikrotik")]
    router: Router,
    #[command(flatten)]
    ways: Ways,
}

pub fn run(options: Options, path: &Path, out: &mut Output) -> Result<(), Error> {
    let exists = path.symlink_metadata().is_ok();
    let agrees = || ask(&format!("Replace {}? [y/N]", path.display()), "--force", yes_or_no);
    let replace = options.force || exists && io::stdin().is_terminal() && agrees()?;
    if exists && !replace {
        return Err(draft::refuse_existing(path));
    }
    let router = options.router;
    let draft = interview(options, path)?;
    let config = Config::parse(path, draft.text())
        .map_err(|fault| Error::failed(format!("nothing is written, because it would not be valid: {fault}")))?;
    draft::save(path, draft.text(), replace)?;
    let lines = router_lines(router, &config);
    if out.is_json() {
        let Config { warnings, .. } = &config;
        return out.json(
            &serde_json::json!({"path": path, "summary": config.summary(), "warnings": warnings, "router": lines}),
        );
    }
    say!(out, "Wrote {}.\n\n{}\n", path.display(), config.summary().join("\n"));
    let others = "docs/devices.md has others";
    say!(out, "Paste this into the router (--router {}, untried on hardware; {others}):\n\n{lines}\n", name(&router));
    let file = if is_default(path) { String::new() } else { format!(" -c {}", path.display()) };
    say!(out, "Next: `flowtally{file} doctor` tests the set-up, and `flowtally{file} run` or the service starts it.");
    Ok(())
}

/// A router reaches a listener on every address at the gateway's own.
fn router_lines(router: Router, config: &Config) -> String {
    let reached = |listener: &SocketAddr| match listener.ip().is_unspecified() {
        true => SocketAddr::from((config.engine.nas_ip, listener.port())),
        false => *listener,
    };
    let flows = config.fixed.flows.first().map(reached);
    flows.map(|flows| router.lines(flows, config.fixed.nas.as_ref().map(reached))).unwrap_or_default()
}

fn interview(options: Options, path: &Path) -> Result<Draft, Error> {
    let Options { source, network, secret_file, mut ways, .. } = options;
    let has_secret = options.secret.is_some() || secret_file.is_some();
    let is_complete = [options.nas_ip.is_some(), options.server.is_some(), options.input.is_some(), has_secret]
        .into_iter()
        .chain([!source.is_empty(), !network.is_empty()])
        .all(|given| given);
    let or_ask = |given: Vec<IpNet>, question: &str, option: &str| {
        if given.is_empty() { ask(question, option, prefixes) } else { Ok(given) }
    };
    let question = "This gateway's IPv4 address, which no other NAS uses towards billing:";
    let nas_ip = options.nas_ip.map_or_else(|| ask(question, "--nas-ip", nas_ip), Ok)?;
    let sources = or_ask(source, "The addresses of the routers or DPI that export flows:", "--source")?;
    let networks = or_ask(network, "The subscribers' networks, such as 100.64.0.0/10:", "--network")?;
    let question = "Billing's RADIUS address, with the accounting port if that is not 1813:";
    let server = options.server.map_or_else(|| ask(question, "--server", server), Ok)?;
    let secret = match SecretSetting::of(options.secret, secret_file.as_deref())? {
        Some(secret) => secret,
        None => SecretSetting::Given(ask_hidden("Its shared secret (not shown):", "--secret-file", not_empty)?),
    };
    let input = options.input.map_or_else(|| choose(ABOUT_INPUT, "Input is:", "--input"), Ok)?;
    ways.complete(!is_complete)?;
    let nas_secret = ways.nas_secret()?;
    let state_dir = options.state_dir.as_deref().map(absolute).transpose()?;

    let mut draft = Draft::default();
    draft.comment("`flowtally check` says what these settings do; docs/settings.md in the manual has every key.");
    draft.table("[gateway]").set("nas_ip", nas_ip.to_string());
    draft.set_some("state_dir", state_dir.or((!is_default(path)).then(|| "state".into())));
    draft.table("[flows]").set("listen", vec![options.listen.to_string()]);
    for (number, source) in (1..).zip(sources) {
        draft.table("[[source]]").set("name", format!("router{number}")).set("address", show_prefix(source));
        if let Some(secret) = &nas_secret {
            draft.set_secret("secret", secret);
        }
    }
    if nas_secret.is_some() {
        let is_billing_here = server.ip().is_loopback() || server.ip() == nas_ip;
        let port = if is_billing_here { OTHER_ACCOUNTING_PORT } else { ACCOUNTING_PORT };
        draft.table("[nas]").set("listen", ways.nas_listen.unwrap_or((options.listen.ip(), port).into()).to_string());
    }
    draft.table("[subscribers]").set("networks", networks.iter().map(IpNet::to_string).collect::<Vec<String>>());
    ways.write(&mut draft)?;
    draft.table("[accounting]").comment(&format!("Billing takes Input for the subscriber's {}.", name(&input)));
    draft.set("swap_dir", input == Input::Upload);
    let auth_address = SocketAddr::new(server.ip(), server.port().saturating_sub(1)).to_string();
    draft.table("[[billing.server]]").set("address", server.to_string());
    draft.set_some("auth_address", ways.authorizes().then_some(auth_address));
    draft.set_secret("secret", &secret);
    Ok(draft)
}

fn choose<T: ValueEnum>(about: &str, question: &str, option: &str) -> Result<T, Error> {
    note(about);
    let names: Vec<String> = T::value_variants().iter().map(name).collect();
    ask(question, option, |text| T::from_str(text, true).map_err(|_| format!("answer {}", names.join(" or "))))
}

fn name(choice: &impl ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

fn is_default(path: &Path) -> bool {
    path == Path::new(DEFAULT_PATH)
}

fn nas_ip(text: &str) -> Result<Ipv4Addr, String> {
    let address = text.parse().ok().filter(|address: &Ipv4Addr| !address.is_unspecified());
    address.ok_or_else(|| format!("{text:?} is not an IPv4 address, such as 192.0.2.1"))
}

fn prefixes(text: &str) -> Result<Vec<IpNet>, String> {
    let words = text.split([',', ';', ' ', '\t']).filter(|word| !word.is_empty());
    let all: Vec<IpNet> = words.map(parse_prefix).collect::<Result<_, _>>()?;
    if all.is_empty() { Err("name at least one address or prefix".into()) } else { Ok(all) }
}

fn server(text: &str) -> Result<SocketAddr, String> {
    let address = text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, ACCOUNTING_PORT)));
    address.map_err(|_| format!("{text:?} is not an address, such as 192.0.2.2:1813; host names are not looked up"))
}

fn yes_or_no(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "y" | "yes" => Ok(true),
        "" | "n" | "no" => Ok(false),
        _ => Err("answer yes or no".into()),
    }
}
