//! Why a source's numbers may look wrong, in plain words.

use engine::SourceView;

use crate::net::ExporterView;

/// A clock that is off by more gets a remark.
const SKEW_MS: u64 = 60_000;

pub fn warnings(source: &SourceView, exporters: &[ExporterView], wait_ms: u64) -> Vec<String> {
    let mut warnings = Vec::new();
    if source.last_flow.is_none() && source.last_radius.is_none() {
        warnings.push(format!(
            "nothing has come from {} since the start; check the device's export address and any firewall",
            source.address
        ));
    }
    if source.baselines_only > 0 {
        warnings.push(format!("{} of its cumulative counters were already running when this gateway first saw them; only their growth since then is billed", source.baselines_only));
    }
    for exporter in exporters {
        let address = exporter.address;
        let report = &exporter.report;
        warnings.extend(report.warnings.iter().map(|warning| format!("{address}: {warning}")));
        let lag = report.longest_flow_ms.max(report.oldest_flow_end_ms);
        if lag > wait_ms {
            warnings.push(format!(
                "{address}: it reports traffic up to {} s late, and accounting.late_flow_wait is {} s, so a subscriber's last flows \
                 may come after the Stop, and be billed in a further session; for fewer of those, shorten the device's timeouts, or raise late_flow_wait",
                lag.div_ceil(1000),
                wait_ms / 1000 ));
        }
        let skew = report.clock_skew_ms.unwrap_or(0).unsigned_abs();
        if skew > SKEW_MS {
            warnings.push(format!("{address}: its clock is {} s off, which does not affect billing", skew / 1000));
        }
        for stream in report.streams.iter().filter(|stream| stream.lost > 0) {
            warnings.push(format!(
                "{address}: {} {} never arrived, and are not billed; look for kernel drops in `flowtally status`, and for packet loss on the way from the device",
                stream.lost, stream.lost_unit
            ));
        }
    }
    warnings
}
