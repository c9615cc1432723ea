//! Records out of a stream of bytes. All numbers are big-endian.

use bytes::{Buf, BytesMut};

/// The processor's number, and the length of all that follows as four ASCII digits.
const PREFACE: usize = 5;
/// Source, destination, their ports and the flow context, which stand before the tag.
const ADDRESSING: usize = 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub tag: u32,
    pub values: Vec<Value>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Integer(i64),
    Float(f64),
    Boolean(bool),
    Text(Vec<u8>),
    /// Of a type that is not known.
    Bytes(Vec<u8>),
}

/// Nothing marks where a record begins, so the rest of such a stream cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FramingError {
    #[error("a record's length is not four digits; is the sender set to RDRv1?")]
    Length,
    #[error("a record is shorter than its header")]
    Header,
    #[error("field {0} of a record runs past its end, or has a size that its type cannot have")]
    Field(u8),
    #[error("a record has {0} bytes after its last field")]
    Rest(usize),
}

#[derive(Default)]
pub struct Stream(BytesMut);

impl Stream {
    pub fn handle_bytes(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// `None` until a whole record has come.
    pub fn poll_record(&mut self) -> Result<Option<Record>, FramingError> {
        let Some(([_, digits @ ..], rest)) = self.0.split_first_chunk::<PREFACE>() else { return Ok(None) };
        let add = |length: usize, digit: &u8| digit.is_ascii_digit().then(|| length * 10 + usize::from(digit - b'0'));
        let length = digits.iter().try_fold(0, add).ok_or(FramingError::Length)?;
        let Some(body) = rest.get(..length) else { return Ok(None) };
        let record = record(body)?;
        self.0.advance(PREFACE + length);
        Ok(Some(record))
    }

    /// The beginning of a record that is not yet whole.
    pub fn unread(&self) -> &[u8] {
        &self.0
    }
}

fn record(body: &[u8]) -> Result<Record, FramingError> {
    let header = body.get(ADDRESSING..).and_then(<[u8]>::split_first_chunk);
    let (&[tag @ .., count], mut rest): (&[u8; 5], _) = header.ok_or(FramingError::Header)?;
    let values =
        (1..=count).map(|number| field(&mut rest).ok_or(FramingError::Field(number))).collect::<Result<_, _>>()?;
    if rest.is_empty() {
        Ok(Record { tag: u32::from_be_bytes(tag), values })
    } else {
        Err(FramingError::Rest(rest.len()))
    }
}

fn field(rest: &mut &[u8]) -> Option<Value> {
    let kind = rest.try_get_u8().ok()?;
    let size = rest.try_get_u32().ok()?;
    Some(match (kind, rest.split_off(..size as usize)?) {
        (11, &[byte]) => Value::Integer(byte.cast_signed().into()),
        (12, &[a, b]) => Value::Integer(i16::from_be_bytes([a, b]).into()),
        (13, &[a, b, c, d]) => Value::Integer(i32::from_be_bytes([a, b, c, d]).into()),
        (14, &[byte]) => Value::Integer(byte.into()),
        (15, &[a, b]) => Value::Integer(u16::from_be_bytes([a, b]).into()),
        (16, &[a, b, c, d]) => Value::Integer(u32::from_be_bytes([a, b, c, d]).into()),
        (21, &[a, b, c, d]) => Value::Float(f32::from_be_bytes([a, b, c, d]).into()),
        (31, &[byte]) => Value::Boolean(byte != 0),
        (11..=16 | 21 | 31, _) => return None,
        (41, text) => Value::Text(text.into()),
        (_, bytes) => Value::Bytes(bytes.into()),
    })
}
