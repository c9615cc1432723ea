//! Gaps in a stream's sequence numbers. They are reported, and never billed.

/// Gaps that a late message can still fill. Older ones stay counted as lost.
const MAX_OPEN_GAPS: usize = 64;
/// A jump further ahead is a restart: no outage loses this much and then goes on.
pub const MAX_GAP: u32 = 1 << 26;
/// A message more than this many messages behind, and in no gap, is not late but the first after a restart.
const REORDER_MESSAGES: u32 = 64;
const MAX_VOTES: i8 = 4;

/// A message's claim on the sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageNumber {
    pub number: u32,
    /// How many numbers it takes up. `None` where records could not be counted, for want of a template.
    pub count: Option<u32>,
    /// How many of those are options records, which some exporters leave out.
    pub options: u32,
    /// By the exporter's clock.
    pub exported: Option<u64>,
}

/// Where a number lies in the sequence so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    JustAhead,
    /// In a gap, or not far behind.
    MayBeLate,
    Elsewhere,
}

#[derive(Debug, Default)]
pub struct Sequence {
    /// The message that is furthest ahead.
    front: Option<MessageNumber>,
    /// Above zero, the exporter's numbers include the message that carries them, as softflowd's do.
    inclusive_votes: i8,
    largest_count: u32,
    open: Vec<Gap>,
    pub gaps: u64,
    pub lost: u64,
    pub restarts: u64,
}

#[derive(Clone, Copy, Debug)]
struct Gap {
    start: u32,
    length: u32,
}

impl Sequence {
    /// Returns how many numbers the message shows to be missing.
    pub fn advance(&mut self, message: MessageNumber) -> u32 {
        self.largest_count = self.largest_count.max(message.count.unwrap_or(1));
        let Some(front) = self.front else {
            self.front = Some(message);
            return 0;
        };
        let ahead = message.number.wrapping_sub(front.number);
        if ahead <= MAX_GAP {
            return self.move_ahead(front, message, ahead);
        }
        let near = ahead.wrapping_neg() <= self.reorder_span();
        if message.exported <= front.exported && (self.fill(message) || near) {
            return 0;
        }
        self.front = Some(message);
        self.open.clear();
        self.restarts += 1;
        0
    }

    pub fn place(&self, number: u32) -> Place {
        let Some(front) = self.front else { return Place::Elsewhere };
        if (1..=self.reorder_span()).contains(&number.wrapping_sub(front.number)) {
            return Place::JustAhead;
        }
        let is_missing = self.open.iter().any(|gap| number.wrapping_sub(gap.start) <= gap.length);
        if is_missing || front.number.wrapping_sub(number) <= self.reorder_span() {
            Place::MayBeLate
        } else {
            Place::Elsewhere
        }
    }

    /// The message that is furthest ahead, and whether the numbers include the message that carries them.
    pub fn save(&self) -> Option<(MessageNumber, bool)> {
        Some((self.front?, self.inclusive_votes > 0))
    }

    pub fn restored(front: MessageNumber, is_inclusive: bool) -> Self {
        Self { front: Some(front), inclusive_votes: if is_inclusive { MAX_VOTES } else { 0 }, ..Self::default() }
    }

    pub fn end(&mut self) {
        self.front = None;
        self.open.clear();
    }

    /// The first number that no message has taken up yet.
    pub fn next(&self) -> Option<u32> {
        let front = self.front?;
        if self.inclusive_votes > 0 { Some(front.number) } else { Some(front.number.wrapping_add(front.count?)) }
    }

    fn reorder_span(&self) -> u32 {
        self.largest_count.saturating_mul(REORDER_MESSAGES)
    }

    fn move_ahead(&mut self, front: MessageNumber, message: MessageNumber, ahead: u32) -> u32 {
        if ahead == 0 && message.count == Some(0) && self.inclusive_votes < 0 {
            // A message of templates alone, overtaken by the data that shares its number.
            return 0;
        }
        if front.count.is_some() && message.count.is_some() && ahead > 0 {
            let vote = i8::from(message.spans(ahead)) - i8::from(front.spans(ahead));
            // A loss can look like the other numbering by chance, so one vote is never enough to change sides.
            let vote = if self.inclusive_votes == 0 { 2 * vote } else { vote };
            self.inclusive_votes = (self.inclusive_votes + vote).clamp(-MAX_VOTES, MAX_VOTES);
        }
        let expected = self.next();
        self.front = Some(message);
        let Some((expected, start)) = expected.zip(self.start(message)) else { return 0 };
        let length = start.wrapping_sub(expected);
        if length == 0 || length > MAX_GAP {
            return 0;
        }
        self.lost += u64::from(length);
        self.open_gap(Gap { start: expected, length });
        length
    }

    /// Takes a late message out of the gap that it left.
    fn fill(&mut self, message: MessageNumber) -> bool {
        let start = self.start(message).unwrap_or(message.number);
        let Some(index) = self.open.iter().position(|gap| start.wrapping_sub(gap.start) < gap.length) else {
            return false;
        };
        if message.count == Some(0) {
            return true;
        }
        let gap = self.open.remove(index);
        let before = start.wrapping_sub(gap.start);
        let filled = message.count.unwrap_or(u32::MAX).min(gap.length - before);
        self.gaps -= 1;
        self.lost -= u64::from(filled);
        self.open_gap(Gap { start: gap.start, length: before });
        self.open_gap(Gap { start: start.wrapping_add(filled), length: gap.length - before - filled });
        true
    }

    fn open_gap(&mut self, gap: Gap) {
        if gap.length == 0 {
            return;
        }
        if self.open.len() == MAX_OPEN_GAPS {
            self.open.remove(0);
        }
        self.open.push(gap);
        self.gaps += 1;
    }

    fn start(&self, message: MessageNumber) -> Option<u32> {
        if self.inclusive_votes > 0 { Some(message.number.wrapping_sub(message.count?)) } else { Some(message.number) }
    }
}

impl MessageNumber {
    fn spans(self, numbers: u32) -> bool {
        self.count.is_some_and(|count| numbers == count || numbers == count.saturating_sub(self.options))
    }
}
