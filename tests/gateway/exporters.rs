//! Real exporters read a generated capture, and billing gets its totals to the octet.

use std::io::Write;
use std::net::TcpStream;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::peers::{
    FreeRadius, Gateway, Process, Totals, peer, subscriber_packets, wait_until, write_pcap, write_subscriber_pcap,
};

pub fn subscribers(ipv6: bool) -> Vec<String> {
    (1..=8)
        .map(|host| format!("100.64.3.{host}"))
        .chain((1..=2).filter(|_| ipv6).map(|net| format!("2001:db8:{net}::1")))
        .collect()
}

pub fn softflowd(gateway: &Gateway, capture: &Path, version: &str) {
    let mut command = peer("softflowd");
    command.current_dir(gateway.path("")).arg("-r").arg(capture).args([
        "-n",
        &gateway.flows.to_string(),
        "-v",
        version,
        "-d",
        "-p",
        "sf.pid",
        "-c",
        "none",
    ]);
    command.args(if version == "10" { &["-A", "milli", "-a"][..] } else { &["-a"] }).args(if version == "5" {
        &[][..]
    } else {
        &["-6"]
    });
    assert!(Process::spawn(&mut command, &gateway.path("exporter.log")).wait().success());
}

pub fn octets(totals: &Totals) -> u64 {
    totals.values().map(|(upload, download)| upload + download).sum()
}

fn assert_exact(ipv6: bool, export: impl Fn(&Gateway, &Path)) {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    for address in subscribers(ipv6) {
        gateway.command(&format!("session start --ip {address} --user {address}"));
    }
    let expected = write_subscriber_pcap(&gateway.path("traffic.pcap"), &subscribers(ipv6), 7);
    export(&gateway, &gateway.path("traffic.pcap"));
    gateway.wait_for("books/seen", octets(&expected));
    assert_eq!([gateway.figure("flows/malformed"), gateway.figure("flows/sequence_gaps")], [0, 0]);
    gateway.stop();
    assert_eq!((billing.rows().len(), billing.totals()), (expected.len(), expected));
}

#[test]
fn softflowd_netflow_v5() {
    assert_exact(false, |gateway, capture| softflowd(gateway, capture, "5"));
}

#[test]
fn softflowd_netflow_v9() {
    assert_exact(true, |gateway, capture| softflowd(gateway, capture, "9"));
}

#[test]
fn softflowd_ipfix() {
    assert_exact(true, |gateway, capture| softflowd(gateway, capture, "10"));
}

fn pmacctd(gateway: &Gateway, capture: &Path, plugin: &str) {
    let settings = format!(
        "daemonize: false\npcap_savefile: {}\npcap_savefile_delay: 1\nplugin_buffer_size: 1024\nplugin_pipe_size: 10240000\n{plugin}",
        capture.display()
    );
    std::fs::write(gateway.path("pmacctd.conf"), settings.replace("COLLECTOR", &gateway.flows.to_string())).unwrap();
    Process::spawn(peer("pmacctd").arg("-f").arg(gateway.path("pmacctd.conf")), &gateway.path("exporter.log")).wait();
}

#[test]
#[ignore = "needs pmacct: scripts/test --full"]
fn pmacct_nfprobe() {
    for version in [5, 9, 10] {
        let plugin = format!(
            "plugins: nfprobe\nnfprobe_receiver: COLLECTOR\nnfprobe_source_ip: 127.0.0.1\nnfprobe_version: {version}\n"
        );
        assert_exact(version != 5, |gateway, capture| pmacctd(gateway, capture, &plugin));
    }
}

#[test]
#[ignore = "needs pmacct: scripts/test --full"]
fn pmacct_sfprobe() {
    let plugin = "plugins: sfprobe\nsfprobe_receiver: COLLECTOR\nsfprobe_source_ip: 127.0.0.1\nsfprobe_agentip: 127.0.0.1\nsampling_rate: 1\n";
    assert_exact(true, |gateway, capture| pmacctd(gateway, capture, plugin));
}

/// softflowd exports the packets that `share` gives the first router, and pmacct those of the second.
fn assert_exact_from_two_sources(versions: [&str; 2], is_copied: bool, share: fn(usize, u16) -> [bool; 2]) {
    let billing = FreeRadius::start();
    let sources = "source = [{ name = 'first', address = '127.0.0.1' }, { name = 'second', address = '127.0.0.2' }]";
    let mut gateway = Gateway::start(&format!("{sources}\n{}", billing.settings()));
    let subscribers = subscribers(!versions.contains(&"5"));
    for address in &subscribers {
        gateway.command(&format!("session start --ip {address} --user {address}"));
    }
    let (packets, expected) = subscriber_packets(&subscribers, 7);
    let captures = [0, 1].map(|router| {
        let own =
            packets.iter().enumerate().filter(|(index, (from, to, _))| share(*index, from.port() ^ to.port())[router]);
        let capture = gateway.path(format!("{router}.pcap"));
        write_pcap(&capture, &own.map(|(_, packet)| packet.clone()).collect::<Vec<_>>());
        capture
    });
    softflowd(&gateway, &captures[0], versions[0]);
    let plugin = "plugins: nfprobe\nnfprobe_receiver: COLLECTOR\nnfprobe_source_ip: 127.0.0.2\nnfprobe_version:";
    pmacctd(&gateway, &captures[1], &format!("{plugin} {}\n", versions[1]));

    let copied = if is_copied { octets(&expected) } else { 0 };
    gateway.wait_for("books/seen", octets(&expected) + copied);
    assert_eq!(gateway.figure("books/unbilled/duplicate"), copied);
    gateway.stop();
    assert_eq!(billing.totals(), expected);
}

#[test]
#[ignore = "needs pmacct: scripts/test --full"]
fn softflowd_and_pmacct_on_one_path_give_each_total_once() {
    for versions in [["10", "10"], ["9", "10"], ["5", "9"], ["10", "5"]] {
        assert_exact_from_two_sources(versions, true, |_, _| [true; 2]);
    }
}

#[test]
#[ignore = "needs pmacct: scripts/test --full"]
fn softflowd_and_pmacct_with_half_the_connections_or_packets_each_give_each_total_whole() {
    assert_exact_from_two_sources(["10", "9"], false, |_, ports| [ports % 2 == 0, ports % 2 == 1]);
    assert_exact_from_two_sources(["9", "10"], false, |index, _| [index % 2 == 0, index % 2 == 1]);
    assert_exact_from_two_sources(["10", "10"], false, |index, _| [index < 300, index >= 300]);
}

#[test]
fn flows_that_wait_for_a_sampling_rate_are_shown_and_are_billed_at_a_shutdown() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    gateway.command("session start --ip 100.64.0.1 --user ann");
    gateway.exporter.send_record(&[(8, &[198, 51, 100, 9]), (12, &[100, 64, 0, 1]), (1, &[200]), (48, &[3])]);
    wait_until("the flow to wait", || gateway.command("source show router").contains("1 set for a sampling rate"));
    gateway.stop();
    assert_eq!(billing.totals(), Totals::from([("ann".into(), (0, 200))]));
    gateway.run();
    assert_eq!(gateway.json("status")["gaps"][0]["cause"], "no_sampling_rate");
}

#[test]
fn softflowd_ipfix_over_tcp() {
    let gateway = Gateway::start("flows.listen_tcp = ['127.0.0.1:0']");
    let expected = write_subscriber_pcap(&gateway.path("traffic.pcap"), &subscribers(true), 7);
    let collector = gateway.json("status")["listeners"]["flows_tcp"][0].as_str().unwrap().to_string();
    let mut command = peer("softflowd");
    command.current_dir(gateway.path("")).args([
        "-r",
        "traffic.pcap",
        "-n",
        &collector,
        "-P",
        "tcp",
        "-v",
        "10",
        "-6",
        "-d",
        "-p",
        "sf.pid",
        "-c",
        "none",
    ]);
    assert!(Process::spawn(&mut command, &gateway.path("exporter.log")).wait().success());
    gateway.wait_for("books/seen", octets(&expected));
}

#[test]
fn a_tcp_stream_may_be_cut_anywhere_and_a_broken_one_closes_alone() {
    let mut gateway = Gateway::start("flows.listen_tcp = ['127.0.0.1:0']");
    let collector = gateway.json("status")["listeners"]["flows_tcp"][0].as_str().unwrap().to_string();
    let (mut good, mut broken) = (TcpStream::connect(&collector).unwrap(), TcpStream::connect(&collector).unwrap());
    good.set_nodelay(true).unwrap();
    broken
        .write_all(&[gateway.exporter.message(&[("100.64.0.1", 4000, 1)]), b"GET / HTTP/1.1\r\n".to_vec()].concat())
        .unwrap();
    gateway.wait_for("flows/malformed", 1);
    let stream = [1, 20, 300].map(|octets| gateway.exporter.message(&[("100.64.0.1", octets, 1)])).concat();
    stream.chunks(7).for_each(|chunk| good.write_all(chunk).unwrap());
    gateway.wait_for("books/seen", 4321);
}

#[test]
fn flows_arrive_over_ipv6_and_on_several_threads() {
    let settings = "flows = { listen = ['[::1]:0'], threads = 3 }\nsource = [{ name = 'six', address = '::1' }]";
    let gateway = Gateway::start(settings);
    let collector = gateway.json("status")["listeners"]["flows"][0]["address"].as_str().unwrap().to_string();
    let mut octets = 0;
    for (seed, format) in ["v5", "v9", "ipfix", "sflow"].iter().enumerate() {
        let sent = gateway.json(&format!(
            "generate --to {collector} --format {format} --exporters 6 --rate 5000 --duration 200ms --seed {seed}"
        ));
        octets += sent["octets"].as_u64().unwrap();
    }
    gateway.wait_for("books/seen", octets);
    assert_eq!([gateway.figure("flows/records"), gateway.figure("flows/sequence_gaps")], [4000, 0]);
}

#[test]
fn datagrams_that_the_kernel_drops_are_counted_and_so_is_the_gap() {
    let mut gateway = Gateway::start("flows.receive_buffer = '16KiB'");
    gateway.download("100.64.0.1", 1);
    gateway.download("100.64.0.1", 1);
    gateway.process().signal(Signal::SIGSTOP);
    (0..2000).for_each(|_| gateway.exporter.send(&[("100.64.0.1", 1, 1)]));
    gateway.process().signal(Signal::SIGCONT);
    wait_until("every datagram to be accounted for", || {
        gateway.figure("flows/records") + gateway.figure("flows/kernel_drops") == 2002
    });
    gateway.download("100.64.0.1", 1);

    let (drops, source) = (gateway.figure("flows/kernel_drops"), gateway.json("source show router"));
    assert!(drops > 1000);
    assert_eq!(source["exporters"][0]["streams"][0]["lost"], drops);
    assert!(gateway.command("source show router").contains(&format!("{drops} records never arrived")));
}
