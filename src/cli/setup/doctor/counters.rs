//! What a device's counters mean where its records cannot show it, and the operator has to know.

use engine::SourceSettings;
use flow::{Protocol, RateInUse, RateOrigin, SamplingRate, TemplateReport};

use super::findings::Findings;
use crate::net::ExporterView;

impl Findings {
    pub fn ask_about_counters(&mut self, source: &SourceSettings, exporters: &[ExporterView]) {
        let name = &source.name;
        let streams = || exporters.iter().flat_map(|exporter| &exporter.report.streams).filter(|_| source.rules.bill);
        let is_announced = |own: &RateInUse| own.origin != RateOrigin::Setting && own.rate != SamplingRate::UNSAMPLED;
        let mut rates =
            streams().filter(|stream| stream.protocol != Protocol::Sflow5).filter_map(|stream| stream.sampling);
        if let Some(RateInUse { rate, .. }) = rates.find(is_announced) {
            self.warn(
                format!(
                    "the source {name} announces a sampling rate of {rate}, so its counters are multiplied by that. Has \
                     it scaled them already, as nProbe may?"
                ),
                "compare a known download with `flowtally raw show`; if it has, set sampling = \"off\"",
            );
        }
        if source.rules.overhead == 0 && streams().flat_map(|stream| &stream.templates).any(counts_payload) {
            self.warn(
                format!("the source {name} counts in fields 231 and 232. Do they leave out the IP and TCP headers?"),
                "compare a known download with `flowtally raw show`; if they do, and it counts packets, set overhead = 40",
            );
        }
    }
}

/// IANA defines these fields as layer 4 payload.
fn counts_payload(template: &TemplateReport) -> bool {
    template.records > 0 && template.octets.as_ref().is_some_and(|field| field.ends_with("(231)"))
}
