//! An exporter's templates and sampling rates.

use format::exporter::{Announcement, Exporter, FrameLengths, Rate, RateScope, Refreshes};

use super::layout;

/// What cannot be read stays as it is. The gateway names it as it starts, and learns the templates again.
pub fn convert(old: Vec<u8>) -> Vec<u8> {
    let Ok(layout::Exporter { templates, rates }) = format::decode(&old) else { return old };
    let rates = rates.into_iter().map(convert_rate).collect();
    let frame_lengths = FrameLengths::Unknown;
    format::encode(&Exporter { templates, rates, streams: Vec::new(), with_replies: Vec::new(), frame_lengths })
}

fn convert_rate(layout::Rate { stream, scope, rate }: layout::Rate) -> Rate {
    let scope = match scope {
        layout::RateScope::Domain => RateScope::All,
        layout::RateScope::Interface(index) => RateScope::Interface(index),
        layout::RateScope::Sampler(id) => RateScope::Sampler(id),
    };
    Rate {
        announcement: Announcement { stream, scope, is_for_domain_alone: false, rate },
        refreshes: Refreshes { count: 0, millis: 0, messages: 0 },
        ended_in: Vec::new(),
    }
}
