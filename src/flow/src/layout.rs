//! Where a template's fields lie in a record, and the walk over the records of a set.

use super::element::{self as ie, Element};
use super::header::Protocol;
use super::sink::{CHUNK_RECORDS, RecordChunk};
use super::template::{Kind, MAX_FIELDS, Template, VARIABLE};
use super::wire::{Reader, big_endian, is_zero};

/// The scope fields of NetFlow v9 have a numbering of their own (RFC 3954, section 6.1).
const V9_SCOPES: [(u16, Element); 3] = [(2, ie::INGRESS_INTERFACE), (3, ie::LINE_CARD), (5, ie::TEMPLATE)];

/// The place of one field. The default stands for a field that the template lacks, and reads as zero or empty.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slot {
    /// A number is the eight bytes at `word`, shifted and masked, so that no length needs a branch of its own.
    mask: u64,
    word: u16,
    shift: u8,
    /// How many variable-length fields come before this one.
    run: u16,
    /// From the start of its run.
    offset: u16,
    length: u16,
}

impl Slot {
    fn new(run: u16, offset: u16, length: u16) -> Self {
        let bytes = if length <= 8 { length } else { 0 };
        // The word ends with the field where it can, and so lies within the record.
        let end = offset.saturating_add(bytes);
        let word = end.saturating_sub(8);
        let shift = 8u16.saturating_sub(end) as u8 * 8;
        let mask = u64::MAX.checked_shr(64 - 8 * u32::from(bytes)).unwrap_or(0);
        Self { mask, word, shift, run, offset, length }
    }

    pub fn is_present(self) -> bool {
        self.length != 0
    }

    pub fn length(self) -> u16 {
        self.length
    }

    pub fn is_variable(self) -> bool {
        self.length == VARIABLE
    }
}

/// A template's fields with their slots, for compiling a plan. Where an element repeats, the first comes first.
pub struct FieldSlots(Vec<(Element, Slot)>);

impl FieldSlots {
    pub fn new(protocol: Protocol, template: &Template) -> Self {
        let v9_scope = match template.kind {
            Kind::Options { scope } if protocol == Protocol::Netflow9 => usize::from(scope),
            _ => 0,
        };
        let mut run = 0u16;
        let mut offset = 0u16;
        let mut field_slots = Vec::with_capacity(template.fields.len());
        for (index, field) in template.fields.iter().enumerate() {
            let slot = Slot::new(run, offset, field.length);
            if index >= v9_scope {
                field_slots.push((field.element(), slot));
            } else if let Some(&(_, element)) = V9_SCOPES.iter().find(|(number, _)| *number == field.number) {
                field_slots.push((element, slot));
            }
            (run, offset) = match field.length {
                VARIABLE => (run.saturating_add(1), 0),
                length => (run, offset.saturating_add(length)),
            };
        }
        field_slots.retain(|(_, slot)| slot.is_present());
        Self(field_slots)
    }

    /// The first of `elements` that the template has in a size that a number can have.
    pub fn number(&self, elements: &[Element]) -> Slot {
        let slot_of = |&element| self.all(element).find(|slot| slot.length <= 8 || slot.is_variable());
        elements.iter().find_map(slot_of).unwrap_or_default()
    }

    pub fn has_number(&self, element: Element) -> bool {
        self.number(&[element]).is_present()
    }

    /// The element in whatever size it has.
    pub fn bytes(&self, element: Option<Element>) -> Slot {
        element.and_then(|element| self.all(element).next()).unwrap_or_default()
    }

    /// Every occurrence of `element` that can be an address, with its position among the fields.
    pub fn addresses(&self, element: Element) -> impl Iterator<Item = (usize, Slot)> {
        let fits = move |&(found, slot): &(Element, Slot)| found == element && matches!(slot.length, 4 | 16 | VARIABLE);
        self.0.iter().enumerate().filter(move |(_, place)| fits(place)).map(|(index, &(_, slot))| (index, slot))
    }

    fn all(&self, element: Element) -> impl Iterator<Item = Slot> {
        self.0.iter().filter(move |(found, _)| *found == element).map(|&(_, slot)| slot)
    }
}

/// One data record. Plans are generic over it, so that fixed layouts pay nothing for variable ones.
pub trait Record<'a> {
    fn bytes(&self, slot: Slot) -> &'a [u8];
    fn number(&self, slot: Slot) -> u64;
}

/// Takes the records of a set.
pub trait Visit<'a> {
    fn visit(&mut self, record: &impl Record<'a>);

    /// Up to [`CHUNK_RECORDS`] records, which can be gone through more than once.
    #[inline]
    fn visit_chunk(&mut self, records: impl RecordChunk<Item: Record<'a>>) {
        for record in records {
            self.visit(&record);
        }
    }
}

/// How to step from one record to the next.
#[derive(Debug)]
pub struct Layout {
    /// The fixed bytes before each variable-length field.
    runs: Box<[usize]>,
    /// The fixed bytes after the last of them.
    tail: usize,
}

/// What a walk found.
#[derive(Clone, Copy, Debug)]
pub struct WalkResult {
    pub records: u32,
    /// The last record ran past the end of the set.
    pub cut_short: bool,
}

impl Layout {
    pub fn new(template: &Template) -> Self {
        let mut runs = Vec::new();
        let mut tail = 0;
        for field in &template.fields {
            match field.length {
                VARIABLE => runs.push(std::mem::take(&mut tail)),
                length => tail += usize::from(length),
            }
        }
        Self { runs: runs.into(), tail }
    }

    /// What is too short for a record is padding, zero or not. So are zeros at the end, however many.
    #[inline]
    pub fn walk<'a>(&self, set: &'a [u8], visitor: &mut impl Visit<'a>) -> WalkResult {
        if !self.runs.is_empty() {
            return self.walk_variable(set, visitor);
        }
        let length = self.tail.max(1);
        let records = set.chunks_exact(length).rposition(|record| !is_zero(record)).map_or(0, |last| last + 1);
        for chunk in set[..records * length].chunks(CHUNK_RECORDS * length) {
            visitor.visit_chunk(chunk.chunks_exact(length).map(Fixed));
        }
        WalkResult { records: records as u32, cut_short: false }
    }

    pub fn count(&self, set: &[u8]) -> WalkResult {
        self.walk(set, &mut Skip)
    }

    #[inline(never)]
    fn walk_variable<'a>(&self, set: &'a [u8], visitor: &mut impl Visit<'a>) -> WalkResult {
        let shortest = self.runs.iter().sum::<usize>() + self.runs.len() + self.tail;
        let padding = set.iter().rev().take_while(|&&byte| byte == 0).count();
        let has_record = |at: usize| set.len() - at >= shortest.max(padding + 1);
        let mut buffer = [0; MAX_FIELDS + 1];
        let runs = self.runs.len() + 1;
        let mut at = 0;
        let mut walked = WalkResult { records: 0, cut_short: false };
        while has_record(at) && !walked.cut_short {
            let mut count = 0;
            for starts in buffer.chunks_exact_mut(runs).take(CHUNK_RECORDS) {
                match self.measure(set, at, starts) {
                    Some(end) => (at, count) = (end, count + 1),
                    None => walked.cut_short = true,
                }
                if walked.cut_short || !has_record(at) {
                    break;
                }
            }
            visitor.visit_chunk(buffer.chunks_exact(runs).take(count).map(|starts| Variable { set, starts }));
            walked.records += count as u32;
        }
        walked
    }

    /// Notes where in `set` each run of the record at `at` begins, and returns where the record ends.
    fn measure(&self, set: &[u8], at: usize, starts: &mut [u16]) -> Option<usize> {
        let mut reader = Reader::new(set.get(at..)?);
        for (run, start) in starts.iter_mut().enumerate() {
            *start = u16::try_from(set.len() - reader.rest().len()).ok()?;
            match self.runs.get(run) {
                Some(&fixed) => reader.take(fixed).and_then(|_| variable_field(&mut reader))?,
                None => reader.take(self.tail)?,
            };
        }
        Some(set.len() - reader.rest().len())
    }
}

struct Skip;

impl<'a> Visit<'a> for Skip {
    fn visit(&mut self, _: &impl Record<'a>) {}
}

/// RFC 7011, section 7.
fn variable_field<'a>(reader: &mut Reader<'a>) -> Option<&'a [u8]> {
    let length = match reader.u8()? {
        255 => reader.u16()?,
        short => short.into(),
    };
    reader.take(length.into())
}

struct Fixed<'a>(&'a [u8]);

impl<'a> Record<'a> for Fixed<'a> {
    #[inline]
    fn bytes(&self, slot: Slot) -> &'a [u8] {
        let start = usize::from(slot.offset);
        self.0.get(start..start + usize::from(slot.length)).unwrap_or_default()
    }

    #[inline]
    fn number(&self, slot: Slot) -> u64 {
        let start = usize::from(slot.word);
        match self.0.get(start..start + 8).and_then(<[u8]>::first_chunk) {
            Some(&word) => u64::from_be_bytes(word).wrapping_shr(slot.shift.into()) & slot.mask,
            None => number_in_short(self.0, slot.offset, slot.length),
        }
    }
}

#[cold]
fn number_in_short(record: &[u8], offset: u16, length: u16) -> u64 {
    let start = usize::from(offset);
    big_endian(record.get(start..start + usize::from(length)).unwrap_or_default())
}

struct Variable<'a, 's> {
    set: &'a [u8],
    starts: &'s [u16],
}

impl<'a> Variable<'a, '_> {
    #[inline]
    fn run(&self, slot: Slot) -> &'a [u8] {
        let start = self.starts.get(usize::from(slot.run)).copied().unwrap_or_default();
        self.set.get(usize::from(start)..).unwrap_or_default()
    }
}

impl<'a> Record<'a> for Variable<'a, '_> {
    #[inline]
    fn bytes(&self, slot: Slot) -> &'a [u8] {
        if !slot.is_variable() {
            return Fixed(self.run(slot)).bytes(slot);
        }
        let field = self.run(slot).get(usize::from(slot.offset)..).unwrap_or_default();
        variable_field(&mut Reader::new(field)).unwrap_or_default()
    }

    #[inline]
    fn number(&self, slot: Slot) -> u64 {
        if slot.is_variable() { big_endian(self.bytes(slot)) } else { Fixed(self.run(slot)).number(slot) }
    }
}
