//! Which of a flow's addresses are charged, where NAT or a tunnel gives it several.

use std::net::IpAddr;

use flow::{End, Flow};
use types::MeterKey;

use super::Sorter;
use super::table::Standing;

/// At the source and at the destination.
type Subscribers = [Option<IpAddr>; 2];

impl Sorter<'_> {
    /// The subscribers, and the flow inside a tunnel if that is the one that they were found in.
    ///
    /// A tunnel whose outer address is a subscriber's is that subscriber's traffic, whatever is inside.
    #[inline]
    pub(super) fn subscribers<'a>(&self, flow: &Flow<'a>) -> (Option<Flow<'a>>, Subscribers) {
        let mut chosen = (None, self.subscribers_of_layer(flow));
        if !flow.may_be_tunnel() {
            return chosen;
        }
        for inner in flow.inner_layers() {
            let standing = self.best_standing(chosen.1);
            if standing > Some(Standing::Unheld) {
                break;
            }
            let subscribers = self.subscribers_of_layer(&inner);
            if self.best_standing(subscribers) > standing {
                chosen = (Some(inner), subscribers);
            }
        }
        chosen
    }

    #[inline]
    fn subscribers_of_layer(&self, flow: &Flow<'_>) -> Subscribers {
        [self.subscriber(&flow.source), self.subscriber(&flow.destination)]
    }

    /// Behind NAT both of an end's addresses may lie in `networks`. If neither is held, the private one may soon be.
    #[inline]
    fn subscriber(&self, end: &End) -> Option<IpAddr> {
        let rules = self.from.1;
        let is_metered = |it: &IpAddr| self.classifier.networks.contains(rules.space, *it) && !it.is_unspecified();
        match (end.address.filter(is_metered), end.translated.filter(is_metered)) {
            (Some(plain), Some(translated)) => {
                let rank = |address| (rules.bills(address), self.standing(address), is_private(address));
                Some(if rank(translated) > rank(plain) { translated } else { plain })
            }
            (plain, translated) => plain.or(translated),
        }
    }

    fn best_standing(&self, subscribers: Subscribers) -> Option<Standing> {
        subscribers.into_iter().flatten().map(|address| self.standing(address)).max()
    }

    fn standing(&self, address: IpAddr) -> Standing {
        self.meters.lock().standing(MeterKey::new(self.from.1.space, address))
    }
}

/// RFC 1918, RFC 6598 and RFC 4193.
fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_private() || matches!(v4.octets(), [100, 64..128, _, _]),
        IpAddr::V6(v6) => v6.is_unique_local(),
    }
}
