//! Where the traffic goes: each flow's customer, peer and application, and their octets in five-minute slices.
//!
//! A surveyor stands in front of the meters while anything asks for it. It tells rating-group rules what it has
//! found, and gathers [`Notes`] for the [`Slices`], which the engine drains into its log of events.

mod applications;
mod cells;
mod interfaces;
mod labels;
mod packages;
mod recognizer;
mod settings;
mod slices;
mod survey;
mod vantage;

pub use applications::{Application, Applications};
pub use cells::{Cells, Key, Net, Packed, Peer, Volume};
pub use interfaces::{Class, Classes, Interface, InterfaceRule, InterfaceView, Router};
pub use labels::Labels;
pub use settings::{Customer, Settings};
pub use slices::{SLICE, Sample, Slices};
pub use survey::{Enricher, Notes};
pub use vantage::ExporterContext;
