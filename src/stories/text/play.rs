//! One story, from its settings to the check of its outcomes.

use std::collections::BTreeMap;
use std::time::Duration;

use engine::{GapCause, Port};
use flow::testing::{EXPORTED, number, record};
use radius::{Attributes, Code, Dictionary, Packet, Secret};
use types::{Time, Unbilled, word};

use super::parse::{Pairs, Step, Story};
use crate::stories::rig::{OUTSIDE, Rig, SECRET, Sent};

const USUAL_SENDER: &str = "127.0.0.1";
const SHORT_NAMES: [(&str, &str); 7] = [
    ("user", "User-Name"),
    ("id", "Acct-Session-Id"),
    ("ip", "Framed-IP-Address"),
    ("time", "Acct-Session-Time"),
    ("delay", "Acct-Delay-Time"),
    ("in", "Acct-Input-Octets"),
    ("out", "Acct-Output-Octets"),
];

struct Stage<'a> {
    rig: Rig,
    dictionary: &'a Dictionary,
    beginning: Time,
    /// It tells one record from the same one that is sent again.
    identifier: u8,
}

pub fn play(story: &Story, dictionary: &Dictionary, crash_after: Option<usize>) {
    let mut rig = Rig::new(&settings(story));
    let list: Vec<(&str, &str)> =
        story.list.iter().map(|(user, addresses)| (user.as_str(), addresses.as_str())).collect();
    rig.load_list(&list, false).unwrap();
    // The gateway has been listening for some time.
    rig.wait("1m");
    let mut stage = Stage { beginning: rig.now.time, rig, dictionary, identifier: 0 };
    for (index, step) in story.steps.iter().enumerate() {
        stage.wait_until(step.second);
        stage.play(step);
        if crash_after == Some(index) {
            stage.rig.wait("150ms");
            stage.rig.crash("50ms");
            stage.rig.wait("50ms");
        }
    }
    let mut rig = stage.rig;
    rig.wait("5s");
    // A crash adds Stops and sessions of its own.
    for outcome in story.outcomes.iter().filter(|_| crash_after.is_none()) {
        check_while_running(&rig, outcome);
    }
    rig.shut_down();
    rig.wait("5s");
    check_bills(&rig, story);
}

impl Stage<'_> {
    fn wait_until(&mut self, second: u64) {
        let left = (self.beginning + Duration::from_secs(second)).since(self.rig.now.time);
        self.rig.wait(&format!("{}ms", left.as_millis()));
    }

    fn play(&mut self, step: &Step) {
        let from = step.pairs.get("from").unwrap_or(USUAL_SENDER);
        let status =
            ["", "Start", "Stop", "Interim", "", "", "", "On", "Off"].iter().position(|name| *name == step.kind);
        match (step.kind.as_str(), status) {
            ("flow", _) => self.export(from, step),
            ("Disconnect", _) => {
                let answer = self.request(Port::Coa, "10.0.1.1", Code::DisconnectRequest, self.attributes(step));
                let cause = answer.split_once("Error-Cause=").map(|(_, cause)| cause);
                assert_eq!(cause, step.pairs.get("refused"), "{answer}");
            }
            (_, Some(status)) => {
                let mut attributes = self.attributes(step);
                attributes.add(radius::rfc2866::ACCT_STATUS_TYPE, status as u32);
                assert_eq!(self.request(Port::Nas, from, Code::AccountingRequest, attributes), "Accounting-Response");
            }
            (kind, None) => panic!("no step is called {kind}"),
        }
    }

    fn export(&mut self, from: &str, step: &Step) {
        let address = step.words[0].as_str();
        let outside = if address.contains(':') { "2001:2::9" } else { OUTSIDE };
        for (key, ends) in [("up", [address, outside]), ("down", [outside, address])] {
            let Some(octets) = step.pairs.number(key) else { continue };
            // The rig's exporter has a clock that stands still.
            let clock = |second: u64| {
                let age = self.rig.now.time.since(self.beginning + Duration::from_secs(second));
                u64::from(EXPORTED) * 1000 - age.as_millis() as u64
            };
            let times = [(152, "began"), (153, "ended")].into_iter();
            let times = times.filter_map(|(element, key)| Some(number(element, 8, clock(step.pairs.number(key)?))));
            let values = record(ends[0], ends[1], octets, 1).into_iter().chain(times).collect();
            self.rig.flow(from, values);
        }
    }

    fn attributes(&self, step: &Step) -> Attributes {
        let mut attributes = Attributes::default();
        for (key, value) in step.pairs.0.iter().filter(|(key, _)| !["from", "refused"].contains(&key.as_str())) {
            let name = SHORT_NAMES.iter().find(|(short, _)| short == key).map_or(key.as_str(), |(_, name)| name);
            let id = self.dictionary.id(name).unwrap_or_else(|| panic!("no attribute is called {name}"));
            let bytes = if name == "Event-Timestamp" {
                let stamp = i64::from(EXPORTED) + step.second as i64 + value.parse::<i64>().unwrap();
                (stamp as u32).to_be_bytes().into()
            } else {
                self.dictionary.encode(id, value).unwrap()
            };
            attributes.add_part(id, &bytes);
        }
        attributes
    }

    fn request(&mut self, port: Port, from: &str, code: Code, attributes: Attributes) -> String {
        self.identifier += 1;
        let datagram = Packet::new(code, self.identifier, attributes).encode_request(&Secret::new(SECRET));
        self.rig.request(port, from, &datagram).expect("the request is answered")
    }
}

fn settings(story: &Story) -> String {
    let table = |(index, pairs): (usize, &Pairs)| {
        let usual = [("name", format!("nas{index}")), ("address", USUAL_SENDER.into()), ("secret", SECRET.into())];
        let mut keys: BTreeMap<&str, String> = usual.into();
        keys.insert("nas_ip", format!("192.0.2.{}", 100 + index));
        keys.extend(pairs.0.iter().map(|(key, value)| (key.as_str(), value.clone())));
        let keys: Vec<String> = keys.iter().map(|(key, value)| format!("{key} = '{value}'")).collect();
        format!("{{ {} }}", keys.join(", "))
    };
    let only = [Pairs::default()];
    let sources = if story.sources.is_empty() { &only[..] } else { &story.sources };
    let sources: Vec<String> = sources.iter().enumerate().map(table).collect();
    let usual = "accounting.late_flow_wait = '2s'\nstore.commit_interval = '100ms'";
    format!("source = [{}]\n{usual}\n{}", sources.join(", "), story.settings)
}

fn taken(rig: &Rig) -> impl Iterator<Item = &Sent> {
    rig.sent.iter().filter(|sent| sent.taken)
}

fn check_while_running(rig: &Rig, outcome: &[String]) {
    let count = |status: &str, user: &str| {
        taken(rig).filter(|sent| sent.get("Acct-Status-Type") == status && sent.get("User-Name") == user).count()
    };
    match outcome.iter().map(String::as_str).collect::<Vec<&str>>()[..] {
        ["starts", user, expected] => assert_eq!(count("Start", user).to_string(), expected, "{outcome:?}"),
        ["stops", user, expected] => assert_eq!(count("Stop", user).to_string(), expected, "{outcome:?}"),
        ["ons", expected] => assert_eq!((count("Accounting-On", "") - 1).to_string(), expected, "{outcome:?}"),
        ["sends", user, name, ref expected @ ..] => {
            let last = taken(rig).filter(|sent| sent.get("User-Name") == user).last().unwrap();
            assert_eq!(last.all(name), expected, "{outcome:?}");
        }
        ["shared", expected] => {
            assert_eq!(rig.status().shared_addresses.map_or(0, |shared| shared.count).to_string(), expected)
        }
        ["bill" | "unbilled" | "gap", ..] => {}
        _ => panic!("{outcome:?} is no outcome"),
    }
}

/// Nothing may be billed, be unbilled or be a gap that the story does not name.
fn check_bills(rig: &Rig, story: &Story) {
    let octets = |sent: &Sent, way: &str| {
        sent.number(&format!("Acct-{way}-Gigawords")) << 32 | sent.number(&format!("Acct-{way}-Octets"))
    };
    let with_counters = taken(rig).filter(|sent| !sent.get("Acct-Input-Octets").is_empty());
    let last_of_each: BTreeMap<&str, &Sent> = with_counters.map(|sent| (sent.get("Acct-Session-Id"), sent)).collect();
    let mut bills = BTreeMap::<&str, [u64; 2]>::new();
    for sent in last_of_each.values() {
        let [upload, download] = bills.entry(sent.get("User-Name")).or_default();
        *upload += octets(sent, "Output");
        *download += octets(sent, "Input");
    }
    let status = rig.status();
    assert_eq!(status.books.pending.0, 0);
    let unbilled = Unbilled::ALL.map(|reason| (reason, status.books.unbilled[&reason].0));
    // Each story is also played with crashes, and each of those leaves a gap.
    let gap_causes = status.gaps.iter().map(|gap| gap.cause).filter(|cause| *cause != GapCause::Down);
    let mut found: Vec<String> = (bills.iter().map(|(user, [up, down])| format!("bill {user} {up} {down}")))
        .chain(unbilled.iter().map(|(reason, octets)| format!("unbilled {} {octets}", word(reason))))
        .chain(gap_causes.map(|cause| format!("gap {}", word(cause))))
        .collect();
    let is_final = |outcome: &&Vec<String>| ["bill", "unbilled", "gap"].contains(&outcome[0].as_str());
    let mut expected: Vec<String> = story.outcomes.iter().filter(is_final).map(|outcome| outcome.join(" ")).collect();
    for lines in [&mut found, &mut expected] {
        lines.retain(|line| line.starts_with("gap") || line.split(' ').skip(2).any(|number| number != "0"));
        lines.sort();
        lines.dedup();
    }
    assert_eq!(found, expected, "{}", story.title);
}
