//! The sources: their numbers, their NAS identities, and when each last sent traffic.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use format::state::Change;
use ipnet::IpNet;
use tracing::info;
use types::{ExporterId, PrefixTable, SourceId, Space, Time};

use crate::journal::{Journaled, Row};
use crate::outbox::NasIdentity;
use crate::settings::{Settings, SourceSettings};

/// Silences that are remembered for each source.
const MAX_PAUSES: usize = 16;

pub struct Sources {
    /// By number. A source that left the settings keeps its number, which bindings may still name.
    all: Vec<Source>,
    by_address: PrefixTable<SourceId>,
    removed: Vec<SourceId>,
    gateway: Arc<NasIdentity>,
    of_all: Silences,
    silence: Duration,
    longest_pause: Duration,
    has_nases: bool,
    is_unsaved: bool,
}

struct Source {
    name: String,
    /// It is stored, so that a source is known under a new name. `None` once it has left the settings.
    address: Option<IpNet>,
    /// `None` once it has left the settings.
    settings: Option<SourceSettings>,
    identity: Arc<NasIdentity>,
    activity: Activity,
    silences: Silences,
}

/// Since this start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    /// Bindings whose traffic last came from it.
    pub serves: usize,
    pub last_flow: Option<Time>,
    /// Running totals that only set their baseline.
    pub first_totals: u64,
}

/// What is stored of the sources, by number.
#[derive(Default)]
pub struct SavedSources {
    pub names: Vec<String>,
    pub addresses: Vec<Option<IpNet>>,
}

/// When traffic last came, and the stretches of silence during which idle timers stood still.
struct Silences {
    last_traffic: Time,
    pauses: VecDeque<(Time, Time)>,
}

impl Sources {
    /// The gateway has heard nothing from `stopped` to `now`, because it was not running.
    pub fn new(saved: SavedSources, settings: &Settings, edition: u32, stopped: Time, now: Time) -> Self {
        let gateway = identity(settings, None, edition);
        let known = saved.names.into_iter().zip(saved.addresses.into_iter().chain(std::iter::repeat(None)));
        let mut sources = Self {
            all: known.map(|(name, address)| Source { address, ..Source::new(name, &gateway, now) }).collect(),
            removed: Vec::new(),
            by_address: PrefixTable::default(),
            gateway,
            of_all: Silences { last_traffic: now, pauses: [(stopped, now)].into() },
            silence: Duration::ZERO,
            longest_pause: Duration::ZERO,
            has_nases: false,
            is_unsaved: true,
        };
        sources.reconfigure(settings, edition, now);
        sources
    }

    pub fn reconfigure(&mut self, settings: &Settings, edition: u32, now: Time) {
        let accounting = settings.accounting;
        self.silence = accounting.source_silence;
        self.longest_pause =
            if accounting.binding_timeout.is_zero() { Duration::MAX } else { accounting.binding_timeout };
        self.gateway = identity(settings, None, edition);
        self.by_address = PrefixTable::default();
        self.has_nases = settings.sources.iter().any(|source| source.secret.is_some());
        self.follow_renames(&settings.sources);
        for source in &mut self.all {
            source.settings = None;
            source.identity = self.gateway.clone();
        }
        for wanted in &settings.sources {
            let index = self.all.iter().position(|source| source.name == wanted.name).unwrap_or_else(|| {
                self.all.push(Source::new(wanted.name.clone(), &self.gateway, now));
                self.all.len() - 1
            });
            self.all[index].settings = Some(wanted.clone());
            self.all[index].identity = identity(settings, Some(wanted), edition);
            self.by_address.insert(wanted.address.into(), SourceId(index as u16));
        }
        self.removed.clear();
        for (id, source) in (0..).zip(&mut self.all) {
            let before = std::mem::replace(&mut source.address, source.settings.as_ref().map(|own| own.address));
            if before.is_some() && source.address.is_none() {
                self.removed.push(SourceId(id));
            }
        }
        self.is_unsaved = true;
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

    /// Those that the settings have.
    pub fn configured(&self) -> impl Iterator<Item = (SourceId, &SourceSettings)> {
        (0..).zip(&self.all).filter_map(|(id, source)| Some((SourceId(id), source.settings.as_ref()?)))
    }

    /// Those that the last change of settings took away.
    pub fn removed(&self) -> &[SourceId] {
        &self.removed
    }

    pub fn named(&self, name: &str) -> Option<SourceId> {
        self.configured().find(|(_, settings)| settings.name == name).map(|(id, _)| id)
    }

    /// The source with the longest prefix around `address`.
    pub fn at(&self, address: IpAddr) -> Option<SourceId> {
        self.by_address.covering(address.to_canonical().into()).next().map(|(_, id)| *id)
    }

    /// For usage that names its source, and no device in it.
    pub fn exporter(&self, id: SourceId) -> ExporterId {
        self.settings(id).map_or(ExporterId { source: id, host: 0 }, |own| ExporterId::new(id, own.address.addr()))
    }

    pub fn settings(&self, id: SourceId) -> Option<&SourceSettings> {
        self.get(id)?.settings.as_ref()
    }

    pub fn name(&self, id: SourceId) -> &str {
        self.get(id).map_or("", |source| &source.name)
    }

    pub fn space(&self, id: SourceId) -> Space {
        self.settings(id).map(|settings| settings.rules.space).unwrap_or_default()
    }

    pub fn activity(&self, id: SourceId) -> Activity {
        self.get(id).map(|source| source.activity).unwrap_or_default()
    }

    /// The identity that a new session of `source`, or of the gateway, takes.
    pub fn identity(&self, source: Option<SourceId>) -> &Arc<NasIdentity> {
        source.and_then(|id| self.get(id)).map_or(&self.gateway, |source| &source.identity)
    }

    /// Whether the gateway or another source has the same NAS-IP-Address.
    pub fn shares_nas_ip(&self, source: SourceId) -> bool {
        let ip = self.identity(Some(source)).ip;
        ip == self.gateway.ip || self.configured().any(|(id, _)| id != source && self.identity(Some(id)).ip == ip)
    }

    /// Whether any source may send RADIUS accounting.
    pub fn has_nases(&self) -> bool {
        self.has_nases
    }

    pub fn has_unsaved(&self) -> bool {
        self.is_unsaved
    }

    pub fn note_traffic(&mut self, id: SourceId, now: Time) {
        let Some(source) = self.all.get_mut(usize::from(id.0)) else { return };
        source.activity.last_flow = Some(now);
        for silences in [&mut source.silences, &mut self.of_all] {
            silences.pauses.extend(silences.present_pause(self.silence, self.longest_pause, now));
            silences.pauses.drain(..silences.pauses.len().saturating_sub(MAX_PAUSES));
            silences.last_traffic = now;
        }
    }

    pub fn note_first_total(&mut self, id: SourceId) {
        if let Some(source) = self.get_mut(id) {
            source.activity.first_totals += 1;
        }
    }

    /// A binding's traffic comes from another source than before.
    pub fn reroute(&mut self, from: Option<SourceId>, to: Option<SourceId>) {
        if let Some(source) = from.and_then(|id| self.get_mut(id)) {
            source.activity.serves -= 1;
        }
        if let Some(source) = to.and_then(|id| self.get_mut(id)) {
            source.activity.serves += 1;
        }
    }

    /// For how long since `active` the idle timer of a binding that `via` serves has stood still.
    ///
    /// A source that serves one binding alone may be silent because that subscriber is.
    pub fn paused(&self, via: Option<SourceId>, active: Time, now: Time) -> Duration {
        let paused = |silences: &Silences| -> Duration {
            let present = silences.present_pause(self.silence, self.longest_pause, now);
            silences.pauses.iter().copied().chain(present).map(|(from, to)| to.since(from.max(active))).sum()
        };
        let own = via.and_then(|id| self.get(id)).filter(|source| source.activity.serves > 1);
        own.map_or(Duration::ZERO, |source| paused(&source.silences)).max(paused(&self.of_all))
    }

    pub fn is_silent(&self, id: SourceId, now: Time) -> bool {
        !self.silence.is_zero() && self.get(id).is_some_and(|source| source.silences.last_traffic + self.silence <= now)
    }

    fn get(&self, id: SourceId) -> Option<&Source> {
        self.all.get(usize::from(id.0))
    }

    fn get_mut(&mut self, id: SourceId) -> Option<&mut Source> {
        self.all.get_mut(usize::from(id.0))
    }
}

impl Journaled for Sources {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        if std::mem::take(&mut self.is_unsaved) {
            row.push(&Change::Sources(self.all.iter().map(|source| source.name.clone()).collect()));
            row.push(&Change::SourceAddresses(self.all.iter().map(|source| source.address).collect()));
        }
    }

    fn begin_checkpoint(&mut self) {
        self.is_unsaved = true;
    }

    fn continue_checkpoint(&mut self, _row: &mut Row, _up_to: usize) -> bool {
        true
    }
}

impl Source {
    fn new(name: String, identity: &Arc<NasIdentity>, now: Time) -> Self {
        let silences = Silences { last_traffic: now, pauses: VecDeque::new() };
        Self {
            name,
            address: None,
            settings: None,
            identity: identity.clone(),
            activity: Activity::default(),
            silences,
        }
    }
}

impl Silences {
    fn present_pause(&self, silence: Duration, longest: Duration, now: Time) -> Option<(Time, Time)> {
        let from = self.last_traffic + silence;
        (!silence.is_zero() && from < now).then(|| (from, now.min(from + longest)))
    }
}

fn identity(settings: &Settings, source: Option<&SourceSettings>, edition: u32) -> Arc<NasIdentity> {
    Arc::new(NasIdentity {
        ip: source.and_then(|source| source.nas_ip).unwrap_or(settings.nas_ip),
        id: source.and_then(|source| source.nas_id.clone()).unwrap_or_else(|| settings.nas_id.clone()),
        swap_dir: settings.accounting.swap_dir,
        billed: settings.has_billing(),
        edition,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, settings};

    #[test]
    fn a_source_keeps_its_number_under_a_new_name_and_after_it_has_left() {
        let mut settings = settings();
        let mut sources = Sources::new(SavedSources::default(), &settings, 0, at(0), at(0));
        settings.sources[1].name = "renamed".into();
        settings.sources.remove(0);
        sources.reconfigure(&settings, 0, at(1));
        assert_eq!((sources.named("renamed"), sources.named("dpi")), (Some(SourceId(1)), None));
        assert_eq!((sources.removed(), sources.name(SourceId(0))), (&[SourceId(0)][..], "dpi"));
    }

    #[test]
    fn idle_timers_stand_still_while_a_source_of_several_subscribers_is_silent() {
        let mut sources = Sources::new(SavedSources::default(), &settings(), 0, at(0), at(0));
        let (silent, talking) = (SourceId(0), SourceId(1));
        for second in (0..=500).step_by(50) {
            sources.note_traffic(talking, at(second));
        }
        sources.reroute(None, Some(silent));
        assert_eq!(sources.paused(Some(silent), at(0), at(500)), Duration::ZERO);
        sources.reroute(None, Some(silent));
        assert_eq!(sources.paused(Some(silent), at(0), at(500)), Duration::from_secs(440));
    }
}
