//! The engine's explanation, with the leases and the list's lines that the engine does not keep.

use engine::query::Query;
use engine::{Explanation, Key, LeaseView, Origin, SubscriberView};
use types::{Name, Prefix};

use super::{Control, Failure};

impl Control {
    pub async fn explain(&self, key: Key) -> Result<Explanation, Failure> {
        let mut story = self.query(|reply| Query::Explain { key, reply }).await?;
        self.add_leases_and_lines(&mut story).await;
        Ok(story)
    }

    /// `user` is a name as it is shown.
    pub(super) async fn subscriber(&self, user: &str) -> Result<SubscriberView, Failure> {
        let found = self.query(|reply| Query::ShowSubscriber { user: user.into(), reply }).await?;
        let mut subscriber = found.ok_or_else(|| Failure::invalid("that is no user's name"))?;
        self.add_leases_and_lines(&mut subscriber.explanation).await;
        Ok(subscriber)
    }

    async fn add_leases_and_lines(&self, story: &mut Explanation) {
        for address in &mut story.addresses {
            address.lease = self.lease_of(&address.address).await;
        }
        for binding in &mut story.bindings {
            let addresses = &binding.session.addresses;
            binding.list_line = match (binding.session.origin, addresses.first()) {
                (Origin::Dhcp, Some(address)) => {
                    binding.lease = self.lease_of(address).await;
                    binding.lease.as_ref().and_then(|lease| lease.list_line)
                }
                (Origin::List, _) => {
                    let mut prefixes = addresses.iter().filter_map(|address| address.parse::<Prefix>().ok());
                    prefixes.find_map(|prefix| self.list.borrow().lines.of_address(prefix))
                }
                _ => binding.nas_user.as_deref().and_then(|id| self.line_of_dhcp_id(id)),
            };
        }
        if let Some(list) = &self.list.borrow().status {
            story.list = Some(list.origin.clone());
            story.is_list_a_query = list.is_query;
        }
    }

    async fn lease_of(&self, address: &str) -> Option<LeaseView> {
        let lease = self.leases.find(address.parse().ok()?).await?;
        Some(LeaseView { list_line: self.line_of_dhcp_id(&lease.dhcp_id), ..lease })
    }

    fn line_of_dhcp_id(&self, id: &str) -> Option<u32> {
        self.list.borrow().lines.of_dhcp_id(&Name::new(id).ok()?)
    }
}
