//! A flow's application: what the DPI calls it, or else what its ports and its protocol say.

use std::mem;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use flow::{ApplicationField, Flow};
use foldhash::HashMap;
use types::{Time, escaped};

use super::labels::{Label, Labels};
use super::{Application, Settings, Slices};

const TCP: u8 = 6;
const UDP: u8 = 17;
const FIRST_UNPRIVILEGED: u16 = 1024;
/// A control connection is remembered for between one and two of these times, among between one and two of these many.
const CONTROL_LIFE: Duration = Duration::from_secs(1800);
const MAX_CONTROLS: usize = 4096;
const MAX_NAMED: usize = 4096;
const MAX_NAME_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Recognized {
    pub label: Label,
    /// The number by which rating-group rules know it, or 0.
    pub rated: u32,
}

/// The table, compiled. Each list gives an entry's place from 1, or 0.
#[derive(Debug)]
pub(super) struct Lookup {
    entries: Vec<(Recognized, Application)>,
    tcp: Vec<u16>,
    udp: Vec<u16>,
    protocols: Vec<u16>,
    rated: Vec<String>,
}

/// What is remembered of one exporter's flows.
#[derive(Debug, Default)]
pub(super) struct Recognizer {
    /// Pairs of hosts with a control connection: those seen since `turned`, and those before.
    controls: [HashMap<[IpAddr; 2], Recognized>; 2],
    turned: Time,
    by_number: HashMap<u64, Recognized>,
    by_text: HashMap<Vec<u8>, Recognized>,
}

impl Lookup {
    pub fn new(settings: &Settings, labels: &mut Labels) -> Self {
        let applications = &settings.applications.0;
        let places = |size: usize, ranges: fn(&Application) -> &[RangeInclusive<u32>]| {
            let mut places = vec![0; size];
            for (index, application) in applications.iter().enumerate().rev() {
                for range in ranges(application) {
                    let own = places.get_mut(*range.start() as usize..=*range.end() as usize).unwrap_or_default();
                    own.fill(index as u16 + 1);
                }
            }
            places
        };
        let rated = settings.rated_applications.clone();
        let entry = |own: &Application| {
            (Recognized { label: labels.label(&own.name), rated: rated_as(&rated, &own.name) }, own.clone())
        };
        Self {
            entries: applications.iter().map(entry).collect(),
            tcp: places(1 << 16, |own| &own.tcp),
            udp: places(1 << 16, |own| &own.udp),
            protocols: places(1 << 8, |own| &own.protocols),
            rated,
        }
    }

    fn at(&self, places: &[u16], value: u16) -> Option<&(Recognized, Application)> {
        self.entries.get(usize::from(*places.get(usize::from(value))?).checked_sub(1)?)
    }

    /// The table's own spelling wins, so that a DPI's "dns" and a port's "DNS" are one application.
    fn named(&self, field: ApplicationField<'_>, slices: &Slices) -> Recognized {
        let name = match field {
            ApplicationField::Number(number) => format!("id-{number}"),
            ApplicationField::Text(text) => escaped(&text[..text.len().min(MAX_NAME_BYTES)]),
        };
        let is_meant = |application: &Application| match field {
            ApplicationField::Number(id) => {
                u32::try_from(id).is_ok_and(|id| application.ids.iter().any(|own| own.contains(&id)))
            }
            ApplicationField::Text(_) => application.name.eq_ignore_ascii_case(&name),
        };
        match self.entries.iter().find(|(_, application)| is_meant(application)) {
            Some((known, _)) => *known,
            None => Recognized { label: slices.lock().application(&name), rated: rated_as(&self.rated, &name) },
        }
    }
}

impl Recognizer {
    pub(super) fn recognize(&mut self, flow: &Flow<'_>, lookup: &Lookup, slices: &Slices, now: Time) -> Recognized {
        if let Some(field) = flow.application {
            return self.named(field, lookup, slices);
        }
        let ports = match flow.protocol {
            TCP => &lookup.tcp[..],
            UDP => &lookup.udp[..],
            _ => &[],
        };
        let low = flow.source.port.min(flow.destination.port);
        let high = flow.source.port.max(flow.destination.port);
        let hosts = || flow.source.address.zip(flow.destination.address).map(|(a, b)| [a.min(b), a.max(b)]);
        // A client's port may happen to be a known one, and is nearly always the higher.
        if let Some((known, application)) = lookup.at(ports, low).or_else(|| lookup.at(ports, high)) {
            if let Some(hosts) = application.passive.then(hosts).flatten() {
                self.remember(hosts, *known, now);
            }
            return *known;
        }
        let may_be_data = flow.protocol == TCP && low >= FIRST_UNPRIVILEGED && !self.controls[0].is_empty();
        let by_control = may_be_data.then(hosts).flatten().and_then(|hosts| {
            let is_recent = now < self.turned + 2 * CONTROL_LIFE;
            self.controls.iter().find_map(|controls| controls.get(&hosts)).filter(|_| is_recent).copied()
        });
        let by_protocol = || lookup.at(&lookup.protocols, flow.protocol.into()).map(|(known, _)| *known);
        by_control.or_else(by_protocol).unwrap_or_default()
    }

    fn remember(&mut self, hosts: [IpAddr; 2], application: Recognized, now: Time) {
        if now >= self.turned + CONTROL_LIFE || self.controls[0].len() >= MAX_CONTROLS {
            let recent = mem::take(&mut self.controls[0]);
            self.controls[1] = if now < self.turned + 2 * CONTROL_LIFE { recent } else { HashMap::default() };
            self.turned = now;
        }
        self.controls[0].insert(hosts, application);
    }

    fn named(&mut self, field: ApplicationField<'_>, lookup: &Lookup, slices: &Slices) -> Recognized {
        if self.by_number.len() + self.by_text.len() >= MAX_NAMED {
            (self.by_number, self.by_text) = Default::default();
        }
        match field {
            ApplicationField::Number(number) => {
                *self.by_number.entry(number).or_insert_with(|| lookup.named(field, slices))
            }
            ApplicationField::Text(text) => {
                let text = &text[..text.len().min(MAX_NAME_BYTES)];
                let known = self.by_text.get(text).copied();
                known.unwrap_or_else(|| *self.by_text.entry(text.into()).or_insert(lookup.named(field, slices)))
            }
        }
    }
}

fn rated_as(rated: &[String], name: &str) -> u32 {
    let name = name.to_lowercase();
    rated.iter().position(|own| *own == name).map_or(0, |index| index as u32 + 1)
}
