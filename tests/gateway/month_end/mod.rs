//! From a tariff to an invoice's input: periods, statements, claims, quotas and the webhook.

mod claims;
mod quotas;
mod statements;

const A: &str = "100.64.0.1";
const B: &str = "100.64.0.2";
