//! What a cluster bills and under which NAS addresses, so that no other cluster does the same.

use std::net::Ipv4Addr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use types::{Networks, show_prefix};

/// It is stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claims {
    pub nas_ips: Vec<Ipv4Addr>,
    pub sources: Vec<SourceClaim>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceClaim {
    pub name: String,
    pub address: IpNet,
    pub networks: Vec<IpNet>,
}

impl Claims {
    /// What both claim, in words.
    pub fn overlap(&self, other: &Self) -> Option<String> {
        if let Some(ip) = self.nas_ips.iter().find(|ip| other.nas_ips.contains(ip)) {
            return Some(format!(
                "both use the NAS-IP-Address {ip}, so each one's Accounting-On would close the other's sessions"
            ));
        }
        let pairs = self.sources.iter().flat_map(|own| other.sources.iter().map(move |theirs| (own, theirs)));
        let mut same = pairs
            .filter(|(own, theirs)| own.address.contains(&theirs.address) || theirs.address.contains(&own.address));
        same.find_map(|(own, theirs)| {
            let billed = Networks::new(&theirs.networks);
            let network = own.networks.iter().find(|network| billed.overlaps(network))?;
            let network = show_prefix(*network);
            let address = show_prefix(own.address);
            Some(format!("both bill {network} from {address} (the sources {} and {})", own.name, theirs.name))
        })
    }
}
