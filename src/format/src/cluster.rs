//! What the nodes of a cluster leave for each other in the database. Nodes of two releases meet there.

use std::net::Ipv4Addr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::pipeline::Role;
use crate::traffic::{Level, Volume};

/// It is stored as JSON, so the names in it are stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claims {
    pub nas_ips: Vec<Ipv4Addr>,
    pub sources: Vec<SourceClaim>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SourceClaim {
    pub name: String,
    pub address: IpNet,
    pub networks: Vec<IpNet>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// These four are answered with the JSON of the API.
    Status,
    Sessions(String),
    Search(String),
    Holder(String),
    Reports(Query),
    /// Answered with an `Option` of bytes.
    Copy {
        id: u64,
        file: ReportsFile,
        offset: u64,
    },
    /// Answered with the JSON of the API.
    Gaps,
    /// These two are answered in JSON.
    Subscriber(String),
    Unbilled {
        from: Option<u32>,
        to: Option<u32>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ReportsFile {
    Pipeline,
    Database,
}

/// `Traffic` is answered with a [`Series`]. The others get a list of records, each as its values and whether its
/// period is open.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Query {
    Sessions(Filter, Option<IpNet>),
    Usage(Filter),
    Standings(Role, Metric, Filter),
    Holdings(IpNet, Filter),
    Anomalies(Filter),
    Traffic(TrafficQuery),
    /// The others' addresses are in the default space.
    SessionsInSpace(Filter, crate::Prefix),
    HoldingsInSpace(crate::Prefix, Filter),
    Statements(Filter),
    /// What has been typed into a search. It is answered with a [`Found`].
    Search(String, Filter),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Found {
    pub users: Vec<String>,
    pub sessions: Vec<Vec<crate::records::Value>>,
    pub holdings: Vec<Vec<crate::records::Value>>,
    pub has_more_holdings: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Filter {
    pub from: Option<u32>,
    pub to: Option<u32>,
    pub users: Option<Vec<String>>,
    pub package: Option<String>,
    pub group: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Metric {
    Total,
    Upload,
    Download,
    Sessions,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TrafficQuery {
    pub times: (u32, u32),
    pub by: Vec<Dimension>,
    pub only: Vec<(Dimension, String)>,
    pub step: Option<Level>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Dimension {
    Customer,
    Peer,
    Application,
    Net,
    Source,
    Gateway,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Series {
    pub edges: Vec<u32>,
    pub rows: Vec<(Vec<String>, Vec<Volume>)>,
}
