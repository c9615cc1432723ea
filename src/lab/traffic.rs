//! A seeded stream of flows between subscribers and the outside.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// Flows go to the documentation and benchmark networks 198.18.0.0/15 and 2001:db8:ffff::/48, in this many /24s.
const REMOTE_NETWORKS: u32 = 512;
/// Odd, so that multiplying by it visits every place in a network once.
const STRIDE: u64 = 0x9e37_79b9_7f4a_7c15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generated {
    pub subscriber: u32,
    pub address: IpAddr,
    pub remote: IpAddr,
    pub remote_port: u16,
    pub is_upload: bool,
    pub packets: u32,
    pub octets: u32,
}

pub struct TrafficSource {
    network: IpNet,
    subscribers: u32,
    ports: u16,
    rng: fastrand::Rng,
}

impl TrafficSource {
    /// Remote ports run from 1 to `ports`.
    pub fn new(network: IpNet, subscribers: u32, ports: u16, seed: u64) -> Result<Self, String> {
        if subscribers == 0 || u64::from(subscribers - 1) >> unit_bits(network).min(63) > 0 {
            return Err(format!(
                "{network} cannot hold {subscribers} subscribers, each with an IPv4 address or an IPv6 /64"
            ));
        }
        Ok(Self { network, subscribers, ports: ports.max(1), rng: fastrand::Rng::with_seed(seed) })
    }

    /// Subscribers are spread over the whole network.
    pub fn address(&self, subscriber: u32) -> IpAddr {
        let place = u64::from(subscriber + 1).wrapping_mul(STRIDE)
            & u64::MAX.checked_shr(64 - unit_bits(self.network)).unwrap_or(0);
        match self.network.network() {
            IpAddr::V4(network) => Ipv4Addr::from_bits(network.to_bits() | place as u32).into(),
            IpAddr::V6(network) => Ipv6Addr::from_bits(network.to_bits() | u128::from(place) << 64 | 1).into(),
        }
    }

    pub fn flow(&mut self) -> Generated {
        let subscriber = self.rng.u32(..self.subscribers);
        let random = self.rng.u64(..);
        let host = random as u32 % (REMOTE_NETWORKS << 8);
        let remote = match self.network {
            IpNet::V4(_) => Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() | host).into(),
            IpNet::V6(_) => Ipv6Addr::from_bits(
                Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 0).to_bits() | u128::from(host) << 56 | 1,
            )
            .into(),
        };
        let is_upload = random >> 63 == 1;
        let packets = 1 + (random >> 32) as u32 % 64;
        let size = if is_upload { 64 + (random >> 40) as u32 % 400 } else { 400 + (random >> 40) as u32 % 1100 };
        let address = self.address(subscriber);
        let remote_port = self.rng.u16(1..=self.ports);
        Generated { subscriber, address, remote, remote_port, is_upload, packets, octets: packets * size }
    }
}

fn unit_bits(network: IpNet) -> u32 {
    u32::from(if network.addr().is_ipv4() { 32 } else { 64_u8 }.saturating_sub(network.prefix_len()))
}
