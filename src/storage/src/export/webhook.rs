//! The webhook: a signed POST for each event of a quota, and for each statement.

use std::sync::Arc;

use analytics::report::{Batch, QuotaRecord, Record, ReportError, StatementRecord, Value};
use hmac::{Hmac, KeyInit, Mac};
use jiff::Timestamp;
use serde_json::json;
use sha2::Sha256;
use ureq::Agent;
use ureq::http::StatusCode;
use ureq::tls::{RootCerts, TlsConfig};

use super::WebhookSettings;
use super::sink::{DeliveryTime, Receipt, Sink, Unpacked};

/// They say that this event will never be taken. Any other failure may pass, and the event is sent again.
const REFUSALS: [StatusCode; 3] =
    [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE, StatusCode::UNPROCESSABLE_ENTITY];

pub struct Webhook {
    settings: WebhookSettings,
    agent: Agent,
}

impl Webhook {
    pub fn new(settings: &WebhookSettings) -> Self {
        #[allow(deprecated, reason = "ring builds without CMake; it only lacks post-quantum key exchange")]
        let crypto = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
        let tls =
            TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).unversioned_rustls_crypto_provider(crypto);
        let agent = Agent::config_builder()
            .timeout_global(Some(settings.timeout))
            .max_redirects(0)
            .http_status_as_error(false)
            .proxy(None)
            .user_agent(concat!("flowtally/", env!("CARGO_PKG_VERSION")))
            .tls_config(tls.build());
        Self { settings: settings.clone(), agent: agent.build().into() }
    }

    fn post(&self, body: &str) -> Result<StatusCode, ReportError> {
        let mac =
            Hmac::<Sha256>::new_from_slice(self.settings.secret.expose()).expect("HMAC takes a key of any length");
        let signature = hex::encode(mac.chain_update(body).finalize().into_bytes());
        let request = self.agent.post(self.settings.url.expose()).content_type("application/json");
        let sent = request.header("X-Flowtally-Signature", format!("sha256={signature}")).send(body);
        let mut answer = sent.map_err(|error| ReportError(format!("{}: {error}", self.settings.origin)))?;
        // Only a connection that is read to its end is used again.
        let _ = answer.body_mut().with_config().limit(64 << 10).read_to_vec();
        Ok(answer.status())
    }
}

impl Sink for Webhook {
    fn deliver(&mut self, batches: Unpacked<'_>, _: DeliveryTime, receipt: &mut Receipt) -> Result<(), ReportError> {
        for batch in batches {
            let Batch { schema, records } = batch?;
            for record in records {
                let Some(event) = event(&schema.name, record.clone()) else {
                    receipt.refuse(&schema, &record, "it is no event");
                    continue;
                };
                match self.post(&event.to_string())? {
                    status if status.is_success() => {}
                    status if REFUSALS.contains(&status) => {
                        receipt.refuse(&schema, &record, format!("the answer is {status}"))
                    }
                    status => {
                        let hint = if status.is_redirection() { ", and no redirect is followed" } else { "" };
                        return Err(ReportError(format!("{} answers {status}{hint}", self.settings.origin)));
                    }
                }
            }
        }
        Ok(())
    }
}

fn event(kind: &str, values: Vec<Value>) -> Option<serde_json::Value> {
    let time = Timestamp::from;
    if kind == StatementRecord::schema().name {
        let statement = StatementRecord::from_values(values)?;
        return Some(json!({
            "id": statement.origin.record_key,
            "event": "period.closed",
            "time": time(statement.origin.arrived),
            "user": statement.user,
            "gateway": statement.origin.gateway,
            "period_start": time(statement.period_start),
            "period_end": time(statement.period_end),
            "package": statement.package,
            "upload_octets": statement.upload_octets,
            "download_octets": statement.download_octets,
            "total_octets": statement.total_octets,
            "free_octets": statement.free_octets,
            "gaps": statement.gaps,
        }));
    }
    let event = QuotaRecord::from_values(values)?;
    Some(json!({
        "id": event.origin.record_key,
        "event": event.event,
        "time": time(event.time),
        "user": event.user,
        "gateway": event.origin.gateway,
        "period_start": time(event.period_start),
        "period_end": time(event.period_end),
        "quota": event.quota,
        "threshold": event.threshold,
        "volume": event.volume,
        "used": event.used,
    }))
}
