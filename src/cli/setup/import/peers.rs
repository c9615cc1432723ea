//! The values of `radius_server` and `fdpi_server`: `[secret@]ip[%device][:port]`, and then `;name=value` options.

use std::net::IpAddr;

use crate::config::text::trim;

pub struct Peer {
    pub ip: IpAddr,
    pub port: Option<u16>,
    pub has_device: bool,
    options: Vec<(String, String)>,
}

impl Peer {
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split(';').map(trim);
        let (ip, port, has_device) = endpoint(parts.next()?)?;
        let option = |part: &str| {
            let (name, value) = part.split_once('=')?;
            Some((trim(name).to_ascii_lowercase(), trim(value).into()))
        };
        let options = parts.filter(|part| !part.is_empty()).map(option).collect::<Option<_>>()?;
        Some(Self { ip, port, has_device, options })
    }

    /// A secret may hold `@` and `;` itself, so it ends at the first `@` that an address follows.
    pub fn parse_with_secret(text: &str) -> Option<(&str, Self)> {
        let split = |(at, _): (usize, &str)| Some((text.get(..at)?, Self::parse(text.get(at + 1..)?)?));
        text.match_indices('@').find_map(split).filter(|(secret, _)| !secret.is_empty())
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        let last = self.options.extract_if(.., |(own, _)| own == name).last();
        last.map(|(_, value)| value).filter(|value| !value.is_empty())
    }

    /// The names of the options that were not taken.
    pub fn other_options(&self) -> impl Iterator<Item = &str> {
        self.options.iter().map(|(name, _)| name.as_str())
    }
}

fn endpoint(text: &str) -> Option<(IpAddr, Option<u16>, bool)> {
    let host = |host: &str| {
        let address = host.split('%').next()?.trim_matches(['[', ']']);
        address.parse::<IpAddr>().ok()
    };
    let is_bare_ipv6 = text.parse::<IpAddr>().is_ok() || text.ends_with(']');
    let (ip, port) = match text.rsplit_once(':').filter(|(_, port)| !is_bare_ipv6 && !port.contains('%')) {
        Some((before, port)) => (host(before)?, Some(port.parse().ok().filter(|port| *port != 0)?)),
        None => (host(text)?, None),
    };
    Some((ip, port, text.contains('%')))
}
