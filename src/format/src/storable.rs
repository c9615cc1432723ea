//! The tie between a live type and the type that it is stored as.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Damaged, append, decode, encode};

pub trait Storable: Sized {
    type Stored: Serialize + DeserializeOwned;

    fn to_stored(&self) -> Self::Stored;

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged>;

    fn to_bytes(&self) -> Vec<u8> {
        encode(&self.to_stored())
    }

    fn append_bytes(&self, bytes: &mut Vec<u8>) {
        append(&self.to_stored(), bytes);
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self, Damaged> {
        Self::from_stored(decode(bytes)?)
    }
}

/// Implements [`Storable`] for a struct, field by field. A field whose stored name differs is `live as stored`.
///
/// Both structs are taken apart whole, so a field that only one of them has does not compile.
#[macro_export]
macro_rules! storable_struct {
    ($live:ty => $stored:ty { $($field:ident $(as $stored_field:ident)?),* $(,)? }) => {
        impl $crate::Storable for $live {
            type Stored = $stored;

            fn to_stored(&self) -> $stored {
                $(let $field = $crate::Storable::to_stored(&self.$field);)*
                Self::Stored { $($($stored_field:)? $field),* }
            }

            fn from_stored(stored: $stored) -> Result<Self, $crate::Damaged> {
                let Self::Stored { $($($stored_field:)? $field),* } = stored;
                Ok(Self { $($field: $crate::Storable::from_stored($field)?),* })
            }
        }
    };
}

/// Implements [`Storable`] for an enum whose variants have the names of the stored ones, in any order.
#[macro_export]
macro_rules! storable_enum {
    ($live:ty => $stored:ty { $($variant:ident $(($($item:ident),*))? $({ $($field:ident),* })?),* $(,)? }) => {
        impl $crate::Storable for $live {
            type Stored = $stored;

            fn to_stored(&self) -> $stored {
                type Stored = $stored;
                match self {
                    $(Self::$variant $(($($item),*))? $({ $($field),* })? => Stored::$variant
                        $(($($crate::Storable::to_stored($item)),*))?
                        $({ $($field: $crate::Storable::to_stored($field)),* })?,)*
                }
            }

            fn from_stored(stored: $stored) -> Result<Self, $crate::Damaged> {
                type Stored = $stored;
                Ok(match stored {
                    $(Stored::$variant $(($($item),*))? $({ $($field),* })? => Self::$variant
                        $(($($crate::Storable::from_stored($item)?),*))?
                        $({ $($field: $crate::Storable::from_stored($field)?),* })?,)*
                })
            }
        }
    };
}

/// Implements [`Storable`] for a struct of one unnamed field, which is stored as that field is.
#[macro_export]
macro_rules! storable_newtype {
    ($live:ty => $stored:ty) => {
        impl $crate::Storable for $live {
            type Stored = $stored;

            fn to_stored(&self) -> $stored {
                $crate::Storable::to_stored(&self.0)
            }

            fn from_stored(stored: $stored) -> Result<Self, $crate::Damaged> {
                $crate::Storable::from_stored(stored).map(Self)
            }
        }
    };
}

macro_rules! stored_as_itself {
    ($($kind:ty),*) => {$(
        impl Storable for $kind {
            type Stored = Self;

            fn to_stored(&self) -> Self {
                self.clone()
            }

            fn from_stored(stored: Self) -> Result<Self, Damaged> {
                Ok(stored)
            }
        }
    )*};
}

stored_as_itself!(
    bool, u8, u16, u32, u64, i64, i128, f64, String, PathBuf, Duration, IpAddr, Ipv4Addr, IpNet, SocketAddr
);

impl Storable for usize {
    type Stored = u64;

    fn to_stored(&self) -> u64 {
        *self as u64
    }

    fn from_stored(stored: u64) -> Result<Self, Damaged> {
        stored.try_into().map_err(|_| Damaged(format!("the stored count {stored} is too large")))
    }
}

impl<T: Storable> Storable for Option<T> {
    type Stored = Option<T::Stored>;

    fn to_stored(&self) -> Self::Stored {
        self.as_ref().map(T::to_stored)
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        stored.map(T::from_stored).transpose()
    }
}

impl<T: Storable> Storable for Arc<T> {
    type Stored = T::Stored;

    fn to_stored(&self) -> Self::Stored {
        T::to_stored(self)
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        T::from_stored(stored).map(Self::new)
    }
}

impl<T: Storable> Storable for Box<T> {
    type Stored = Box<T::Stored>;

    fn to_stored(&self) -> Self::Stored {
        Box::new(T::to_stored(self))
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        T::from_stored(*stored).map(Self::new)
    }
}

impl<A: Storable, B: Storable> Storable for (A, B) {
    type Stored = (A::Stored, B::Stored);

    fn to_stored(&self) -> Self::Stored {
        (self.0.to_stored(), self.1.to_stored())
    }

    fn from_stored((first, second): Self::Stored) -> Result<Self, Damaged> {
        Ok((A::from_stored(first)?, B::from_stored(second)?))
    }
}

impl<T: Storable> Storable for Range<T> {
    type Stored = (T::Stored, T::Stored);

    fn to_stored(&self) -> Self::Stored {
        (self.start.to_stored(), self.end.to_stored())
    }

    fn from_stored((start, end): Self::Stored) -> Result<Self, Damaged> {
        Ok(T::from_stored(start)?..T::from_stored(end)?)
    }
}

impl<T: Storable, const N: usize> Storable for [T; N]
where
    [T::Stored; N]: Serialize + DeserializeOwned,
{
    type Stored = [T::Stored; N];

    fn to_stored(&self) -> Self::Stored {
        self.each_ref().map(T::to_stored)
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        let items: Vec<T> = Storable::from_stored(Vec::from(stored))?;
        Ok(items.try_into().unwrap_or_else(|_| unreachable!("each item gives one")))
    }
}

impl<T: Storable> Storable for Vec<T> {
    type Stored = Vec<T::Stored>;

    fn to_stored(&self) -> Self::Stored {
        self.iter().map(T::to_stored).collect()
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        stored.into_iter().map(T::from_stored).collect()
    }
}

impl<T: Storable> Storable for VecDeque<T> {
    type Stored = Vec<T::Stored>;

    fn to_stored(&self) -> Self::Stored {
        self.iter().map(T::to_stored).collect()
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        stored.into_iter().map(T::from_stored).collect()
    }
}

impl<K: Storable + Ord, V: Storable> Storable for BTreeMap<K, V> {
    type Stored = Vec<(K::Stored, V::Stored)>;

    fn to_stored(&self) -> Self::Stored {
        self.iter().map(|(key, value)| (key.to_stored(), value.to_stored())).collect()
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        stored.into_iter().map(Storable::from_stored).collect()
    }
}
