//! What every kind of record is made of: typed columns, and an [`Origin`] with a stable key.

use std::fmt::{self, Write};
use std::sync::Arc;

use format::{records as stored, storable_enum, storable_struct};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use md5::{Digest, Md5};
use types::{RatingGroup, Stamp};

/// A kind of record. It travels with its records, so a queue stays readable when the settings change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schema {
    pub name: String,
    /// The last are those of the [`Origin`].
    pub columns: Vec<Column>,
    /// The columns by which a table keeps its rows, beginning with the time by which they age.
    pub order: Vec<String>,
    /// A further column by which rows are looked up.
    pub lookup: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub name: String,
    pub kind: Type,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Integer,
    /// An integer that it makes sense to add up.
    Amount,
    Text,
    Time,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Null,
    Integer(i128),
    Text(String),
    Time(Stamp),
}

storable_struct!(Schema => stored::Schema { name, columns, order, lookup });
storable_struct!(Column => stored::Column { name, kind });
storable_enum!(Type => stored::Type { Integer, Amount, Text, Time });
storable_enum!(Value => stored::Value { Null, Integer(number), Text(text), Time(stamp) });

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub source: Option<String>,
    /// When the event that completed the record was committed.
    pub arrived: Stamp,
    pub gateway: String,
    /// 32 hex digits, which no other record of any gateway has.
    pub record_key: String,
}

/// A kind of record whose columns are fixed.
pub trait Record: Sized {
    fn schema() -> &'static Arc<Schema>;
    fn into_values(self) -> Vec<Value>;
    /// `None` if the values do not fit the schema.
    fn from_values(values: Vec<Value>) -> Option<Self>;
}

/// What a column of a [`Record`] can hold.
pub trait Field: Sized {
    const TYPE: Type;
    fn into_value(self) -> Value;
    fn from_value(value: Value) -> Option<Self>;
}

/// Declares a [`Record`]: its table's name, the columns of [`Schema::order`] and [`Schema::lookup`], and its fields.
macro_rules! record {
    (
        $(#[$doc:meta])* $name:ident in $table:literal by $order:expr, lookup $lookup:expr;
        { $($(#[$field_doc:meta])* $field:ident: $kind:ty,)* }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $kind,)*
            pub origin: Origin,
        }

        impl Record for $name {
            fn schema() -> &'static Arc<Schema> {
                static SCHEMA: LazyLock<Arc<Schema>> = LazyLock::new(|| {
                    let columns = vec![$(Column::new(stringify!($field), <$kind>::TYPE)),*];
                    Schema::new($table, columns, &$order, $lookup)
                });
                &SCHEMA
            }

            fn into_values(self) -> Vec<Value> {
                self.origin.after([$(self.$field.into_value()),*])
            }

            fn from_values(values: Vec<Value>) -> Option<Self> {
                let values = &mut values.into_iter();
                Some(Self { $($field: Field::from_value(values.next()?)?,)* origin: Origin::take(values)? })
            }
        }
    };
}
pub(super) use record;

impl Schema {
    pub fn new(name: &str, mut columns: Vec<Column>, order: &[&str], lookup: Option<&str>) -> Arc<Self> {
        columns.extend(Origin::COLUMNS.map(|(name, kind)| Column::new(name, kind)));
        let order = order.iter().map(|column| column.to_string()).collect();
        Arc::new(Self { name: name.into(), columns, order, lookup: lookup.map(String::from) })
    }

    /// The column by which rows age.
    pub fn time(&self) -> &str {
        self.order.first().map_or("arrived", String::as_str)
    }

    /// A name that two columns have.
    pub fn clash(&self) -> Option<&str> {
        let mut seen = std::collections::HashSet::new();
        self.columns.iter().find(|column| !seen.insert(column.name_on_servers())).map(|column| column.name.as_str())
    }
}

impl Column {
    pub fn new(name: &str, kind: Type) -> Self {
        Self { name: name.into(), kind }
    }

    /// To PostgreSQL, `SELECT user` asks who is logged in.
    pub fn name_on_servers(&self) -> &str {
        if self.name == "user" { "username" } else { &self.name }
    }
}

impl Origin {
    const COLUMNS: [(&str, Type); 4] =
        [("source", Type::Text), ("arrived", Type::Time), ("gateway", Type::Text), ("record_key", Type::Text)];

    /// The key is `beginning`, which keeps an index in order, filled up with a digest of `identity`.
    pub(super) fn new(
        gateway: &str,
        source: Option<String>,
        arrived: Stamp,
        beginning: impl fmt::Display,
        identity: &[u8],
    ) -> Self {
        let digest = Md5::digest(identity);
        let mut record_key = String::with_capacity(64);
        let _ = write!(record_key, "{beginning}{:032X}", u128::from_be_bytes(digest.into()));
        record_key.truncate(32);
        Self { source, arrived, gateway: gateway.into(), record_key }
    }

    /// A record's values: its own, and then these.
    pub(super) fn after(self, own: impl IntoIterator<Item = Value>) -> Vec<Value> {
        let Self { source, arrived, gateway, record_key } = self;
        let origin = [source.into_value(), Value::Time(arrived), Value::Text(gateway), Value::Text(record_key)];
        own.into_iter().chain(origin).collect()
    }

    pub(super) fn take(values: &mut impl Iterator<Item = Value>) -> Option<Self> {
        Some(Self {
            source: Field::from_value(values.next()?)?,
            arrived: Field::from_value(values.next()?)?,
            gateway: Field::from_value(values.next()?)?,
            record_key: Field::from_value(values.next()?)?,
        })
    }
}

impl Value {
    /// Bytes that are not UTF-8 become `\xff`, as in a name.
    pub fn text(bytes: &[u8]) -> Self {
        let mut text = String::with_capacity(bytes.len());
        for chunk in bytes.utf8_chunks() {
            text.push_str(chunk.valid());
            for byte in chunk.invalid() {
                let _ = write!(text, "\\x{byte:02x}");
            }
        }
        Self::Text(text)
    }

    pub fn integer(&self) -> Option<i128> {
        match self {
            Self::Integer(number) => Some(*number),
            Self::Time(stamp) => Some(stamp.0.into()),
            Self::Null | Self::Text(_) => None,
        }
    }

    /// For CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it.
    pub fn cell(&self, zone: &TimeZone) -> String {
        let is_formula = |text: &str| {
            text.starts_with(['\t', '\r', '\n'])
                || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        };
        match self {
            Self::Text(text) if is_formula(text) => format!("'{text}"),
            Self::Time(stamp) => {
                let time = Timestamp::from(*stamp);
                time.display_with_offset(zone.to_offset(time)).to_string()
            }
            other => other.to_string(),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => Ok(()),
            Self::Integer(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
            Self::Time(stamp) => Timestamp::from(*stamp).fmt(f),
        }
    }
}

macro_rules! field {
    ($kind:ty as $type:ident, $into:expr, $variant:ident => $from:expr) => {
        impl Field for $kind {
            const TYPE: Type = Type::$type;

            fn into_value(self) -> Value {
                Value::$variant($into(self))
            }

            fn from_value(value: Value) -> Option<Self> {
                let Value::$variant(inner) = value else { return None };
                $from(inner)
            }
        }
    };
}

field!(String as Text, String::from, Text => Some);
field!(Stamp as Time, Stamp::from, Time => Some);
field!(u64 as Amount, i128::from, Integer => |number| u64::try_from(number).ok());
field!(u32 as Integer, i128::from, Integer => |number| u32::try_from(number).ok());
field!(bool as Integer, i128::from, Integer => |number| Some(number != 0));
field!(RatingGroup as Integer, |group: Self| group.0.into(), Integer => |number| u16::try_from(number).ok().map(Self));

impl<T: Field> Field for Option<T> {
    const TYPE: Type = T::TYPE;

    fn into_value(self) -> Value {
        self.map_or(Value::Null, T::into_value)
    }

    fn from_value(value: Value) -> Option<Self> {
        if value == Value::Null { Some(None) } else { T::from_value(value).map(Some) }
    }
}
