//! The traffic of one period, by key.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cells {
    pub names: Vec<String>,
    pub cells: Vec<(Key, Volume)>,
}

/// Its numbers are indexes into [`Cells::names`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub customer: u32,
    pub peer: Peer,
    pub application: u32,
    pub net: Net,
    pub source: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Peer {
    As(u32),
    Local,
    DefaultRoute,
    Other,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Net {
    Off,
    On,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    pub inbound: u64,
    pub outbound: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Level {
    Slice,
    Hour,
    Day,
    Month,
}
