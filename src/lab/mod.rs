//! Stand-ins for the gateway's peers: a traffic generator, a billing server, and the demo that joins them.

mod billing;
mod demo;
mod export;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod generate;
mod history;
mod sink;
mod traffic;

pub use demo::{DemoOptions, demo};
pub use generate::{GenerateOptions, Metronome, generate, socket_to};
pub use sink::{SinkOptions, sink};
