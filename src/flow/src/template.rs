//! Templates as they stand on the wire (RFC 3954, sections 5.2 and 6.1; RFC 7011, section 3.4).

use super::element::Element;
use super::header::Protocol;
use super::malformed::Malformed;
use super::wire::{Reader, is_zero};

/// The longest templates in use, from DPI boxes, have about 200 fields.
pub const MAX_FIELDS: usize = 512;
/// Sets with lower ids hold templates, or are reserved.
pub const FIRST_DATA_SET: u16 = 256;
/// The length of a field that carries its length in each record. Some devices use it in v9 too.
pub const VARIABLE: u16 = u16::MAX;
const ENTERPRISE_BIT: u16 = 0x8000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Template {
    pub kind: Kind,
    pub fields: Vec<Field>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Data,
    /// The first `scope` fields say what the others apply to.
    Options {
        scope: u16,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    pub enterprise: u32,
    pub number: u16,
    pub length: u16,
}

impl Field {
    pub fn element(self) -> Element {
        Element { enterprise: self.enterprise, number: self.number }
    }
}

impl Template {
    /// The fixed record of NetFlow v5, in the elements that v9 took over from it.
    pub fn v5() -> Self {
        #[rustfmt::skip]
        let fields = [
            (8, 4), (12, 4), (15, 4), (10, 2), (14, 2), (2, 4), (1, 4), (22, 4), (21, 4), (7, 2), (11, 2), (210, 1),
            (6, 1), (4, 1), (5, 1), (16, 2), (17, 2), (9, 1), (13, 1), (210, 2),
        ];
        Self { kind: Kind::Data, fields: fields.map(|(number, length)| Field { enterprise: 0, number, length }).into() }
    }

    pub fn shortest_record(&self) -> usize {
        self.fields.iter().map(|field| if field.length == VARIABLE { 1 } else { usize::from(field.length) }).sum()
    }

    pub fn has_possible_length(&self) -> bool {
        (1..usize::from(u16::MAX)).contains(&self.shortest_record())
    }
}

/// The sets in a message's body, each with its id. A set of a wrong length is the last.
pub fn sets(body: &[u8]) -> impl Iterator<Item = Result<(u16, &[u8]), Malformed>> {
    let mut reader = Reader::new(body);
    std::iter::from_fn(move || {
        let left = Some(reader.rest()).filter(|rest| !is_zero(rest))?.len();
        let (set, length) = reader.u16().zip(reader.u16())?;
        let Some(bytes) = usize::from(length).checked_sub(4).and_then(|length| reader.take(length)) else {
            reader = Reader::new(&[]);
            return Some(Err(Malformed::SetLength { set, length, left }));
        };
        Some(Ok((set, bytes)))
    })
}

/// What one record of a template set asks for.
#[derive(Debug)]
pub enum Definition<'a> {
    Define {
        id: u16,
        template: &'a Template,
    },
    Withdraw {
        id: u16,
    },
    /// Of the templates for data, or of those for options.
    WithdrawAll {
        options: bool,
    },
}

/// The records of a template set or an options template set.
pub struct TemplateSet<'a> {
    reader: Reader<'a>,
    ipfix: bool,
    options: bool,
}

impl<'a> TemplateSet<'a> {
    /// `None` if sets with this id hold no templates.
    pub fn new(protocol: Protocol, set: u16, body: &'a [u8]) -> Option<Self> {
        let ipfix = protocol == Protocol::Ipfix;
        let known = matches!((ipfix, set), (false, 0 | 1) | (true, 2 | 3));
        known.then_some(Self { reader: Reader::new(body), ipfix, options: set % 2 == 1 })
    }

    pub fn is_for_options(&self) -> bool {
        self.options
    }

    /// Parses into `scratch`, so that the refresh of a known template allocates nothing.
    pub fn next<'s>(&mut self, scratch: &'s mut Template) -> Result<Option<Definition<'s>>, Malformed> {
        if is_zero(self.reader.rest()) {
            return Ok(None);
        }
        let (Some(id), Some(count)) = (self.reader.u16(), self.reader.u16()) else { return Ok(None) };
        match (id, count) {
            (2 | 3, 0) if self.ipfix => return Ok(Some(Definition::WithdrawAll { options: self.options })),
            (..FIRST_DATA_SET, _) => return Err(Malformed::TemplateId(id)),
            (_, 0) if self.ipfix => return Ok(Some(Definition::Withdraw { id })),
            _ => {}
        }
        let (kind, count) = self.shape(id, count)?;
        scratch.kind = kind;
        scratch.fields.clear();
        for _ in 0..count {
            scratch.fields.push(self.field().ok_or(Malformed::ShortTemplate(id))?);
        }
        Ok(Some(Definition::Define { id, template: scratch }))
    }

    fn shape(&mut self, id: u16, first: u16) -> Result<(Kind, u16), Malformed> {
        if !self.options {
            return Ok((Kind::Data, first));
        }
        let second = self.reader.u16().ok_or(Malformed::ShortTemplate(id))?;
        match self.ipfix {
            true if second <= first => Ok((Kind::Options { scope: second }, first)),
            // NetFlow v9 gives the bytes that the scope and the options take, where IPFIX counts fields.
            false if first.is_multiple_of(4) => Ok((Kind::Options { scope: first / 4 }, first / 4 + second / 4)),
            _ => Err(Malformed::Scope(id)),
        }
    }

    fn field(&mut self) -> Option<Field> {
        let number = self.reader.u16()?;
        let length = self.reader.u16()?;
        Some(if self.ipfix && number & ENTERPRISE_BIT != 0 {
            Field { enterprise: self.reader.u32()?, number: number & !ENTERPRISE_BIT, length }
        } else {
            Field { enterprise: 0, number, length }
        })
    }
}
