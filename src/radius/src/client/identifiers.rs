//! The identifiers of a fixed pool of sockets: the least recently used goes first, and never one in flight.

use std::collections::VecDeque;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identifier {
    pub socket: u8,
    pub number: u8,
}

/// `T` is what is remembered about a request.
pub struct Identifiers<T> {
    sockets: usize,
    slots: Vec<Slot<T>>,
    free: VecDeque<Identifier>,
    in_flight: usize,
}

struct Slot<T> {
    /// It stays after a timeout until the slot is used again, so that a late reply is recognised.
    request: Option<T>,
    in_flight: bool,
    in_free_list: bool,
}

impl<T> Identifiers<T> {
    pub fn new(sockets: usize) -> Self {
        let all = (0..=u8::MAX)
            .flat_map(|number| (0..sockets).map(move |socket| Identifier { socket: socket as u8, number }));
        let slots = (0..sockets * 256).map(|_| Slot { request: None, in_flight: false, in_free_list: true }).collect();
        Self { sockets, slots, free: all.collect(), in_flight: 0 }
    }

    pub fn sockets(&self) -> usize {
        self.sockets
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// The identifier to [`occupy`](Self::occupy) next.
    pub fn next_free(&mut self) -> Option<Identifier> {
        loop {
            let identifier = self.free.pop_front()?;
            let slot = self.slot_mut(identifier)?;
            slot.in_free_list = false;
            if !slot.in_flight {
                return Some(identifier);
            }
        }
    }

    pub fn occupy(&mut self, identifier: Identifier, request: T) {
        let Some(slot) = self.slot_mut(identifier) else { return };
        slot.request = Some(request);
        if !std::mem::replace(&mut slot.in_flight, true) {
            self.in_flight += 1;
        }
    }

    /// The last request under this identifier, if it is unanswered.
    pub fn request(&self, identifier: Identifier) -> Option<&T> {
        self.slots.get(self.index(identifier)?)?.request.as_ref()
    }

    /// The request has timed out.
    pub fn release(&mut self, identifier: Identifier) {
        let Some(slot) = self.slot_mut(identifier) else { return };
        let was_in_flight = std::mem::replace(&mut slot.in_flight, false);
        let was_in_free_list = std::mem::replace(&mut slot.in_free_list, true);
        self.in_flight -= usize::from(was_in_flight);
        if !was_in_free_list {
            self.free.push_back(identifier);
        }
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
