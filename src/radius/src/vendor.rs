//! Vendor-Specific attributes (RFC 2865 5.26), and the ones that the gateway looks up by name.

use bytes::BufMut;

use super::attributes::walk;
use super::dictionary::VendorFormat;
use super::value::unsigned;
use super::{AttributeId, Attributes, Dictionary, rfc2865};

/// A vendor's attribute in the usual layout: one byte of type, one of length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VendorAttribute {
    vendor: u32,
    number: u8,
    /// Bytes in the value, if it is an integer.
    width: usize,
}

/// The vendor attributes that the gateway speaks, under the numbers that the dictionaries give them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vocabulary {
    pub acct_type: VendorAttribute,
    pub terminate_cause: VendorAttribute,
    /// The group, input octets, output octets, input packets and output packets.
    pub rating_group: [VendorAttribute; 5],
    pub service_profile: VendorAttribute,
    pub enable_service: VendorAttribute,
    pub user_name: VendorAttribute,
    pub service_type: VendorAttribute,
    pub command_code: VendorAttribute,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the dictionaries make {name} unusable: it must be {needed}")]
pub struct Unusable {
    name: &'static str,
    needed: String,
}

impl Vocabulary {
    pub fn look_up(dictionary: &Dictionary) -> Result<Self, Unusable> {
        let find = |name, least_width| VendorAttribute::look_up(dictionary, name, least_width);
        let rating_group = [
            find("VasExperts-Acct-Rating-Group", 2)?,
            find("VasExperts-Acct-Input-Octets-64", 8)?,
            find("VasExperts-Acct-Output-Octets-64", 8)?,
            find("VasExperts-Acct-Input-Packets-64", 8)?,
            find("VasExperts-Acct-Output-Packets-64", 8)?,
        ];
        if rating_group.iter().any(|part| part.vendor != rating_group[0].vendor) {
            let needed = "of the same vendor as its four counters".into();
            return Err(Unusable { name: "VasExperts-Acct-Rating-Group", needed });
        }
        Ok(Self {
            acct_type: find("VasExperts-Acct-Type", 1)?,
            terminate_cause: find("VasExperts-Acct-Terminate-Cause", 1)?,
            rating_group,
            service_profile: find("VasExperts-Service-Profile", 0)?,
            enable_service: find("VasExperts-Enable-Service", 0)?,
            user_name: find("VasExperts-UserName", 0)?,
            service_type: find("VasExperts-Service-Type", 1)?,
            command_code: find("VasExperts-Command-Code", 1)?,
        })
    }
}

impl Default for Vocabulary {
    fn default() -> Self {
        Self::look_up(&Dictionary::shipped()).expect("the shipped dictionaries define the vocabulary")
    }
}

impl VendorAttribute {
    pub fn id(self) -> AttributeId {
        AttributeId { vendor: self.vendor, number: self.number.into(), format: VendorFormat::USUAL }
    }

    fn look_up(dictionary: &Dictionary, name: &'static str, least_width: usize) -> Result<Self, Unusable> {
        let unusable = |needed: String| Unusable { name, needed };
        let id = dictionary.id(name).filter(|id| id.vendor != 0 && id.format == VendorFormat::USUAL);
        let found = id.and_then(|id| Some((id, u8::try_from(id.number).ok()?)));
        let (id, number) = found.ok_or_else(|| unusable("a vendor attribute in format=1,1".into()))?;
        let width = dictionary.width(name);
        if width < least_width {
            return Err(unusable(format!("an integer of at least {} bits", least_width * 8)));
        }
        Ok(Self { vendor: id.vendor, number, width })
    }
}

impl Attributes {
    /// Adds one Vendor-Specific attribute that holds these integers, all of one vendor, in order.
    pub fn add_vendor<const N: usize>(&mut self, parts: [(VendorAttribute, u64); N]) {
        const { assert!(N >= 1 && N <= 24, "the parts must fit one attribute") };
        self.add_with(rfc2865::VENDOR_SPECIFIC.number, |out| {
            out.put_u32(parts[0].0.vendor);
            for (attribute, value) in parts {
                out.put_slice(&[attribute.number, 2 + attribute.width as u8]);
                out.put_uint(value, attribute.width);
            }
        });
    }

    /// The values of one attribute, standard or a vendor's, wherever they stand.
    pub fn values(&self, id: AttributeId) -> impl Iterator<Item = &[u8]> {
        let standard = self.iter().filter(move |_| id.vendor == 0).map(|(number, value)| (u32::from(number), value));
        let vendors = self.vendor_bodies().filter(move |(vendor, _)| id.vendor != 0 && *vendor == id.vendor);
        standard
            .chain(vendors.flat_map(move |(_, body)| id.format.walk(body)))
            .filter(move |(number, value)| *number == id.number && !value.is_empty())
            .map(|(_, value)| value)
    }

    pub fn vendor_integer(&self, attribute: VendorAttribute) -> Option<u64> {
        self.integer(attribute.id())
    }

    pub fn integer(&self, id: AttributeId) -> Option<u64> {
        self.values(id).find_map(unsigned)
    }

    /// Copies every occurrence of one attribute. A vendor's is taken out from among its neighbours.
    pub fn copy_from(&mut self, other: &Self, id: AttributeId) {
        for value in other.values(id) {
            self.add_part(id, value);
        }
    }

    /// Adds a standard attribute, or a vendor's in a Vendor-Specific one of its own. A value that does not fit is left out.
    pub fn add_part(&mut self, id: AttributeId, value: &[u8]) {
        match id.vendor {
            _ if !(1..=id.max_length()).contains(&value.len()) => {}
            0 => self.add_with(id.number as u8, |out| out.put_slice(value)),
            vendor => self.add_with(rfc2865::VENDOR_SPECIFIC.number, |out| {
                out.put_u32(vendor);
                id.format.write(id.number, value, out);
            }),
        }
    }

    /// Every attribute in order. Those of the vendors of `named` are taken apart, and the others' stay whole.
    pub fn parts<'a>(&self, named: impl Iterator<Item = &'a AttributeId> + Clone) -> Vec<(AttributeId, &[u8])> {
        let mut parts = Vec::new();
        for (number, value) in self.iter() {
            let inner = value.split_first_chunk().filter(|_| number == rfc2865::VENDOR_SPECIFIC.number);
            let known = inner.and_then(|(vendor, body)| {
                Some((named.clone().find(|id| id.vendor != 0 && id.vendor.to_be_bytes() == *vendor)?, body))
            });
            match known {
                Some((id, body)) => {
                    parts.extend(id.format.walk(body).map(|(number, value)| (AttributeId { number, ..*id }, value)))
                }
                None => parts.push((AttributeId::standard(number), value)),
            }
        }
        parts
    }

    /// The number of attributes as FreeRADIUS counts them against `max_attributes`: each sub-attribute is one.
    pub fn count(&self) -> usize {
        let parts: usize = self.vendor_bodies().map(|(_, body)| walk(body).count().saturating_sub(1)).sum();
        self.iter().count() + parts
    }

    /// Each Vendor-Specific attribute's vendor and content.
    pub fn vendor_bodies(&self) -> impl Iterator<Item = (u32, &[u8])> {
        self.all_octets(rfc2865::VENDOR_SPECIFIC)
            .filter_map(|value| value.split_first_chunk().map(|(vendor, body)| (u32::from_be_bytes(*vendor), body)))
    }
}
