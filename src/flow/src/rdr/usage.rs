//! Which fields of a record hold a subscriber's usage.

use std::net::Ipv4Addr;

use serde::Deserialize;

use super::Value;
use super::dictionary::Layout;

/// Where the records of one tag hold usage.
#[derive(Clone, Debug, PartialEq)]
pub struct UsageFields {
    pub tag: u32,
    subscriber: Option<usize>,
    address: Option<usize>,
    /// The field that is not zero if the network began a transaction, and the subscriber's address in that case.
    inbound: Option<(usize, usize)>,
    service: Option<usize>,
    upload: usize,
    download: usize,
    unit: u64,
}

/// What one record reports, in octets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReportedUsage<'a> {
    pub subscriber: &'a [u8],
    pub address: Option<Ipv4Addr>,
    pub service: u64,
    pub upload: u64,
    pub download: u64,
}

/// A dictionary's `[NAME.usage]`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UsageEntry {
    subscriber: Option<String>,
    address: Option<String>,
    inbound: Option<String>,
    inbound_address: Option<String>,
    service: Option<String>,
    upload: Option<String>,
    download: Option<String>,
    unit: Option<std::num::NonZeroU32>,
}

impl UsageEntry {
    pub fn over(self, old: Self) -> Self {
        Self {
            subscriber: self.subscriber.or(old.subscriber),
            address: self.address.or(old.address),
            inbound: self.inbound.or(old.inbound),
            inbound_address: self.inbound_address.or(old.inbound_address),
            service: self.service.or(old.service),
            upload: self.upload.or(old.upload),
            download: self.download.or(old.download),
            unit: self.unit.or(old.unit),
        }
    }
}

impl Layout {
    /// The error says what the dictionary must state before these records can bill.
    pub fn usage_fields(&self) -> Result<UsageFields, String> {
        let Self { name, usage, .. } = self;
        let find = |field: &Option<String>| {
            let position = |field: &String| {
                let position = self.fields.iter().position(|(own, _)| own == field);
                position.ok_or(format!("[{name}.usage] names the field {field:?}, which the record does not have"))
            };
            field.as_ref().map(position).transpose()
        };
        let lacks = |key: &str| format!("state {key} under [{name}.usage], in a file that rdr.dictionaries lists");
        let subscriber = find(&usage.subscriber)?;
        let address = find(&usage.address)?;
        subscriber.or(address).ok_or_else(|| lacks("the subscriber or address field"))?;
        Ok(UsageFields {
            tag: self.tag,
            subscriber,
            address,
            inbound: find(&usage.inbound)?.zip(find(&usage.inbound_address)?),
            service: find(&usage.service)?,
            upload: find(&usage.upload)?.ok_or_else(|| lacks("the upload field"))?,
            download: find(&usage.download)?.ok_or_else(|| lacks("the download field"))?,
            unit: usage
                .unit
                .ok_or_else(|| lacks("the unit of the volumes in octets, such as unit = 1024,"))?
                .get()
                .into(),
        })
    }
}

impl UsageFields {
    /// `None` if a volume is missing, negative or not a number.
    pub fn read<'a>(&self, values: &'a [Value]) -> Option<ReportedUsage<'a>> {
        let number = |position: usize| match values.get(position)? {
            Value::Integer(number) => Some(*number),
            Value::Boolean(truth) => Some(i64::from(*truth)),
            _ => None,
        };
        let octets = |position: usize| u64::try_from(number(position)?).ok()?.checked_mul(self.unit);
        let inbound = self.inbound.filter(|(side, _)| number(*side).is_some_and(|side| side != 0));
        let address = inbound.map(|(_, address)| address).or(self.address).and_then(number);
        Some(ReportedUsage {
            subscriber: match self.subscriber.and_then(|position| values.get(position)) {
                Some(Value::Text(name)) => name,
                _ => &[],
            },
            address: address.filter(|address| *address != 0).map(|address| Ipv4Addr::from_bits(address as u32)),
            service: self.service.and_then(number).and_then(|service| service.try_into().ok()).unwrap_or(0),
            upload: octets(self.upload)?,
            download: octets(self.download)?,
        })
    }
}
