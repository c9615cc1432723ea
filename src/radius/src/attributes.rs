//! A list of attributes, kept in wire form so that it is echoed and signed exactly.

use std::iter;
use std::marker::PhantomData;

use bytes::{BufMut, BytesMut};
use types::{BadLength, MAX_VALUE, Name};

use super::value::Value;

/// An attribute's number, with the type of its value: `[u8]` for text and binary.
#[derive(Debug)]
pub struct Attribute<T: ?Sized> {
    pub number: u8,
    value: PhantomData<T>,
}

impl<T: ?Sized> Attribute<T> {
    pub const fn new(number: u8) -> Self {
        Self { number, value: PhantomData }
    }
}

/// Attributes whose lengths are known to add up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(BytesMut);

impl Attributes {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(BytesMut::with_capacity(bytes))
    }

    /// `None` if an attribute's length is broken.
    pub fn parse(wire: &[u8]) -> Option<Self> {
        let walked: usize = walk(wire).map(|(_, value)| 2 + value.len()).sum();
        (walked == wire.len()).then(|| Self(wire.into()))
    }

    pub fn wire(&self) -> &[u8] {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = (u8, &[u8])> {
        walk(&self.0)
    }

    pub fn contains<T: ?Sized>(&self, attribute: Attribute<T>) -> bool {
        self.iter().any(|(number, _)| number == attribute.number)
    }

    pub fn get<T: Value>(&self, attribute: Attribute<T>) -> Option<T> {
        self.all(attribute).next()
    }

    /// A badly formed value voids only its own attribute (RFC 6929 2.8).
    pub fn all<T: Value>(&self, attribute: Attribute<T>) -> impl Iterator<Item = T> {
        self.all_octets(Attribute::new(attribute.number)).filter_map(T::decode)
    }

    pub fn octets(&self, attribute: Attribute<[u8]>) -> Option<&[u8]> {
        self.all_octets(attribute).next()
    }

    pub fn all_octets(&self, attribute: Attribute<[u8]>) -> impl Iterator<Item = &[u8]> {
        self.iter().filter(move |(number, value)| *number == attribute.number && !value.is_empty()).map(|pair| pair.1)
    }

    pub fn add<T: Value>(&mut self, attribute: Attribute<T>, value: T) {
        self.add_with(attribute.number, |out| value.encode(out));
    }

    pub fn name(&self, attribute: Attribute<[u8]>) -> Option<Name> {
        Name::new(self.octets(attribute)?).ok()
    }

    pub fn add_name(&mut self, attribute: Attribute<[u8]>, name: &Name) {
        self.add_octets(attribute, name.bytes()).expect("a name fits an attribute");
    }

    pub fn add_octets(&mut self, attribute: Attribute<[u8]>, value: &[u8]) -> Result<(), BadLength> {
        if !(1..=MAX_VALUE).contains(&value.len()) {
            return Err(BadLength(value.len()));
        }
        self.add_with(attribute.number, |out| out.put_slice(value));
        Ok(())
    }

    pub fn extend(&mut self, other: &Self) {
        self.0.put_slice(&other.0);
    }

    /// The attributes for whose number `keep` holds, in their order.
    pub fn filtered(&self, keep: impl Fn(u8) -> bool) -> Self {
        let mut kept = Self::default();
        for (number, value) in self.iter().filter(|(number, value)| keep(*number) && !value.is_empty()) {
            kept.add_with(number, |out| out.put_slice(value));
        }
        kept
    }

    /// `write` must add at most [`MAX_VALUE`] bytes.
    pub(super) fn add_with(&mut self, number: u8, write: impl FnOnce(&mut BytesMut)) {
        let start = self.0.len();
        self.0.put_slice(&[number, 0]);
        write(&mut self.0);
        debug_assert!(self.0.len() - start <= 2 + MAX_VALUE);
        self.0[start + 1] = (self.0.len() - start) as u8;
    }
}

impl format::Storable for Attributes {
    type Stored = Vec<u8>;

    fn to_stored(&self) -> Vec<u8> {
        self.wire().into()
    }

    fn from_stored(wire: Vec<u8>) -> Result<Self, format::Damaged> {
        Self::parse(&wire).ok_or_else(|| format::Damaged("a stored attribute's length is broken".into()))
    }
}

/// Type-length-value items, up to the first whose length is broken.
pub(super) fn walk(mut wire: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    iter::from_fn(move || {
        let [number, length, rest @ ..] = wire else { return None };
        let (value, rest) = rest.split_at_checked(usize::from(*length).checked_sub(2)?)?;
        wire = rest;
        Some((*number, value))
    })
}
