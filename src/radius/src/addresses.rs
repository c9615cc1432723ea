//! The attributes that carry a session's addresses.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use types::{Address, Addresses, Prefix, Space};

use crate::value::Value;
use crate::{Attributes, huawei, juniper, nokia, rfc2865, rfc3162, rfc4818, rfc6911};

impl Attributes {
    /// The addresses and routes that a NAS or a billing server names.
    pub fn addresses(&self, space: Space) -> Addresses {
        self.framed_addresses(space).iter().chain(self.routes(space).iter()).collect()
    }

    pub fn framed_addresses(&self, space: Space) -> Addresses {
        // RFC 2865 5.8: the two highest values ask somebody else to choose.
        let ipv4 = self.all(rfc2865::FRAMED_IP_ADDRESS).filter(|ip| ip.to_bits() < u32::MAX - 1).map(IpAddr::V4);
        let vendors = self.values(nokia::IPV6_ADDRESS).chain(self.values(huawei::FRAMED_IPV6_ADDRESS));
        let ipv6 = self.all(rfc6911::FRAMED_IPV6_ADDRESS).chain(vendors.filter_map(Value::decode)).map(IpAddr::V6);
        let advertised = self.values(juniper::IPV6_NDRA_PREFIX).filter_map(Value::decode);
        let links = self.all(rfc3162::FRAMED_IPV6_PREFIX).chain(advertised).map(IpNet::V6);
        let framed = ipv4.chain(ipv6).map(IpNet::from).chain(links).map(|net| (net, false));
        let delegated = self.all(rfc4818::DELEGATED_IPV6_PREFIX).map(|net| (IpNet::V6(net), true));
        let all = framed.chain(delegated).filter(|(net, _)| !net.addr().is_unspecified());
        all.map(|(net, delegated)| Address { prefix: Prefix::new(space, net), delegated }).collect()
    }

    pub fn routes(&self, space: Space) -> Addresses {
        let routes = self.all_octets(rfc2865::FRAMED_ROUTE).chain(self.all_octets(rfc3162::FRAMED_IPV6_ROUTE));
        routes.filter_map(route).filter(|net| !net.addr().is_unspecified()).map(|net| Prefix::new(space, net)).collect()
    }

    /// They go without their space.
    pub fn add_addresses(&mut self, addresses: &Addresses) {
        let mut has_framed_ip = false;
        for Address { prefix, delegated } in addresses.iter() {
            match prefix.net {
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

/// The destination of a Framed-Route (RFC 2865 5.22). One without a length or a netmask is a host, not its class.
fn route(value: &[u8]) -> Option<IpNet> {
    let mut words = str::from_utf8(value).ok()?.split_whitespace();
    let destination = words.next()?;
    if let Ok(net) = destination.parse::<IpNet>() {
        return Some(net.trunc());
    }
    let (address, mask) =
        destination.split_once('/').map_or((destination, words.next()), |(own, mask)| (own, Some(mask)));
    let address: IpAddr = address.parse().ok()?;
    // The second word is otherwise the gateway, which may be 0.0.0.0 and never begins with 255.
    let mask = mask.and_then(|mask| mask.parse::<Ipv4Addr>().ok()).filter(|mask| mask.octets()[0] == 255);
    match mask.filter(|_| address.is_ipv4()) {
        Some(mask) => Some(IpNet::with_netmask(address, mask.into()).ok()?.trunc()),
        None => Some(address.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_has_a_length_or_a_netmask_or_is_a_host() {
        for (text, net) in [
            ("10.8.0.0/24 0.0.0.0 1", "10.8.0.0/24"),
            ("10.8.0.0 255.255.255.0 0.0.0.0 1", "10.8.0.0/24"),
            ("10.8.0.0/255.255.0.0", "10.8.0.0/16"),
            ("10.8.0.1 0.0.0.0 1", "10.8.0.1/32"),
            ("10.8.0.1 192.0.0.0 1", "10.8.0.1/32"),
            ("2001:db8::/48 :: 1", "2001:db8::/48"),
        ] {
            assert_eq!(route(text.as_bytes()), net.parse().ok(), "{text}");
        }
        assert_eq!(route(b"10.8.0.0 255.0.255.0 0.0.0.0"), None);
    }
}
