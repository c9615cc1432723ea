//! Things about an exporter that can make its bills wrong, in words for the operator.

use std::fmt;
use std::mem::discriminant;

use super::element::Element;
use super::header::Protocol;
use super::sampling::SamplingRate;
use super::template::MAX_FIELDS;
use super::templates::MAX_TEMPLATES;

/// So that one fault with many variants cannot crowd out the others, nor flood the log.
pub const MAX_WARNINGS_OF_A_KIND: usize = 8;
/// Milliseconds after its last occurrence for which a warning still counts as current.
const CURRENT_FOR: u64 = 3_600_000;

/// A template, or a protocol whose records have one fixed form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TemplateRef {
    pub protocol: Protocol,
    pub template: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Warning {
    NoCounter(TemplateRef),
    NoAddress(TemplateRef),
    MixedCounters { form: TemplateRef, counter: Element },
    MissingField { form: TemplateRef, key: &'static str, field: Element },
    FilterFieldMissing { form: TemplateRef, key: &'static str },
    UnusableTimes(TemplateRef),
    ImplausibleRate(TemplateRef),
    BothDirections,
    UnknownSampler(u64),
    MissingRate(TemplateRef),
    RateFromOtherDomain { domain: u32, rate: SamplingRate },
    MissingTemplate(TemplateRef),
    TemplateOnOtherPort,
    HeldDataDropped,
    TooManyFields(TemplateRef),
    TooManyTemplates,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoCounter(form) => write!(
                f,
                "{form} has addresses but no known octet counter, so its flows bill nothing; export octetDeltaCount, \
                 or name the device's own counter in `fields.octets`"
            ),
            Self::NoAddress(form) => write!(
                f,
                "{form} has counters but no source or destination address, so its traffic cannot be billed to anybody; add the \
                 addresses to the device's flow record"
            ),
            Self::MixedCounters { form, counter } => write!(
                f,
                "{form} mixes deltas and running totals, so {counter} is miscounted; export counters of one kind, or \
                 choose them in `fields`"
            ),
            Self::MissingField { form, key, field } => write!(
                f,
                "{form} has no usable field {field}, which `fields.{key}` names; export that field, or correct the \
                 setting"
            ),
            Self::FilterFieldMissing { form, key } => write!(
                f,
                "{form} lacks the field that `filter.{key}` needs, so all of its flows pass; export that field, or \
                 remove the setting"
            ),
            Self::UnusableTimes(form) => write!(
                f,
                "{form} has flow times that do not fit the time of their export, so those flows count as just seen; \
                 check the device's clock"
            ),
            Self::ImplausibleRate(form) => write!(
                f,
                "{form} states a sampling rate of over a million in either byte order, which is ignored; set \
                 `sampling` to the true rate"
            ),
            Self::BothDirections => f.write_str(
                "sampled flows arrive from both ingress and egress; a connection that is sampled on its way in and \
                 on its way out is billed once, but other packets may count twice: then set `filter.direction`",
            ),
            Self::UnknownSampler(id) => write!(
                f,
                "flows name sampler {id}, whose rate was not announced in time, so they are billed unscaled; have the \
                 device export its sampler table every minute, or set `sampling` to the rate"
            ),
            Self::MissingRate(form) => write!(
                f,
                "the sampling rate of {form} has ended or has not come, so its flows are billed unscaled; if they \
                 are sampled, have the device announce its rate every minute, or set `sampling`"
            ),
            Self::RateFromOtherDomain { domain, rate } => write!(
                f,
                "flows of domain {domain} are scaled as {rate}, a rate that the exporter announced for another domain \
                 or sampler; if they are not sampled so, set `sampling`"
            ),
            Self::MissingTemplate(form) => write!(
                f,
                "data for {form} is held until that template arrives; if this lasts, have the device send its \
                 templates more often"
            ),
            Self::TemplateOnOtherPort => f.write_str(
                "data is waiting for a template that is known from another UDP port; if the device has not just \
                 restarted, set `port_varies = true`",
            ),
            Self::HeldDataDropped => f.write_str(
                "data was dropped unbilled because its template did not come in time; have the device send its \
                 templates every minute",
            ),
            Self::TooManyFields(form) => {
                write!(f, "{form} has more than {MAX_FIELDS} fields and is refused; export fewer fields")
            }
            Self::TooManyTemplates => write!(
                f,
                "the exporter's templates exceed the limit ({MAX_TEMPLATES} at most), so the least used were \
                 forgotten; if its port keeps changing, set `port_varies = true`"
            ),
        }
    }
}

impl fmt::Display for TemplateRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.template {
            Some(id) => write!(f, "{} template {id}", self.protocol),
            None => write!(f, "{}", self.protocol),
        }
    }
}

#[derive(Debug, Default)]
pub struct Warnings {
    /// Each with its last occurrence, or `None` once its cause has gone.
    raised: Vec<(Warning, Option<u64>)>,
    polled: usize,
}

impl Warnings {
    pub fn raise(&mut self, warning: Warning, now: u64) {
        let mut of_its_kind = 0;
        for (known, last) in &mut self.raised {
            if *known == warning {
                *last = Some(now);
                return;
            }
            of_its_kind += usize::from(discriminant(known) == discriminant(&warning));
        }
        if of_its_kind < MAX_WARNINGS_OF_A_KIND {
            self.raised.push((warning, Some(now)));
        }
    }

    /// Takes warnings out of the current ones until they occur again.
    pub fn clear(&mut self, is_resolved: impl Fn(&Warning) -> bool) {
        for (_, last) in self.raised.iter_mut().filter(|(warning, _)| is_resolved(warning)) {
            *last = None;
        }
    }

    pub fn poll(&mut self) -> Option<Warning> {
        let &(warning, _) = self.raised.get(self.polled)?;
        self.polled += 1;
        Some(warning)
    }

    pub fn current(&self, now: u64) -> impl Iterator<Item = Warning> {
        let is_current = move |last: u64| now.saturating_sub(last) <= CURRENT_FOR;
        self.raised.iter().filter(move |(_, last)| last.is_some_and(is_current)).map(|&(warning, _)| warning)
    }
}
