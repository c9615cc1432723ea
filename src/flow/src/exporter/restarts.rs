//! What ends when an exporter restarts.

use super::{Exporter, Outcome};
use crate::boot::Boot;
use crate::header::{Header, Protocol, StreamKey, Transport};
use crate::restart::{Change, Mark};
use crate::sequence::Place;
use crate::sink::Sink;

impl Exporter {
    /// Call it before the message is read. Over TCP a restart shows as a new connection.
    pub(super) fn follow_restarts(&mut self, header: &Header, outcome: &mut Outcome, sink: &mut impl Sink) {
        let key = self.merged(header.stream);
        let mark = Mark::new(header, self.now);
        let Some(stream) = self.streams.get(key) else { return };
        let last_message = std::mem::replace(&mut stream.last_message, self.messages);
        if key.protocol == Protocol::Netflow5 || matches!(key.transport, Transport::Tcp { .. }) {
            return;
        }
        let is_new = stream.restarts.last.is_none();
        let place = if stream.losses.is_resumed { Place::Elsewhere } else { stream.sequence.place(header.sequence) };
        let change = stream.restarts.advance(mark, place);
        if stream.losses.is_resumed && change.is_some() {
            stream.sequence.end();
        }
        self.unsaved |= change.is_some() || stream.restarts.is_unsaved();
        match change {
            Some(Change::Restarted) if key.protocol == Protocol::Sflow5 => self.agent.restart(key.domain),
            Some(Change::Restarted) => {
                stream.boot = Boot::Unknown;
                self.end_run(key, last_message, outcome, sink);
            }
            Some(Change::Resumed) => {
                self.templates.set_ended(key, false);
                self.rates.resume(key.domain);
                self.has_new_templates = true;
                self.has_new_rates = true;
            }
            None if is_new && key.protocol != Protocol::Sflow5 => self.follow_new_port(key, mark),
            None => {}
        }
    }

    /// What was held from before the restart fits none of the templates and rates that are to come.
    fn end_run(&mut self, key: StreamKey, last_message: u64, outcome: &mut Outcome, sink: &mut impl Sink) {
        let port_varies = self.settings.port_varies;
        let is_own = |stream: StreamKey| stream.merged(port_varies) == key;
        self.stop_waiting_where(is_own, outcome, sink);
        self.discard_where(is_own, outcome);
        self.templates.set_ended(key, true);
        self.rates.end(key.domain, last_message);
        self.rate_waits.forget(key);
        self.has_sent_rates = false;
    }

    /// A restarted process often sends from a new port. It has no templates there, but would inherit the rates.
    fn follow_new_port(&mut self, key: StreamKey, mark: Mark) {
        let Some(before) = self.streams.predecessor(key) else { return };
        if before.restarts.last.is_some_and(|last| mark.shows_restart(last, Place::Elsewhere)) {
            self.rates.end(key.domain, before.last_message);
            self.unsaved = true;
        }
    }
}
