//! Asking billing about a binding: [`AuthClient`] sends the Access-Requests, and [`Accept`] is what an answer grants.

mod accept;
mod client;
mod policy;
#[cfg(test)]
mod tests;

pub use accept::{Accept, request_attributes};
pub use client::{AccessCounts, AfterStop, AuthAnswer, AuthClient, Question};
pub use policy::{Policy, SHORTEST_INTERVAL, Service, is_enabled, service_9};
