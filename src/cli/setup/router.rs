//! The lines that make a router send to the gateway. `docs/routeros.md` and `docs/devices.md` name their sources.

use std::net::SocketAddr;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Router {
    Mikrotik,
    Fortigate,
    Softflowd,
}

impl Router {
    /// `accounting` is where the gateway takes the router's RADIUS accounting, if it does. No line has a secret.
    pub fn lines(self, flows: SocketAddr, accounting: Option<SocketAddr>) -> String {
        let (address, port) = (flows.ip(), flows.port());
        let export = match self {
            Self::Mikrotik => format!(
                "/ip traffic-flow set enabled=yes interfaces=all cache-entries=256k active-flow-timeout=1m\n\
                 /ip traffic-flow target add dst-address={address} port={port} version=ipfix v9-template-timeout=1m"
            ),
            Self::Fortigate => format!(
                "config system netflow\n    set active-flow-timeout 60\n    set template-tx-timeout 60\n    \
                 config collectors\n        edit 1\n            set collector-ip {address}\n            \
                 set collector-port {port}\n        next\n    end\nend\n\
                 # Then `set netflow-sampler both` on the subscribers' interface."
            ),
            Self::Softflowd => format!("softflowd -i eth0 -n {flows} -v 10 -A milli -6 -t maxlife=60"),
        };
        match accounting {
            None => export,
            Some(accounting) if self == Self::Mikrotik => format!("{export}\n{}", routeros_accounting(accounting)),
            Some(accounting) => format!("{export}\n# Have the NAS send its RADIUS accounting to {accounting}."),
        }
    }
}

fn routeros_accounting(to: SocketAddr) -> String {
    format!(
        "# Put in the NAS's secret. If another server authenticates the subscribers, add accounting-backup=yes.\n\
         /radius add service=ppp,dhcp address={} accounting-port={} secret=\"SECRET\" timeout=3s\n\
         # For PPPoE:\n\
         /ppp aaa set use-radius=yes accounting=yes interim-update=5m\n\
         # For DHCP:\n\
         /ip dhcp-server config set accounting=yes interim-update=5m\n\
         /ip dhcp-server set [find use-radius=no] use-radius=accounting",
        to.ip(),
        to.port()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_every_line_that_is_printed() {
        let manual = [include_str!("../../../docs/routeros.md"), include_str!("../../../docs/devices.md")].concat();
        let [flows, accounting] = ["192.0.2.1:2055", "192.0.2.1:1813"].map(|address| address.parse().unwrap());
        for router in Router::value_variants() {
            for line in router.lines(flows, Some(accounting)).lines().filter(|line| !line.starts_with('#')) {
                assert!(manual.lines().any(|own| own == line), "{line}");
            }
        }
    }
}
