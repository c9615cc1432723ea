//! A session's addresses, and the attributes that carry them.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::meter::show_prefix;
use crate::radius::{Attributes, rfc2865, rfc3162, rfc4818, rfc6911};

/// The most addresses and prefixes in one session; they must all fit each of its packets.
pub const MAX_ADDRESSES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Address {
    pub prefix: IpNet,
    /// It travels as Delegated-IPv6-Prefix.
    pub delegated: bool,
}

/// Most sessions have one, which then needs no allocation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Addresses {
    One(Address),
    Other(Box<[Address]>),
}

impl From<IpNet> for Address {
    fn from(prefix: IpNet) -> Self {
        Self { prefix, delegated: prefix.addr().is_ipv6() && prefix.prefix_len() < 64 }
    }
}

impl<A: Into<Address>> FromIterator<A> for Addresses {
    /// Keeps the first of each prefix.
    fn from_iter<I: IntoIterator<Item = A>>(addresses: I) -> Self {
        let mut all = SmallVec::<[Address; 2]>::new();
        for address in addresses.into_iter().map(Into::into) {
            if all.iter().all(|known| known.prefix != address.prefix) {
                all.push(address);
            }
        }
        match *all {
            [only] => Self::One(only),
            _ => Self::Other(all.as_slice().into()),
        }
    }
}

impl Addresses {
    /// The addresses that a NAS or a billing server names.
    pub fn read(attributes: &Attributes) -> Self {
        let framed = |prefix: IpNet| Address { prefix, delegated: false };
        // RFC 2865 5.8: the two highest values ask somebody else to choose.
        let hosts = attributes.all(rfc2865::FRAMED_IP_ADDRESS).filter(|ip| (1..u32::MAX - 1).contains(&ip.to_bits()));
        let routes =
            attributes.all_octets(rfc2865::FRAMED_ROUTE).chain(attributes.all_octets(rfc3162::FRAMED_IPV6_ROUTE));
        (hosts.map(|ip| framed(Ipv4Net::from(ip).into())))
            .chain(attributes.all(rfc6911::FRAMED_IPV6_ADDRESS).map(|ip| framed(IpNet::V6(ip.into()))))
            .chain(attributes.all(rfc3162::FRAMED_IPV6_PREFIX).map(|prefix| framed(prefix.into())))
            .chain(
                attributes
                    .all(rfc4818::DELEGATED_IPV6_PREFIX)
                    .map(|net| Address { prefix: net.into(), delegated: true }),
            )
            .chain(routes.filter_map(route).map(Address::from))
            .filter(|address| !address.prefix.addr().is_unspecified())
            .collect()
    }

    pub fn write(&self, attributes: &mut Attributes) {
        let mut has_framed_ip = false;
        for Address { prefix, delegated } in self.iter() {
            match prefix {
                IpNet::V4(net) if net.prefix_len() == 32 && !has_framed_ip => {
                    attributes.add(rfc2865::FRAMED_IP_ADDRESS, net.addr());
                    has_framed_ip = true;
                }
                IpNet::V4(net) => {
                    let route = format!("{net} {} 1", Ipv4Addr::UNSPECIFIED);
                    attributes.add_octets(rfc2865::FRAMED_ROUTE, route.as_bytes()).expect("a route is short");
                }
                IpNet::V6(net) if delegated => attributes.add(rfc4818::DELEGATED_IPV6_PREFIX, net),
                IpNet::V6(net) if net.prefix_len() == 128 => attributes.add(rfc6911::FRAMED_IPV6_ADDRESS, net.addr()),
                IpNet::V6(net) => attributes.add(rfc3162::FRAMED_IPV6_PREFIX, net),
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Address> {
        self.all().iter().copied()
    }

    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.iter().map(|address| address.prefix)
    }

    pub fn contains(&self, prefix: IpNet) -> bool {
        self.prefixes().any(|own| own == prefix)
    }

    pub fn len(&self) -> usize {
        self.all().len()
    }

    pub fn shown(&self) -> Vec<String> {
        self.prefixes().map(show_prefix).collect()
    }

    fn all(&self) -> &[Address] {
        match self {
            Self::One(only) => std::slice::from_ref(only),
            Self::Other(all) => all,
        }
    }
}

/// The destination of a Framed-Route (RFC 2865 5.22). One without a length is taken as a host, not as its class.
fn route(value: &[u8]) -> Option<IpNet> {
    let destination = str::from_utf8(value).ok()?.split_whitespace().next()?;
    let host = || destination.parse::<std::net::IpAddr>().ok().map(IpNet::from);
    destination.parse::<IpNet>().ok().or_else(host).map(|prefix| prefix.trunc())
}
