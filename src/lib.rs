//! A RADIUS accounting gateway: flow counters in, exact subscriber accounting out.

mod cli;
mod config;
mod flow;
mod meter;
mod outbox;
mod radius;
