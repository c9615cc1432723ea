//! The attributes that carry a session's addresses.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};
use types::{Address, Addresses};

use crate::{Attributes, rfc2865, rfc3162, rfc4818, rfc6911};

impl Attributes {
    /// The addresses that a NAS or a billing server names.
    pub fn addresses(&self) -> Addresses {
        let framed = |prefix: IpNet| Address { prefix, delegated: false };
        // RFC 2865 5.8: the two highest values ask somebody else to choose.
        let hosts = self.all(rfc2865::FRAMED_IP_ADDRESS).filter(|ip| (1..u32::MAX - 1).contains(&ip.to_bits()));
        let routes = self.all_octets(rfc2865::FRAMED_ROUTE).chain(self.all_octets(rfc3162::FRAMED_IPV6_ROUTE));
        (hosts.map(|ip| framed(Ipv4Net::from(ip).into())))
            .chain(self.all(rfc6911::FRAMED_IPV6_ADDRESS).map(|ip| framed(IpNet::V6(ip.into()))))
            .chain(self.all(rfc3162::FRAMED_IPV6_PREFIX).map(|prefix| framed(prefix.into())))
            .chain(self.all(rfc4818::DELEGATED_IPV6_PREFIX).map(|net| Address { prefix: net.into(), delegated: true }))
            .chain(routes.filter_map(route).map(Address::from))
            .filter(|address| !address.prefix.addr().is_unspecified())
            .collect()
    }

    pub fn add_addresses(&mut self, addresses: &Addresses) {
        let mut has_framed_ip = false;
        for Address { prefix, delegated } in addresses.iter() {
            match prefix {
                IpNet::V4(net) if net.prefix_len() == 32 && !has_framed_ip => {
                    self.add(rfc2865::FRAMED_IP_ADDRESS, net.addr());
                    has_framed_ip = true;
                }
                IpNet::V4(net) => {
                    let route = format!("{net} {} 1", Ipv4Addr::UNSPECIFIED);
                    self.add_octets(rfc2865::FRAMED_ROUTE, route.as_bytes()).expect("a route is short");
                }
                IpNet::V6(net) if delegated => self.add(rfc4818::DELEGATED_IPV6_PREFIX, net),
                IpNet::V6(net) if net.prefix_len() == 128 => self.add(rfc6911::FRAMED_IPV6_ADDRESS, net.addr()),
                IpNet::V6(net) => self.add(rfc3162::FRAMED_IPV6_PREFIX, net),
            }
        }
    }
}

/// The destination of a Framed-Route (RFC 2865 5.22). One without a length is taken as a host, not as its class.
fn route(value: &[u8]) -> Option<IpNet> {
    let destination = str::from_utf8(value).ok()?.split_whitespace().next()?;
    let host = || destination.parse::<std::net::IpAddr>().ok().map(IpNet::from);
    destination.parse::<IpNet>().ok().or_else(host).map(|prefix| prefix.trunc())
}
