//! The identifiers of a fixed pool of sockets: the least recently used goes first, and never one in flight.

use std::collections::VecDeque;

use radius::{Authenticator, Packet, Secret, Unverified};

/// `T` is what the caller remembers about a request.
pub struct Identifiers<T> {
    sockets: usize,
    slots: Vec<Slot<T>>,
    free: VecDeque<Identifier>,
    in_flight: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identifier {
    pub socket: u8,
    pub number: u8,
}

struct Slot<T> {
    /// It stays after a timeout until the slot is used again, so that a late reply is recognised.
    request: Option<(Authenticator, T)>,
    in_flight: bool,
    in_free: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadReply {
    #[error("it answers no request")]
    Unsolicited,
    #[error(transparent)]
    Unverified(#[from] Unverified),
}

impl<T> Identifiers<T> {
    pub fn new(sockets: usize) -> Self {
        let all = (0..=u8::MAX)
            .flat_map(|number| (0..sockets).map(move |socket| Identifier { socket: socket as u8, number }));
        let slots = (0..sockets * 256).map(|_| Slot { request: None, in_flight: false, in_free: true }).collect();
        Self { sockets, slots, free: all.collect(), in_flight: 0 }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// The identifier to [`occupy`](Self::occupy) next.
    pub fn next_free(&mut self) -> Option<Identifier> {
        loop {
            let identifier = self.free.pop_front()?;
            let slot = self.slot_mut(identifier)?;
            slot.in_free = false;
            if !slot.in_flight {
                return Some(identifier);
            }
        }
    }

    pub fn occupy(&mut self, identifier: Identifier, authenticator: Authenticator, request: T) {
        let Some(slot) = self.slot_mut(identifier) else { return };
        slot.request = Some((authenticator, request));
        if !std::mem::replace(&mut slot.in_flight, true) {
            self.in_flight += 1;
        }
    }

    /// The last request under this identifier, if it is unanswered.
    pub fn request(&self, identifier: Identifier) -> Option<&(Authenticator, T)> {
        self.slots.get(self.index(identifier)?)?.request.as_ref()
    }

    /// The request has timed out.
    pub fn release(&mut self, identifier: Identifier) {
        let Some(slot) = self.slot_mut(identifier) else { return };
        let (was_in_flight, was_in_free) = (slot.in_flight, slot.in_free);
        (slot.in_flight, slot.in_free) = (false, true);
        self.in_flight -= usize::from(was_in_flight);
        if !was_in_free {
            self.free.push_back(identifier);
        }
    }

    /// The request that `reply` truly answers.
    pub fn verify(&self, socket: u8, reply: &Packet, secret: &Secret) -> Result<(Identifier, &T), BadReply> {
        let identifier = Identifier { socket, number: reply.identifier };
        let (authenticator, request) = self.request(identifier).ok_or(BadReply::Unsolicited)?;
        reply.verify_reply(*authenticator, secret)?;
        Ok((identifier, request))
    }

    /// The request is answered.
    pub fn finish(&mut self, identifier: Identifier) {
        self.release(identifier);
        if let Some(slot) = self.slot_mut(identifier) {
            slot.request = None;
        }
    }

    fn slot_mut(&mut self, identifier: Identifier) -> Option<&mut Slot<T>> {
        let index = self.index(identifier)?;
        self.slots.get_mut(index)
    }

    fn index(&self, Identifier { socket, number }: Identifier) -> Option<usize> {
        (usize::from(socket) < self.sockets).then(|| usize::from(number) * self.sockets + usize::from(socket))
    }
}
