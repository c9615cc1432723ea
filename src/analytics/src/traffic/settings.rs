//! What the enricher and the slices can be told.

use std::net::SocketAddr;

use ipnet::IpNet;

use super::{Applications, InterfaceRule};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// The keys that a slice keeps apart; `None` while there are no slices.
    pub max_keys: Option<usize>,
    pub customers: Vec<Customer>,
    /// A binding's package is its customer, whatever the table says.
    pub by_package: bool,
    /// The AS that the default route leads to.
    pub default_route_as: Option<u32>,
    pub applications: Applications,
    pub interfaces: Vec<InterfaceRule>,
    /// The applications that rating-group rules name, in lower case. A rule has the place in this list, from 1.
    pub rated_applications: Vec<String>,
    /// Whether any rule asks for an application, a class or the net.
    pub is_rated: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Customer {
    pub name: String,
    pub networks: Vec<IpNet>,
    /// Where its own flow records go.
    pub collector: Option<SocketAddr>,
}

impl Settings {
    pub fn needs_enricher(&self) -> bool {
        self.max_keys.is_some() || self.is_rated || self.customers.iter().any(|customer| customer.collector.is_some())
    }
}
