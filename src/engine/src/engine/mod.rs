//! The [`Engine`]: its inputs, its outputs, and what shares a commit.
//!
//! Its caller hands it the time, packets, commands and the results of commits, and polls it for packets to send and
//! commits to make. It hands each component's outputs to the next, and its own rules are those of order:
//! - [`usage`] takes usage from the meters through ownership, and [`credit`] into sessions.
//! - [`boundaries`] ends billing periods, and [`quotas`] acts on what users have used in them.
//! - [`losses`] stores the times from which usage may be missing.
//! - [`late`] bills what comes after a Stop, and [`back_billing`] what an operator claims.
//! - [`bindings`] takes a binding through its life: what is read before a Stop.
//! - [`addresses`] keeps its addresses, their ownership and their meters in step.
//! - [`nas`] follows the NASes' sessions and [`leases`] DHCP's, and [`claims`] settles their claims to addresses and usage.
//! - [`decisions`] carries out what billing, an operator, a timer or a bulk job has decided, and [`list`] a new list.

mod addresses;
mod back_billing;
mod bindings;
mod boundaries;
mod claims;
mod credit;
mod decisions;
mod late;
mod leases;
mod list;
mod losses;
mod nas;
mod quotas;
mod usage;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use analytics::traffic::{Enricher, Router};
use format::Storable;
use format::state::Manifest;
use radius::Code;
use radius::client::{Nonces, Transmit};
use tracing::warn;
use types::{Books, Now, Octets, SourceId, StopReason, Time, Uptime, plural};

use crate::answers::{Answer, DeferredRequests, Port, PortRequest, WaitingAnswers};
use crate::auth::{AuthClient, request_attributes};
use crate::back_billing::BackBills;
use crate::bulk::{BulkJobs, CHUNK};
use crate::commits::{Commit, CommitNumber, Commits, Urgency};
use crate::counters::{BatchIds, CounterNormalizer};
use crate::devices::Devices;
use crate::dhcp::DhcpClients;
use crate::directory::Directory;
use crate::dyn_auth::DynAuthServer;
use crate::events::{EventLog, EventLogExtent};
use crate::gaps::Gaps;
use crate::journal::{Journal, Journaled};
use crate::ledger::Ledger;
use crate::list::ListPlan;
use crate::meter::{Classifier, Meters};
use crate::nas::{NasServer, NasTracker};
use crate::outbox::{Backlog, Editions, Outbox, Page, Seq};
use crate::ownership::{Ownership, PastAssignments, UnheldUsage};
use crate::periods::{Periods, Schedule, Upcoming};
use crate::plans::Plans;
use crate::quota::{Accounts, CoaClient};
use crate::session::{RestoredBindings, SessionHistory, Sessions, Stop, Timers};
use crate::settings::{BoundaryRecords, FirstFlow, Settings};
use crate::sources::{SavedSources, Sources};
use crate::start::Start;
use crate::traffic::TrafficSlices;
use crate::view::{Acknowledgements, View};
use crate::wall_clock::WallClock;

/// How often the engine looks for first flows and for flows that need its attention.
const TICK: Duration = Duration::from_millis(100);
/// Changed bindings that make a commit worthwhile in the middle of a round.
const MANY_BINDINGS: usize = 16_384;
/// The same for bytes of events, and of the growth of sessions.
const MANY_BYTES: usize = 256 << 10;
const MUCH_GROWTH: usize = 1 << 20;

pub struct Engine {
    settings: Settings,
    /// The time of the input that is being handled.
    now: Now,
    wall_clock: WallClock,
    /// Its start, by both steady clocks.
    started: Time,
    started_uptime: Uptime,
    has_exited: bool,
    next_tick: Time,

    sources: Sources,
    devices: Devices,
    classifier: Arc<Classifier>,
    meters: Meters,
    round: usage::Round,
    counters: CounterNormalizer,
    batches: BatchIds,
    traffic: TrafficSlices,

    nas_server: NasServer,
    nas: NasTracker,
    dyn_auth: DynAuthServer,
    deferred: DeferredRequests,
    answers: WaitingAnswers,

    ownership: Ownership,
    sessions: Sessions,
    timers: Timers,
    bulk: BulkJobs,

    auth: AuthClient,
    outbox: Outbox,
    acknowledgements: Acknowledgements,

    periods: Periods,
    upcoming: Upcoming,
    plans: Plans,
    dhcp_clients: DhcpClients,
    accounts: Accounts,
    coa_client: CoaClient,

    ledger: Ledger,
    back_bills: BackBills,
    gaps: Gaps,
    /// The time before this start is a gap.
    was_down: bool,
    events: EventLog,
    journal: Journal,
    commits: Commits,
}

/// What the store held.
#[derive(Default)]
pub struct Restored {
    pub books: Books,
    pub history: SessionHistory,
    pub journal_bytes: u64,
    pub bindings: RestoredBindings,
    pub sources: SavedSources,
    pub editions: Editions,
    pub past: PastAssignments,
    pub unheld: UnheldUsage,
    pub gaps: Gaps,
    pub nas: NasTracker,
    pub counters: CounterNormalizer,
    pub batches: BatchIds,
    pub devices: Devices,
    pub periods: Option<Periods>,
    pub plans: Plans,
    pub dhcp_clients: DhcpClients,
    pub accounts: Accounts,
    pub ledger: Ledger,
    pub back_bills: BackBills,
}

impl Engine {
    /// What follows is the backlog, a Stop for each open session, an Accounting-On, and new Starts.
    pub(crate) fn start(manifest: &Manifest, mut restored: Restored, settings: Settings, start: Start) -> Self {
        let seed = start.seed;
        restored.nas.resume(manifest);
        restored.counters.resume(manifest);
        let last_commit = Now::from(manifest.now);
        let now = start.now(manifest);
        let last_believed = Now { unix_millis: manifest.believed_unix_millis, ..last_commit };
        let mut periods = restored.periods.unwrap_or_else(|| Periods::beginning(last_believed.stamp(last_commit.time)));
        let upcoming = periods.plan(Schedule { settings: &settings, plans: &restored.plans }, last_believed);
        let mut wall_clock = WallClock::new(last_believed);
        wall_clock.observe(now);
        let in_outbox = restored.books.pending - restored.bindings.pending();
        let backlog = Backlog { next: Seq(manifest.next_seq), records: manifest.backlog, pending: in_outbox };
        let mut nonces = Nonces::new(u128::from(seed[2]) << 64 | u128::from(seed[3]));
        let outbox = Outbox::new(settings.outbox.clone(), restored.editions, backlog, nonces.fork(), seed[1]);
        restored.ledger.resume(restored.books, Octets(manifest.books.claimed));
        restored.accounts.resume();
        let mut engine = Self {
            coa_client: CoaClient::new(nonces.fork(), seed[1]),
            now,
            started: now.time,
            started_uptime: start.uptime,
            has_exited: false,
            next_tick: now.time,
            sources: Sources::new(restored.sources, &settings, outbox.editions().present(), last_commit.time, now.time),
            devices: restored.devices,
            classifier: classifier(&settings),
            meters: Meters::new(settings.meter_size),
            round: usage::Round::new(Time::from_millis(manifest.metered_until)),
            counters: restored.counters,
            batches: restored.batches,
            traffic: TrafficSlices::new(wall_clock.believed(now.time)),
            nas_server: NasServer::default(),
            nas: restored.nas,
            dyn_auth: DynAuthServer::default(),
            deferred: DeferredRequests::default(),
            answers: WaitingAnswers::default(),
            ownership: Ownership::new(settings.meter_size, restored.past, restored.unheld),
            sessions: Sessions::new(restored.bindings.finish(seed[1]), restored.history, last_commit, seed[0]),
            timers: Timers::new(now.time),
            bulk: BulkJobs::default(),
            auth: AuthClient::new(&settings.outbox.servers, nonces, now.time),
            outbox,
            acknowledgements: Acknowledgements::default(),
            periods,
            upcoming,
            plans: restored.plans,
            dhcp_clients: restored.dhcp_clients,
            accounts: restored.accounts,
            ledger: restored.ledger,
            back_bills: restored.back_bills,
            gaps: restored.gaps,
            was_down: false,
            events: EventLog::new(manifest.events),
            journal: Journal::new(manifest.journal, restored.journal_bytes),
            commits: Commits::new(last_commit.time),
            wall_clock,
            settings,
        };
        engine.follow_settings();
        engine.follow_clock();
        engine.tell_meters_of_boundaries();
        if engine.settings.accounting.on_off && !start.sessions_go_on(manifest) {
            engine.bulk.split_all(Stop::new(StopReason::SourceReboot, last_commit.time));
        } else {
            engine.bulk.start_all();
        }
        if start.sessions_go_on(manifest) {
            engine.outbox.go_on_with(manifest.server, now.time);
        }
        engine.bulk.review_all();
        engine.resume_bindings();
        engine.forget_old();
        engine
    }

    /// No session stops because of it, unless its network is gone or billing comes or goes.
    pub fn reconfigure(&mut self, settings: Settings) {
        let before = std::mem::replace(&mut self.settings, settings);
        let after = &self.settings;
        self.outbox.reconfigure(after.outbox.clone());
        self.sources.reconfigure(after, self.outbox.editions().present(), self.now.time);
        self.auth.reconfigure(&after.outbox.servers);
        self.round.begin_by(self.now.time + after.reading_interval());
        let classifies_anew = before.all_spaces().ne(after.all_spaces())
            || before.rating_groups != after.rating_groups
            || before.billing_periods.calendar != after.billing_periods.calendar;
        if before.rating_groups.free != after.rating_groups.free {
            self.sessions.settle_all_untold();
        }
        if classifies_anew {
            self.classifier = classifier(after);
        }
        if classifies_anew
            || before.accounting != after.accounting
            || (before.sources != after.sources && self.coa_client.len() > 0)
            || before.traffic.by_package != after.traffic.by_package
        {
            self.bulk.review_all();
        }
        if before.has_billing() != after.has_billing() {
            self.bulk.split_all(Stop::new(StopReason::Suspended, self.now.time));
        }
        if before.quotas != after.quotas || before.billing_periods != after.billing_periods {
            self.accounts.review_all();
        }
        self.follow_settings();
        self.plan_periods();
        self.follow_clock();
        self.follow_outbox();
    }

    pub fn apply_list(&mut self, plan: ListPlan) {
        self.bulk.apply_list(plan);
    }

    /// Begins to record the last Stops and Off, or with `on_off = false` the last Interims. What is metered
    /// afterwards stays in sessions that the next start announces.
    pub fn shut_down(&mut self) {
        self.bulk.shut_down(self.settings.accounting.on_off, self.now.time);
        self.round.begin_by(self.now.time);
    }

    /// The flows from now on are for the next process or node, and so are the sessions' timers.
    pub fn hand_over(&mut self) {
        self.bulk.hand_over();
    }

    /// Returns the commit that holds all that has been received, and tells the next start that this was no crash.
    pub fn commit_last(&mut self) -> CommitNumber {
        self.take_all_usage();
        self.has_exited = true;
        self.commit_soon()
    }

    /// Sets the clock, and takes in the flows that may bear on what comes next. Call it before any other input.
    pub fn advance(&mut self, now: Now) {
        self.now = Now { time: now.time.max(self.now.time), ..now };
        self.wall_clock.observe(self.now);
        self.follow_clock();
        self.take_urgent_usage();
    }

    /// Does a bounded share of whatever is due.
    pub fn handle_timeout(&mut self) {
        let now = self.now.time;
        if self.next_tick <= now {
            self.next_tick = now + TICK;
            self.forget_old();
        }
        self.continue_round();
        self.outbox.handle_timeout(now);
        self.follow_outbox();
        self.time_out_authorizations();
        self.time_out_coa_requests();
        if self.store_keeps_up() {
            self.do_bulk_work();
            self.continue_closing();
            self.review_accounts();
            self.take_deferred_requests();
            if !self.bulk.holds_timers() {
                self.meet_deadlines();
            }
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) or a poll next has something to do, if no flow comes.
    pub fn poll_timeout(&self) -> Option<Time> {
        let work = [
            (self.is_busy() || self.accounts.has_reviews()).then_some(self.now.time),
            self.closing_deadline(),
            self.timers.next().filter(|_| !self.bulk.holds_timers()),
            self.cut_deadline(),
        ];
        let others = [
            self.round_deadline(),
            self.commit_deadline(),
            self.outbox.poll_timeout(self.now.time),
            self.auth.poll_timeout(),
            self.coa_client.poll_timeout(),
            Some(self.upcoming.at).filter(|next| self.now.time < *next),
        ];
        work.into_iter().filter(|_| self.store_keeps_up()).chain(others).flatten().min()
    }

    /// When to look at the meters at the latest, since receive threads wake nobody.
    pub fn next_tick(&self) -> Time {
        self.next_tick
    }

    /// A request for a billing server, or for a NAS.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        let Settings { auth, outbox, .. } = &self.settings;
        let describe = |slot| request_attributes(&self.sessions[slot], &outbox.vocabulary);
        let access_request = self.auth.poll_transmit(describe, auth, outbox.timeout, self.now.time);
        access_request
            .or_else(|| self.coa_client.poll_transmit(self.now.time))
            .or_else(|| self.outbox.poll_transmit(self.now.time))
    }

    /// A datagram on a socket that [`poll_transmit`](Self::poll_transmit) named.
    pub fn handle_reply(&mut self, from: SocketAddr, socket: u8, datagram: &[u8]) {
        // A server may take several kinds of request on one port.
        let is_for_coa = datagram.first().is_some_and(|code| *code >= Code::DisconnectRequest as u8);
        if is_for_coa && self.coa_client.talks_to(from) {
            return self.take_coa_reply(from, socket, datagram);
        }
        let is_accounting = datagram.first().is_none_or(|code| *code == Code::AccountingResponse as u8);
        if self.outbox.talks_to(from) && (is_accounting || !self.auth.talks_to(from)) {
            self.outbox.handle_reply(from, socket, datagram, self.now.time);
            self.follow_outbox();
        } else if let Some(answer) =
            self.auth.handle_reply(from, socket, datagram, &self.settings.outbox, self.now.time)
        {
            self.take_auth_answer(answer);
        }
    }

    /// The host at `from` said that nothing listens there.
    pub fn handle_refusal(&mut self, from: SocketAddr) {
        self.outbox.handle_refusal(from, self.now.time);
    }

    pub fn handle_request(&mut self, request: PortRequest) {
        // A Start that follows an On must not be taken for one of the sessions that the On ends.
        if request.port == Port::Nas && (self.bulk.is_restarting_source() || !self.deferred.is_empty()) {
            self.deferred.push(request);
        } else {
            self.take_request(request);
        }
    }

    /// An answer whose request is committed.
    pub fn poll_answer(&mut self) -> Option<Answer> {
        self.answers.poll(self.commits.confirmed())
    }

    /// The commit that holds everything so far. It is made without delay.
    pub fn commit_soon(&mut self) -> CommitNumber {
        self.commits.request()
    }

    pub fn committed(&self) -> CommitNumber {
        self.commits.confirmed()
    }

    pub fn is_commit_due(&self) -> bool {
        self.commit_deadline().is_some_and(|deadline| deadline <= self.now.time)
    }

    /// Usage, sessions, records, events and the books, all as of one instant. One that fails must be tried again until
    /// it succeeds.
    pub fn poll_commit(&mut self) -> Option<Commit> {
        if !self.is_commit_due() {
            return None;
        }
        let now = self.now;
        self.commits.begin(!self.bulk.is_restarting_source(), now.time);
        self.round.note_commit();
        let (journal, mut tables) = self.journal_and_tables();
        let changes = journal.next_row(&mut tables, now.time);
        let events = self.events.next_row(self.reports_now());
        let manifest = self.manifest();
        Some(Commit {
            manifest: manifest.encode(),
            changes,
            first_row: manifest.journal.first_row,
            outbox: self.outbox.poll_writes(),
            events,
            first_events: manifest.events.first,
            digest: Default::default(),
        })
    }

    /// `page` is what the commit asked to have read.
    pub fn handle_committed(&mut self, page: Option<Page>) {
        self.commits.finish();
        self.coa_client.handle_committed(self.commits.confirmed(), self.now.time);
        let has_read = page.is_some();
        self.outbox.handle_committed(page);
        self.follow_outbox();
        if has_read {
            let delay = self.settings.accounting.auth_sync_delay;
            self.auth.review_stops(|seq| self.outbox.is_unsettled(seq), delay, self.now.time);
        }
    }

    /// The journal begins one by itself when it has grown.
    pub fn begin_checkpoint(&mut self) {
        let (journal, mut tables) = self.journal_and_tables();
        journal.begin_checkpoint(&mut tables);
    }

    /// The reports have durably taken the events below `next`. Call it before the first commit too.
    pub fn events_taken(&mut self, next: u64) {
        self.events.taken(next);
    }

    /// Keeps an exporter's templates for the next start.
    pub fn save_exporter(&mut self, address: IpAddr, packed: Vec<u8>) {
        self.devices.save_templates(address, packed, self.now.time);
    }

    /// Keeps how far an exporter's messages are metered. Call it when a round is due, so that they share its commit.
    pub fn save_sequences(&mut self, address: IpAddr, packed: Vec<u8>) {
        self.devices.save_sequences(address, packed, self.now.time);
    }

    /// Keeps what a router has said, so that its classes hold from the first flow after a restart.
    pub fn save_router(&mut self, address: IpAddr, router: Router) {
        self.devices.save_router(address, router, self.now.time);
    }

    pub fn view(&self) -> View<'_> {
        View {
            now: self.now,
            clock_stepped: self.wall_clock.last_step(),
            settings: &self.settings,
            directory: self.directory(),
            classifier: &self.classifier,
            meters: &self.meters,
            sessions: &self.sessions,
            ledger: &self.ledger,
            back_bills: &self.back_bills,
            gaps: &self.gaps,
            periods: &self.periods,
            plans: &self.plans,
            dhcp_clients: &self.dhcp_clients,
            accounts: &self.accounts,
            coa_client: &self.coa_client,
            outbox: &self.outbox,
            auth: &self.auth,
            nas_server: &self.nas_server,
            dyn_auth: &self.dyn_auth,
            journal: &self.journal,
            acknowledgements: &self.acknowledgements,
        }
    }

    pub fn now(&self) -> Now {
        self.now
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    pub fn event_log(&self) -> EventLogExtent {
        self.events.extent()
    }

    /// Whether a restart, a switch, a reload or a shutdown is still being worked through.
    pub fn is_busy(&self) -> bool {
        self.bulk.is_busy() || !self.deferred.is_empty()
    }

    pub fn is_applying_list(&self) -> bool {
        self.bulk.is_applying_list()
    }

    pub fn is_applying_leases(&self) -> bool {
        self.bulk.has_leases()
    }

    pub fn meters(&self) -> Meters {
        self.meters.clone()
    }

    pub fn classifier(&self) -> Arc<Classifier> {
        self.classifier.clone()
    }

    pub fn enricher(&self) -> Option<Arc<Enricher>> {
        self.traffic.enricher()
    }

    pub fn source_id(&self, name: &str) -> Option<SourceId> {
        self.sources.named(name)
    }

    pub fn saved_exporters(&self) -> impl Iterator<Item = (IpAddr, &[u8])> {
        self.devices.templates()
    }

    pub fn saved_sequences(&self) -> impl Iterator<Item = (IpAddr, &[u8])> {
        self.devices.sequences()
    }

    pub fn saved_routers(&self) -> impl Iterator<Item = (IpAddr, &Router)> {
        self.devices.routers()
    }

    fn reports_now(&self) -> Now {
        self.wall_clock.believed(self.now.time)
    }

    fn directory(&self) -> Directory<'_> {
        Directory {
            bindings: self.sessions.bindings(),
            ownership: &self.ownership,
            nas: &self.nas,
            sources: &self.sources,
        }
    }

    fn follow_settings(&mut self) {
        let settings = &self.settings;
        let first_flow_binds = settings.on_first_flow != FirstFlow::Ignore;
        self.meters.lock().configure(settings.limits.meters, first_flow_binds, &settings.rating_groups);
        self.coa_client.reconfigure(&settings.sources);
        self.sessions.has_rows_by_period = settings.boundary_records != BoundaryRecords::None;
        self.ownership.past.set_late_flow_wait(settings.accounting.late_flow_wait);
        self.traffic.configure(&settings.traffic, settings.networks_by_space());
        self.events.configure(settings.reports.clone(), self.reports_now());
        for (name, bindings) in self.view().left_behind() {
            warn!(
                "the source {name} has left the settings, and leaves {} behind that it can no longer stop; \
                 put it back, or end them with `session stop`",
                plural(bindings, "binding")
            );
        }
    }

    fn take_request(&mut self, PortRequest { port, from, local, arrived, datagram }: PortRequest) {
        if self.answers.is_full() || self.bulk.is_shutting_down() {
            return;
        }
        let answer = match port {
            Port::Nas => self.take_nas_request(from, &datagram, arrived.min(self.now.time)),
            Port::Coa => self.take_dyn_auth_request(from, &datagram),
        };
        if let Some(packet) = answer {
            self.answers.push(self.commits.request(), Answer { port, to: from, local, packet });
        }
    }

    fn take_deferred_requests(&mut self) {
        for _ in 0..CHUNK {
            if self.bulk.is_restarting_source() {
                return;
            }
            let Some(request) = self.deferred.pop() else { return };
            self.take_request(request);
        }
    }

    fn forget_old(&mut self) {
        let now = self.now.time;
        let uptime = now.since(self.started);
        let limits = self.settings.limits;
        self.meters.lock().tidy(now);
        self.forget_past();
        self.counters.expire(now, uptime, limits);
        self.batches.expire(now, uptime);
        self.nas.expire(now, uptime, self.settings.accounting.binding_timeout, limits.sessions);
        self.follow_nas_notices();
        self.nas_server.expire(now);
        self.dyn_auth.expire(now);
    }

    fn cut_deadline(&self) -> Option<Time> {
        self.events.cut_deadline(self.reports_now()).filter(|_| !self.bulk.is_shutting_down())
    }

    /// Work that makes records waits while the store is behind, so that memory stays bounded.
    fn store_keeps_up(&self) -> bool {
        self.outbox.unwritten() < CHUNK
            && self.sessions.bindings().unsaved() < 2 * MANY_BINDINGS
            && self.unsaved_users() < 2 * MANY_BINDINGS
            && self.events.unsaved_bytes() < 4 * MANY_BYTES
    }

    fn commit_deadline(&self) -> Option<Time> {
        let bindings = self.sessions.bindings();
        let has_much = bindings.unsaved() >= MANY_BINDINGS
            || bindings.unsaved_growth_bytes() >= MUCH_GROWTH
            || self.unsaved_users() >= MANY_BINDINGS
            || self.events.unsaved_bytes() >= MANY_BYTES;
        let urgency = if has_much || (self.round.awaits_commit() && self.has_unsaved()) {
            Urgency::Now
        } else if !self.outbox.has_writes() && !self.journal.is_checkpointing() {
            if bindings.len() > 0 || self.settings.is_in_cluster { Urgency::Heartbeat } else { Urgency::None }
        } else if self.settings.is_in_cluster && self.outbox.unwritten() < CHUNK {
            Urgency::SoonInCluster
        } else {
            Urgency::Soon
        };
        self.commits.deadline(urgency, self.now.time)
    }

    fn unsaved_users(&self) -> usize {
        self.accounts.unsaved() + self.plans.unsaved() + self.dhcp_clients.unsaved()
    }

    /// The outbox aside.
    fn has_unsaved(&self) -> bool {
        self.sessions.bindings().unsaved() > 0
            || self.sessions.bindings().unsaved_growth_bytes() > 0
            || self.events.unsaved_bytes() > 0
            || self.ledger.has_unsaved()
            || self.accounts.has_unsaved()
            || self.unsaved_users() > 0
            || self.gaps.has_unsaved()
            || self.sources.has_unsaved()
            || self.ownership.has_unsaved()
            || self.nas.has_unsaved()
            || self.counters.has_unsaved()
            || self.batches.has_unsaved()
            || self.devices.has_unsaved()
    }

    fn journal_and_tables(&mut self) -> (&mut Journal, Vec<&mut dyn Journaled>) {
        let mut tables: Vec<&mut dyn Journaled> = vec![&mut self.sources, self.outbox.editions_table()];
        tables.extend([self.sessions.table(), self.batches.table(), &mut self.gaps]);
        tables.extend(self.ledger.tables());
        tables.extend([self.back_bills.table(), self.plans.table(), &mut self.accounts]);
        tables.push(&mut self.dhcp_clients);
        tables.extend(self.ownership.tables());
        tables.extend(self.nas.tables());
        tables.extend(self.counters.tables());
        tables.extend(self.devices.tables());
        (&mut self.journal, tables)
    }

    fn manifest(&mut self) -> Manifest {
        let in_meters = {
            let mut meters = self.meters.lock();
            self.ledger.add(&meters.take_books());
            meters.unread()
        };
        let pending = self.sessions.bindings().census().pending + self.outbox.pending();
        let mut manifest = Manifest {
            now: self.now.into(),
            books: self.ledger.save(pending, in_meters),
            next_seq: self.outbox.next_seq().0,
            backlog: self.outbox.len(),
            journal: self.journal.extent(),
            events: self.events.stored_extent(),
            is_shadow: self.settings.is_shadow,
            server: self.outbox.server_in_use(),
            is_shutting_down: self.bulk.is_shutting_down(),
            uptime: (self.started_uptime + self.now.time.since(self.started)).into(),
            believed_unix_millis: self.reports_now().unix_millis,
            metered_until: self.metered_until().millis(),
            has_exited: self.has_exited,
            periods: Some(self.periods.to_stored()),
            ..Manifest::default()
        };
        self.sessions.save(&mut manifest);
        self.counters.save(&mut manifest);
        self.nas.save(&mut manifest);
        manifest
    }
}

fn classifier(settings: &Settings) -> Arc<Classifier> {
    let zone = &settings.billing_periods.calendar.0;
    Arc::new(Classifier::new(settings.networks_by_space(), &settings.rating_groups, zone))
}
