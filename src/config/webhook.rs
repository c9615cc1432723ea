//! `[webhook]`: an output of its own kind, with routes that the settings need not spell out.

use std::sync::Arc;

use analytics::report::{QuotaRecord, Record, Route, StatementRecord};
use storage::export::{self, OutputSettings, Target, WEBHOOK, WebhookSettings};
use url::Url;

use super::ConfigError;
use super::assembler::Assembler;

impl Assembler<'_> {
    /// A shadow run's settings are checked, and it calls nobody.
    pub(super) fn add_webhook(&self, reports: &mut export::Settings) -> Result<(), ConfigError> {
        let Some(webhook) = &self.file.webhook else { return Ok(()) };
        let url = self.secret("webhook.url", &webhook.url, &webhook.url_file)?;
        let url = Url::parse(self.required("webhook.url", &url)?.text()).ok();
        let not_http = || self.document.error("webhook.url", "it must be a URL that begins with http:// or https://");
        let url = url.filter(|url| ["http", "https"].contains(&url.scheme())).ok_or_else(not_http)?;
        let secret = self.secret("webhook.secret", &webhook.secret, &webhook.secret_file)?;
        let settings = WebhookSettings {
            url: radius::Secret::new(url.as_str()),
            origin: url.origin().ascii_serialization(),
            secret: self.required("webhook.secret", &secret)?.secret.clone(),
            timeout: self.at_least("webhook.timeout", webhook.timeout.0, 100)?,
        };
        self.require(reports.enabled, "webhook", "its events are records, so it needs reports.enabled = true")?;
        let is_taken = reports.outputs.iter().any(|output| output.name == WEBHOOK);
        self.require(!is_taken, "webhook", "an [[output]] has the name \"webhook\" too; rename that one")?;
        if self.file.billing.shadow.is_some() {
            return Ok(());
        }

        let max_queue = self.file.reports.max_queue.0;
        reports.outputs.push(Arc::new(OutputSettings {
            name: WEBHOOK.into(),
            max_queue,
            target: Target::Webhook(settings),
        }));
        // A quota's event must not wait behind a million statements.
        for (schema, priority) in [(QuotaRecord::schema(), 6), (StatementRecord::schema(), 5)] {
            reports.routes.push(Route {
                kinds: vec![schema.name.clone()],
                tags: Vec::new(),
                output: WEBHOOK.into(),
                priority,
            });
        }
        Ok(())
    }
}
