//! The sources: their numbers, their NAS identities, and when each was heard.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};
use types::{PrefixTable, SourceId, Time, plural};
use utoipa::ToSchema;

use super::binding::{Origin, State};
use super::{Engine, Settings, SourceSettings};
use crate::outbox::Nas;

/// Silences that are remembered for each source.
const MAX_PAUSES: usize = 16;

pub struct Sources {
    /// By number. A source that left the settings keeps its number, which bindings may still name.
    all: Vec<Source>,
    by_address: PrefixTable<SourceId>,
    /// Those that the last change of settings took away.
    removed: Vec<SourceId>,
    gateway: Arc<Nas>,
    anyone: Hearing,
    silence: Duration,
    longest_pause: Duration,
}

pub struct Source {
    pub name: String,
    /// It is stored, so that a source is known under a new name. `None` once it has left the settings.
    address: Option<IpNet>,
    /// `None` once it has left the settings.
    pub settings: Option<SourceSettings>,
    pub nas: Arc<Nas>,
    /// Bindings whose traffic last came from it.
    pub serves: usize,
    pub last_flow: Option<Time>,
    pub last_radius: Option<Time>,
    /// When it last said On (true) or Off.
    pub last_restart: Option<(Time, bool)>,
    pub radius: RadiusCounts,
    /// Running totals that only set their baseline.
    pub baselines: u64,
    hearing: Hearing,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct RadiusCounts {
    pub requests: u64,
    pub duplicates: u64,
    pub malformed: u64,
    pub wrong_secret: u64,
    /// Answered, but without a usable address, session id or status.
    pub unusable: u64,
    /// Answered, but about a session that had ended or been replaced.
    pub stale: u64,
}

/// What is stored of the sources, by number.
#[derive(Default)]
pub struct SavedSources {
    pub names: Vec<String>,
    pub addresses: Vec<Option<IpNet>>,
}

/// When flows were last heard, and the stretches of silence during which idle timers stood still.
struct Hearing {
    last: Time,
    pauses: VecDeque<(Time, Time)>,
}

impl Sources {
    /// The gateway has heard nothing from `stopped` to `now`, because it was not running.
    pub fn new(saved: SavedSources, settings: &Settings, edition: u32, stopped: Time, now: Time) -> Self {
        let gateway = nas(settings, None, edition);
        let known = saved.names.into_iter().zip(saved.addresses.into_iter().chain(std::iter::repeat(None)));
        let mut sources = Self {
            all: known.map(|(name, address)| Source { address, ..Source::new(name, &gateway, now) }).collect(),
            removed: Vec::new(),
            by_address: PrefixTable::default(),
            gateway,
            anyone: Hearing { last: now, pauses: [(stopped, now)].into() },
            silence: Duration::ZERO,
            longest_pause: Duration::ZERO,
        };
        sources.reconfigure(settings, edition, now);
        sources
    }

    pub fn reconfigure(&mut self, settings: &Settings, edition: u32, now: Time) {
        let accounting = settings.accounting;
        self.silence = accounting.source_silence;
        self.longest_pause =
            if accounting.binding_timeout.is_zero() { Duration::MAX } else { accounting.binding_timeout };
        self.gateway = nas(settings, None, edition);
        self.by_address = PrefixTable::default();
        self.follow_renames(&settings.sources);
        for source in &mut self.all {
            (source.settings, source.nas) = (None, self.gateway.clone());
        }
        for wanted in &settings.sources {
            let index = self.all.iter().position(|source| source.name == wanted.name).unwrap_or_else(|| {
                self.all.push(Source::new(wanted.name.clone(), &self.gateway, now));
                self.all.len() - 1
            });
            (self.all[index].settings, self.all[index].nas) =
                (Some(wanted.clone()), nas(settings, Some(wanted), edition));
            self.by_address.insert(wanted.address, SourceId(index as u16));
        }
        self.removed.clear();
        for (id, source) in (0..).zip(&mut self.all) {
            let before = std::mem::replace(&mut source.address, source.settings.as_ref().map(|own| own.address));
            if before.is_some() && source.address.is_none() {
                self.removed.push(SourceId(id));
            }
        }
    }

    /// A new name at the address of one that has vanished is the same source, and keeps its number.
    fn follow_renames(&mut self, wanted: &[SourceSettings]) {
        for new in wanted {
            let namesake = self.all.iter().position(|source| source.name == new.name);
            if namesake.is_some_and(|index| self.all[index].address.is_some()) {
                continue;
            }
            let has_vanished = |source: &Source| wanted.iter().all(|other| other.name != source.name);
            let is_renamed = |source: &&mut Source| source.address == Some(new.address) && has_vanished(source);
            let Some(source) = self.all.iter_mut().find(is_renamed) else { continue };
            info!("the source {} is now named {}, and keeps its bindings", source.name, new.name);
            let old_name = std::mem::replace(&mut source.name, new.name.clone());
            // A source that left earlier gives up the name, so that no two have one.
            if let Some(index) = namesake {
                self.all[index].name = old_name;
            }
        }
    }

    pub fn addresses(&self) -> Vec<Option<IpNet>> {
        self.all.iter().map(|source| source.address).collect()
    }

    /// Every name that ever had a number, in order.
    pub fn names(&self) -> Vec<String> {
        self.all.iter().map(|source| source.name.clone()).collect()
    }

    pub fn configured(&self) -> impl Iterator<Item = (SourceId, &Source, &SourceSettings)> {
        (0..).zip(&self.all).filter_map(|(id, source)| Some((SourceId(id), source, source.settings.as_ref()?)))
    }

    pub fn named(&self, name: &str) -> Option<SourceId> {
        self.configured().find(|(_, source, _)| source.name == name).map(|(id, ..)| id)
    }

    /// The source with the longest prefix around `address`.
    pub fn at(&self, address: IpAddr) -> Option<SourceId> {
        self.by_address.covering(address.to_canonical().into()).next().map(|(_, id)| *id)
    }

    pub fn get(&self, id: SourceId) -> Option<&Source> {
        self.all.get(usize::from(id.0))
    }

    pub fn get_mut(&mut self, id: SourceId) -> Option<&mut Source> {
        self.all.get_mut(usize::from(id.0))
    }

    pub fn settings(&self, id: SourceId) -> Option<&SourceSettings> {
        self.get(id)?.settings.as_ref()
    }

    pub fn name(&self, id: SourceId) -> &str {
        self.get(id).map_or("", |source| &source.name)
    }

    /// The identity that a new session of `source`, or of the gateway, takes.
    pub fn nas(&self, source: Option<SourceId>) -> &Arc<Nas> {
        source.and_then(|id| self.get(id)).map_or(&self.gateway, |source| &source.nas)
    }

    pub fn hear(&mut self, id: SourceId, now: Time) {
        let Some(source) = self.all.get_mut(usize::from(id.0)) else { return };
        source.last_flow = Some(now);
        for hearing in [&mut source.hearing, &mut self.anyone] {
            hearing.pauses.extend(hearing.present_pause(self.silence, self.longest_pause, now));
            hearing.pauses.drain(..hearing.pauses.len().saturating_sub(MAX_PAUSES));
            hearing.last = now;
        }
    }

    /// A binding's traffic comes from another source than before.
    pub fn reroute(&mut self, from: Option<SourceId>, to: Option<SourceId>) {
        from.and_then(|id| self.get_mut(id)).into_iter().for_each(|source| source.serves -= 1);
        to.and_then(|id| self.get_mut(id)).into_iter().for_each(|source| source.serves += 1);
    }

    /// For how long since `active` the idle timer of a binding that `via` serves has stood still.
    ///
    /// A source that serves one binding alone may be silent because that subscriber is.
    pub fn paused(&self, via: Option<SourceId>, active: Time, now: Time) -> Duration {
        let own = via.and_then(|id| self.get(id)).filter(|source| source.serves > 1).map(|source| &source.hearing);
        let paused = |hearing: &Hearing| -> Duration {
            let pauses =
                hearing.pauses.iter().copied().chain(hearing.present_pause(self.silence, self.longest_pause, now));
            pauses.map(|(from, to)| to.since(from.max(active))).sum()
        };
        own.map_or(Duration::ZERO, paused).max(paused(&self.anyone))
    }

    pub fn is_silent(&self, source: &Source, now: Time) -> bool {
        !self.silence.is_zero() && source.hearing.last + self.silence <= now
    }
}

impl Engine {
    pub(super) fn warn_of_removed_sources(&self) {
        for (name, bindings) in self.left_behind() {
            warn!(
                "the source {name} has left the settings, and leaves {} behind that it can no longer stop; \
                 put it back, or end them with `session stop`",
                plural(bindings, "binding")
            );
        }
    }

    /// The sources that were just removed and still have bindings, with how many. The list looks after its own.
    pub fn left_behind(&self) -> Vec<(&str, usize)> {
        let count = |id: SourceId| {
            let own = self.table.iter().map(|(_, binding)| binding).filter(|binding| binding.source == Some(id));
            own.filter(|binding| binding.origin != Origin::List && binding.state != State::Closing).count()
        };
        let counts = self.sources.removed.iter().map(|id| (self.sources.name(*id), count(*id)));
        counts.filter(|(_, bindings)| *bindings > 0).collect()
    }
}

impl Source {
    fn new(name: String, nas: &Arc<Nas>, now: Time) -> Self {
        Self {
            name,
            address: None,
            settings: None,
            nas: nas.clone(),
            serves: 0,
            last_flow: None,
            last_radius: None,
            last_restart: None,
            radius: RadiusCounts::default(),
            baselines: 0,
            hearing: Hearing { last: now, pauses: VecDeque::new() },
        }
    }
}

impl Hearing {
    fn present_pause(&self, silence: Duration, longest: Duration, now: Time) -> Option<(Time, Time)> {
        let from = self.last + silence;
        (!silence.is_zero() && from < now).then(|| (from, now.min(from + longest)))
    }
}

fn nas(settings: &Settings, source: Option<&SourceSettings>, edition: u32) -> Arc<Nas> {
    Arc::new(Nas {
        ip: source.and_then(|source| source.nas_ip).unwrap_or(settings.nas_ip),
        id: source.and_then(|source| source.nas_id.clone()).unwrap_or_else(|| settings.nas_id.clone()),
        swap_dir: settings.accounting.swap_dir,
        billed: settings.has_billing(),
        edition,
    })
}

impl std::ops::AddAssign for RadiusCounts {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.duplicates += other.duplicates;
        self.malformed += other.malformed;
        self.wrong_secret += other.wrong_secret;
        self.unusable += other.unusable;
        self.stale += other.stale;
    }
}
