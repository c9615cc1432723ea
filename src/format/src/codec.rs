//! Stored types to bytes and back.

use serde::{Deserialize, Serialize};

/// Stored bytes that cannot be what was written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Damaged(pub String);

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(value, &mut bytes);
    bytes
}

pub fn append<T: Serialize + ?Sized>(value: &T, bytes: &mut Vec<u8>) {
    *bytes = postcard::to_extend(value, std::mem::take(bytes)).expect("stored types have known lengths");
}

/// One value that fills `bytes`.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Damaged> {
    match take(bytes)? {
        (value, []) => Ok(value),
        (_, rest) => Err(Damaged(format!("{} bytes follow the end of a stored value", rest.len()))),
    }
}

/// One value, and what a later format has added after it. Bytes of the earlier format end before that.
pub fn decode_extended<'a, T: Deserialize<'a>, More: Deserialize<'a>>(
    bytes: &'a [u8],
) -> Result<(T, Option<More>), Damaged> {
    match take(bytes)? {
        (value, []) => Ok((value, None)),
        (value, rest) => Ok((value, Some(decode(rest)?))),
    }
}

/// The first value in `bytes`, and what follows it.
pub fn take<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<(T, &'a [u8]), Damaged> {
    postcard::take_from_bytes(bytes).map_err(|error| Damaged(format!("a stored value cannot be decoded: {error}")))
}

/// Values that were appended one after another. An error is the last item.
pub fn decode_all<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> impl Iterator<Item = Result<T, Damaged>> {
    std::iter::from_fn(move || {
        if bytes.is_empty() {
            return None;
        }
        let taken = take(std::mem::take(&mut bytes));
        Some(taken.map(|(value, rest)| {
            bytes = rest;
            value
        }))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_after_a_value_are_damage() {
        assert_eq!(decode::<u32>(&[7]), Ok(7));
        assert_eq!(decode::<u32>(&[7, 0, 0]), Err(Damaged("2 bytes follow the end of a stored value".into())));
    }

    #[test]
    fn a_series_ends_at_its_first_error() {
        let mut bytes = encode(&300u32);
        append(&1u32, &mut bytes);
        bytes.push(0x80);
        let values: Vec<Option<u32>> = decode_all(&bytes).map(Result::ok).collect();
        assert_eq!(values, [Some(300), Some(1), None]);
    }
}
