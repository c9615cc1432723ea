//! SNMP version 2c, both ways: a read-only agent, and the asking of routers for their interfaces.

mod agent;
mod discovery;

pub use agent::Agent;
pub use discovery::discover;
