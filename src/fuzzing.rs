//! What the fuzz targets in `tests/fuzz` run: each parser on any bytes, and the engine on whatever the parser accepts.

use std::io::Cursor;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use analytics::report::{Formula, Record, UsageRecord, Value, When};
use engine::{CounterBatch, Engine, Key, Port, PortRequest, Restorer};
use flow::{Transport, rdr};
use format::{GrowthWriter, PackedGrowth};
use jiff::tz::TimeZone;
use radius::{Attributes, Code, Dictionary, Packet, Secret, Vocabulary};
use types::{Now, Stamp, Time};

use crate::cli::capture::Capture;
use crate::cli::setup::{import, reconcile};
use crate::config::list::ListRules;
use crate::config::{Config, list, text};
use crate::dhcp::{DhcpServer, IdentifyBy, KeaLog, KeaParser, Leases, Rows, dnsmasq};
use crate::net::Ingest;

const SECRET: &str = "secret";
const SETTINGS: &str = r#"
    gateway.nas_ip = "192.0.2.1"
    source = [
        { name = "a", address = "10.0.0.0", secret = "secret", nas_ip = "192.0.2.2" },
        { name = "b", address = "10.0.0.1", secret = "secret", usage = "radius" },
        { name = "c", address = "10.0.0.2", profile = "cisco-asa", fields = { login = 82, rating_group = 5, application = 96 }, overhead = -14 },
        { name = "d", address = "10.0.0.3", profile = "procera", port_varies = true, filter = { direction = "ingress" } },
    ]
    subscribers = { networks = ["0.0.0.0/1", "::/1"], on_first_flow = "start" }
    dhcp = [{ name = "kea", kea_leases = "never read" }]
    accounting = { interim_interval = "60s", idle_timeout = "100s", late_flow_wait = "30s", auth_sync = true, swap_dir = true }
    billing.server = [{ address = "10.0.0.0:1813", auth_address = "10.0.0.0:1812", secret = "secret" }]
    nas = { unique_key = "Calling-Station-Id", pass_on = ["VasExperts-Policing-Profile"] }
    rating_groups = { count = 8, max_subs = 2, default = true, rule = [{ group = 1, remote_ports = [443] }] }
    reports.time_zone = "UTC"
    traffic = { enabled = true, max_keys = 10 }
    limits = { sessions = 40, meters = 40 }
"#;

static CONFIG: LazyLock<Config> =
    LazyLock::new(|| Config::parse(Path::new("fuzz.toml"), SETTINGS).expect("the settings are valid"));

/// NetFlow, IPFIX and sFlow datagrams, through to the books.
pub fn flows(input: &[u8]) {
    let mut gateway = Gateway::new();
    let ingest = Ingest::new(&gateway.engine, &CONFIG.routes, 4);
    for (choice, datagram) in messages(input) {
        let mut intake = ingest.intake();
        let now = gateway.engine.now().time;
        let port = u16::from(choice & 4);
        let transport = if choice & 8 == 0 { Transport::Udp { port } } else { Transport::Tcp { port } };
        intake.add([10, 0, 0, choice & 3].into(), transport, datagram, now);
        intake.flush(now);
        ingest.save_templates(&mut gateway.engine);
        gateway.pass(choice >> 4);
        ingest.handle_timeouts(gateway.engine.now().time);
    }
    ingest.finish(gateway.engine.now().time);
    for route in &CONFIG.routes {
        let _ = ingest.exporters(&route.name);
    }
    gateway.finish();
}

/// RADIUS packets as they are, and their attributes as signed requests from a NAS or a CoA client. Counter batches and
/// keys, which reach the same engine, are tried on the same bytes.
pub fn radius(input: &[u8]) {
    let mut gateway = Gateway::new();
    for (choice, bytes) in messages(input) {
        let from = SocketAddr::from(([10, 0, 0, choice & 1], 1813));
        let secret = Secret::new(SECRET);
        if let Ok(packet) = Packet::parse(bytes) {
            let _ = (packet.verify_request(&secret), packet.verify_reply(packet.authenticator, &secret));
            CONFIG.dictionary.describe(&packet.attributes);
        }
        gateway.engine.handle_reply(from, choice & 7, bytes);
        if let Some(attributes) = Attributes::parse(bytes).filter(|_| bytes.len() <= 4076) {
            let (port, code) = [(Port::Coa, Code::CoaRequest), (Port::Coa, Code::DisconnectRequest)]
                .get(usize::from(choice >> 1 & 7))
                .map_or((Port::Nas, Code::AccountingRequest), |chosen| *chosen);
            let datagram = Packet::new(code, choice, attributes).encode_request(&secret).to_vec();
            let arrived = gateway.engine.now().time;
            gateway.engine.handle_request(PortRequest { port, from, local: None, arrived, datagram });
        }
        if let Ok(batch) = serde_json::from_slice::<CounterBatch>(bytes) {
            let _ = gateway.engine.add_counters(&batch);
        }
        let _ = String::from_utf8_lossy(bytes).parse::<Key>();
        gateway.pass(choice >> 4);
    }
    gateway.finish();
}

/// A dictionary, which may include itself, and attributes described by it.
pub fn dictionary(input: &[u8]) {
    let mut dictionary = Dictionary::clone(&CONFIG.dictionary);
    let text = String::from_utf8_lossy(input);
    let mut reads = 0;
    let _ = dictionary.load(Path::new("d"), &mut |_| {
        reads += 1;
        Ok((reads < 20).then(|| text.to_string()))
    });
    let _ = Vocabulary::look_up(&dictionary);
    for attributes in input.split(|byte| *byte == b'\n').filter_map(Attributes::parse) {
        let _ = dictionary.describe(&attributes);
    }
}

pub fn capture(input: &[u8]) {
    if let Ok(mut capture) = Capture::new(Cursor::new(input.to_vec())) {
        while let Ok(Some(_)) = capture.next_message() {}
    }
}

/// The text's encoding, and then the subscriber list.
pub fn subscribers(input: &[u8]) {
    let rules = ListRules { max_rows: 50, ..ListRules::of(&CONFIG) };
    if let Ok(text) = text::decode(input, input.len().is_multiple_of(2).then_some(encoding_rs::WINDOWS_1251)) {
        let _ = list::parse(&text, &rules, |(): &mut (), row| {
            assert!((1..=253).contains(&row.user.len()) && row.addresses.len() <= 32)
        });
        let columns = ["user", "address", "dhcp_id"].map(String::from);
        let _ = list::parse_result(&columns, &text, &rules, |(): &mut (), _| ());
    }
}

/// A lease file of either server, through to the books. It is read whole, and then as if its second half had gone.
pub fn leases(input: &[u8]) {
    use IdentifyBy::{CircuitId, ClientId, Duid, Hostname, Mac, RemoteId};
    let identify_by = [Mac, ClientId, Duid, CircuitId, RemoteId, Hostname][input.len() % 6];
    let server = DhcpServer { identify_by, ..CONFIG.dhcp.servers[0].clone() };
    let mut gateway = Gateway::new();
    let mut leases = Leases::new(&CONFIG.dhcp, Time::ZERO);
    for file in [input, &input[..input.len() / 2]] {
        let now = gateway.engine.now();
        let mut parser = KeaParser::new(&server);
        let rows: Vec<_> = file.split(|byte| *byte == b'\n').filter_map(|line| parser.parse(line).ok()?).collect();
        let mut log = KeaLog::new(Stamp(0));
        for row in rows.clone() {
            log.add(row);
        }
        for rows in [Rows::Log(log.into_rows()), Rows::Added(rows), dnsmasq::read(file, &server).rows] {
            leases.take(0, rows.into(), now);
            gateway.engine.take_leases(leases.poll_news(now.time));
            gateway.pass(3);
        }
    }
    gateway.finish();
}

pub fn settings(input: &[u8]) {
    // Files that the text could name are not ours to read, and an escape can spell any key.
    let names_no_file = |text: &&str| {
        ["_file", "list ", "list=", "list\t", "list'", "list\"", "dictionaries", "\\"]
            .iter()
            .all(|key| !text.contains(key))
    };
    if let Some(mut config) =
        str::from_utf8(input).ok().filter(names_no_file).and_then(|text| Config::parse(Path::new("f.toml"), text).ok())
    {
        config.summary();
        config.prepare_reload(&CONFIG);
        let engine = &config.engine;
        engine::Classifier::new(engine.networks_by_space(), &engine.rating_groups, &engine.billing_periods.calendar.0);
    }
}

/// A stream of raw data records, and the same bytes as their dictionary, as a typed time and as a column's formula.
pub fn reports(input: &[u8]) {
    let mut stream = rdr::Stream::default();
    let mut dictionary = rdr::Dictionary::shipped();
    let text = String::from_utf8_lossy(input);
    let _ = dictionary.load(&text);
    let all_usage_fields: Vec<rdr::UsageFields> =
        dictionary.layouts().filter_map(|layout| layout.usage_fields().ok()).collect();
    stream.handle_bytes(input);
    while let Ok(Some(record)) = stream.poll_record() {
        for usage_fields in &all_usage_fields {
            let _ = usage_fields.read(&record.values);
        }
    }
    let _ = When::parse(&text, Stamp(1_800_000_000), &CONFIG.reports.stages.calendar);
    let columns = &UsageRecord::schema().columns;
    if let Ok(formula) = Formula::parse(&text, columns) {
        formula.value(&vec![Value::Integer(u64::MAX.into()); columns.len()]);
    }
}

/// What an operator brings along: the text as fastPCRF's settings, and as billing's records.
pub fn switching(input: &[u8]) {
    let mut parameters = import::Parameters::default();
    parameters.add_file("f", &String::from_utf8_lossy(input));
    if let Ok(imported) = import::translate(parameters, &[]) {
        imported.settings.parse::<toml::Table>().expect("the settings are TOML");
    }
    let mut ledger = reconcile::Ledger::new(Stamp(0));
    let _ = reconcile::read_text(input, None, &TimeZone::UTC, &mut ledger);
    let sessions = ledger.into_sessions();
    let criteria = reconcile::Criteria { to: Stamp(u32::MAX), ..Default::default() };
    let (ours, billing) = sessions.split_at(sessions.len() / 2);
    assert!(reconcile::compare(ours, billing, &criteria).counts.sessions <= ours.len());
}

/// The packed growth of sessions in a row of the journal. What can be read is written so that it reads the same.
pub fn growth(input: &[u8]) {
    let unpack = |packed: PackedGrowth| {
        let mut entries = Vec::new();
        packed.for_each(|entry| entries.push(entry)).map(|()| entries)
    };
    let Ok(entries) = format::decode(&format::encode(input)).and_then(unpack) else { return };
    let mut writer = GrowthWriter::default();
    for entry in &entries {
        writer.push(*entry);
    }
    assert_eq!(unpack(writer.finish()), Ok(entries));
}

/// Each message is a byte of choices, two of length, and that many more.
fn messages(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let next = move || {
        let ([choice, high, low], rest) = input.split_first_chunk()?;
        let message;
        (message, input) = rest.split_at(rest.len().min(u16::from_be_bytes([*high, *low]).into()));
        Some((*choice, message))
    };
    std::iter::from_fn(next).take(32)
}

/// An engine whose commits are kept, to be read back at the end.
struct Gateway {
    engine: Engine,
    head: Vec<u8>,
    rows: Vec<(u64, Vec<u8>)>,
}

impl Gateway {
    fn new() -> Self {
        let engine = Restorer::new(None)
            .expect("nothing is no damage")
            .finish(CONFIG.engine.clone(), engine::Start::cold(1_800_000_000_000, [1; 4]));
        let mut gateway = Self { engine, head: Vec::new(), rows: Vec::new() };
        for _ in 0..3 {
            gateway.pass(15);
        }
        gateway
    }

    fn pass(&mut self, time: u8) {
        let Now { time: before, unix_millis } = self.engine.now();
        let millis = 4000 * u64::from(time);
        self.engine.advance(Now { time: before + Duration::from_millis(millis), unix_millis: unix_millis + millis });
        self.engine.handle_timeout();
        self.engine.commit_soon();
        if let Some(commit) = self.engine.poll_commit() {
            self.rows.extend(commit.changes);
            self.head = commit.manifest;
            self.engine.handle_committed(None);
        }
        while let Some(transmit) = self.engine.poll_transmit() {
            assert!(transmit.packet.len() <= 4095 && Packet::parse(&transmit.packet).is_ok());
        }
    }

    fn finish(mut self) {
        self.pass(15);
        assert!(self.engine.view().status().books.balanced);
        let mut restorer = Restorer::new(Some(&self.head)).expect("the head reads back");
        for (number, row) in &self.rows {
            restorer.apply(*number, row).expect("the journal reads back");
        }
    }
}

#[cfg(test)]
mod tests {
    use flow::testing::{Message, V5, record, seeded};
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;

    use crate::stories::rig::attributes;

    type Target = fn(&[u8]);

    fn framed(messages: &[Vec<u8>]) -> Vec<u8> {
        let frame = |(index, message): (usize, &Vec<u8>)| {
            [&[index as u8 * 37][..], &(message.len() as u16).to_be_bytes(), message].concat()
        };
        messages.iter().enumerate().flat_map(frame).collect()
    }

    proptest! {
        #![proptest_config(seeded(48))]

        /// The targets assert that the books add up, that every packet is whole, and that the journal reads back.
        #[test]
        fn every_fuzz_target_holds_on_damaged_samples(edits in vec((any::<Index>(), any::<u8>()), 0..6)) {
            let flows = [record("10.1.1.1", "10.2.2.2", 500, 2)];
            let session = "Framed-IP-Address=10.1.1.1, Acct-Session-Id=a, User-Name=u, Acct-Input-Octets=9";
            let requests = [1, 1, 3, 2, 7].map(|status| attributes(&format!("Acct-Status-Type={status}, {session}")).wire().to_vec());
            let frames = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101, 0, 0, 30, 30].map(u32::to_le_bytes).concat();
            let targets: [(Target, Vec<u8>); 15] = [
                (super::growth, [11, 3, 1, 0b0101, 220, 5, 2, 4, 0b0101_0000, 1, 2, 3].into()),
                (super::reports, include_bytes!("../dictionaries/rdr.toml").into()),
                (super::reports, b"(upload_octets + 2) * sessions".into()),
                (super::flows, framed(&[V5::new(0).build(&flows), Message::v9(0).flows(256, &flows).build(), Message::ipfix(0).flows(256, &flows).build()])),
                (super::radius, framed(&requests)),
                (super::dictionary, include_bytes!("../dictionaries/dictionary.flowtally").into()),
                (super::capture, [frames, flow::testing::udp("10.0.0.1:1", "10.0.0.2:2", b"ab")].concat()),
                (super::subscribers, include_bytes!("../config/subscribers.csv").into()),
                (super::leases, include_bytes!("../tests/samples/leases/kea4.csv").into()),
                (super::leases, include_bytes!("../tests/samples/leases/kea6.csv").into()),
                (super::leases, include_bytes!("../tests/samples/leases/dnsmasq").into()),
                (super::settings, super::SETTINGS.into()),
                (super::switching, include_bytes!("../tests/samples/fastpcrf.conf").into()),
                (super::switching, include_bytes!("../tests/samples/detail").into()),
                (super::switching, include_bytes!("../tests/samples/radacct.csv").into()),
            ];
            for (target, mut sample) in targets {
                for (place, byte) in &edits {
                    *place.get_mut(&mut sample) = *byte;
                }
                target(&sample);
            }
        }
    }
}
