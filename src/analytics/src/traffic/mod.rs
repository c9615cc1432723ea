//! Where the traffic goes: each flow's customer, peer and application, and their octets in five-minute slices.
//!
//! The [`Enricher`] stands in front of the meters while anything asks for it. It tells rating-group rules what it has
//! found, and gathers [`SampleBuffer`] for the [`Slices`], which the engine drains into its log of events.

mod applications;
mod cells;
mod enricher;
mod exporter_context;
mod interfaces;
mod labels;
mod packages;
mod recognizer;
mod settings;
mod slices;

pub use applications::{Application, Applications};
pub use cells::{Cells, Key, Net, PackedCells, Peer, Volume};
pub use enricher::{Enricher, SampleBuffer};
pub use exporter_context::ExporterContext;
pub use interfaces::{Class, Classes, Interface, InterfaceRule, InterfaceView, Router};
pub use labels::Labels;
pub use settings::{Customer, Settings};
pub use slices::{SLICE, Sample, Slices};
