//! The settings in plain words: what will happen, and what may not be meant.

use std::fmt::Display;
use std::time::Duration;

use analytics::report::Role;
use engine::session::{FirstFlow, SourceSettings, UsageFrom};
use storage::export;
use types::{Networks, plural, show_prefix};

use super::{Config, show_duration};

/// Lists are cut to this many in a sentence.
const MAX_NAMED: usize = 8;

impl Config {
    /// A sentence for each thing that the gateway will do.
    pub fn summary(&self) -> Vec<String> {
        let (engine, fixed, accounting) = (&self.engine, &self.fixed, self.engine.accounting);
        let mut lines = Vec::new();
        let mut say = |applies: bool, line: String| lines.extend(applies.then_some(line));
        say(!fixed.flows.is_empty(), format!("Flows are received over UDP on {}.", named(&fixed.flows)));
        say(!fixed.flows_tcp.is_empty(), format!("IPFIX is received over TCP on {}.", named(&fixed.flows_tcp)));
        say(!fixed.rdr.is_empty(), format!("Raw data records are received over TCP on {}.", named(&fixed.rdr)));
        say(fixed.nas.is_some(), format!("RADIUS accounting from sources is received on {}.", named(fixed.nas)));
        say(fixed.coa.is_some(), format!("CoA and Disconnect requests are received on {}.", named(fixed.coa)));
        say(
            fixed.http.is_some(),
            format!("The dashboard, the metrics and the API are served on {}.", named(fixed.http)),
        );
        let agent = fixed.agent.as_ref().map(|agent| agent.address);
        say(agent.is_some(), format!("SNMP is answered on {}.", named(agent)));
        for ((source, route), rdr) in engine.sources.iter().zip(&self.routes).zip(&self.rdr_sources) {
            let billed = match (source.rules.bill, source.usage) {
                (false, _) => "is not billed",
                (true, _) if rdr.usage.is_some() => "is billed by its raw data records",
                (true, UsageFrom::Flows) => "is billed by its flows",
                (true, UsageFrom::Radius) => "is billed by the counters in its RADIUS accounting",
            };
            let profile = route.evidence.map(|evidence| format!(" Its profile: {evidence}")).unwrap_or_default();
            say(true, format!("The source {} at {} {billed}.{profile}", source.name, show_prefix(source.address)));
        }
        say(
            !engine.networks.is_empty(),
            format!("Addresses in {} are metered, IPv6 by /{}.", named(&engine.networks), engine.meter_size.0),
        );
        let first_flow = match engine.on_first_flow {
            FirstFlow::Ignore => "is not billed",
            FirstFlow::Start => "starts a session in the address's name",
            FirstFlow::Authorize => "brings an Access-Request",
        };
        say(true, format!("Traffic for an address that nobody holds {first_flow}."));
        say(
            self.list_path.is_some(),
            format!(
                "The list {} starts {}.",
                named(self.list_path.iter().map(|path| path.display())),
                plural(self.list.len(), "session")
            ),
        );
        let servers = named(engine.outbox.servers.iter().map(|server| server.address));
        say(
            fixed.shadow.is_some(),
            format!(
                "This is a shadow run: records are written to {}, and nothing is sent.",
                named(fixed.shadow.iter().map(|path| path.display()))
            ),
        );
        say(
            engine.has_billing() && fixed.shadow.is_none(),
            format!(
                "Records go to {servers}{}, from NAS {} ({}).",
                if engine.outbox.servers.len() > 1 { " in this order of priority" } else { "" },
                engine.nas_ip,
                engine.nas_id
            ),
        );
        let (input, output) = if accounting.swap_dir { ("upload", "download") } else { ("download", "upload") };
        say(engine.has_billing(), format!("Input is the subscriber's {input}, and Output the {output}."));
        let every = |duration: Duration, some: &str, none: &str| {
            if duration.is_zero() { none.into() } else { format!("{some} {}", show_duration(duration)) }
        };
        let interims = every(accounting.interim_interval, "send an Interim every", "send no Interims");
        say(
            true,
            format!(
                "Sessions {interims}, and {}.",
                every(accounting.idle_timeout, "stop when idle for", "never stop for being idle")
            ),
        );
        let restart = if accounting.on_off {
            "stops every session, sends Accounting-On and starts them anew"
        } else {
            "keeps the sessions and their ids"
        };
        say(engine.has_billing(), format!("A restart or a switch of server {restart}."));
        let groups = &engine.rating_groups;
        let who = if groups.default { "the first" } else { "those that ask, up to" };
        say(
            groups.are_on(),
            format!(
                "{} rules sort traffic into {} rating groups, for {who} {} subscribers.",
                groups.rules.len(),
                groups.count,
                groups.max_subs
            ),
        );
        let customers = engine.traffic.customers.iter().map(|customer| customer.name.as_str());
        let customers = named(engine.traffic.by_package.then_some("each package").into_iter().chain(customers));
        let whose = if customers.is_empty() { ", with no customer".into() } else { format!(" for {customers}") };
        say(engine.traffic.max_keys.is_some(), format!("Traffic is kept in five-minute slices{whose}."));
        for customer in &engine.traffic.customers {
            let line = format!("The flows of {} are forwarded to {}.", customer.name, named(customer.collector));
            say(customer.collector.is_some(), line);
        }
        if let Some(group) = &fixed.cluster {
            let (node, lease) = (&group.node, show_duration(group.lease));
            say(
                true,
                format!(
                    "State is kept in {group}. This is the node {node}; a standby takes over {lease} after the active one falls silent."
                ),
            );
        }
        say(
            fixed.cluster.is_none(),
            format!(
                "State is kept in {}; a crash loses at most {} of usage.",
                fixed.places.state_dir.display(),
                show_duration(engine.commit_interval)
            ),
        );
        lines.extend(self.reports_summary());
        lines
    }

    fn reports_summary(&self) -> Vec<String> {
        let export::Settings { enabled: true, stages, routes, outputs, .. } = &*self.reports else {
            return vec!["No records are made for reports.".into()];
        };
        let periods = |is_usage| {
            named(stages.periods.iter().filter(|(role, _)| (*role == Role::Usage) == is_usage).map(|own| own.1))
        };
        let zone = stages.calendar.0.iana_name().unwrap_or("the system's time zone");
        let ranked = (stages.top_count > 0)
            .then(|| format!(", and the top {} are ranked per {}", stages.top_count, periods(false)));
        let mut lines =
            vec![format!("Usage is recorded per {} in {zone}{}.", periods(true), ranked.unwrap_or_default())];
        for output in outputs {
            let own = routes.iter().filter(|route| route.output == output.name);
            let is_made =
                |kind: &&String| stages.traffic.is_on || !kind.starts_with("traffic_") && *kind != "anomalies";
            let kinds = own.flat_map(|route| {
                route.kinds.iter().filter(is_made).cloned().chain(route.tags.iter().map(|tag| format!("tag {tag:#x}")))
            });
            let kinds = Some(named(kinds)).filter(|kinds| !kinds.is_empty()).unwrap_or_else(|| "nothing".into());
            lines.push(format!("The output {} writes {kinds} to {}.", output.name, output.target.describe()));
        }
        lines
    }
}

pub fn warnings(config: &Config) -> Vec<String> {
    let (engine, fixed, groups) = (&config.engine, &config.fixed, &config.engine.rating_groups);
    let mut warnings = Vec::new();
    let mut warn = |applies: bool, warning: &str| warnings.extend(applies.then(|| warning.to_string()));
    let interval = engine.accounting.interim_interval;
    warn(
        !interval.is_zero() && interval < Duration::from_secs(60),
        "accounting.interim_interval is under 60s, the least that RFC 2869 allows; it works, and loads billing heavily",
    );
    warn(!engine.has_billing(), "there is no [[billing.server]], so usage is metered and not billed");
    warn(engine.sources.is_empty(), "there is no [[source]], so every sender is ignored");
    warn(engine.networks.is_empty(), "subscribers.networks is empty, so no flow is metered");
    warn(
        !groups.are_on() && (groups.count > 0 || groups.max_subs > 0 || groups.default || !groups.rules.is_empty()),
        "rating groups are off until both rating_groups.count and rating_groups.max_subs are above 0",
    );
    let has_secret = engine.sources.iter().any(|source| source.secret.is_some());
    warn(
        has_secret && fixed.nas.is_none(),
        "a source has a secret, but without nas.listen its RADIUS accounting is not received",
    );
    warn(
        !has_secret && fixed.nas.is_some(),
        "nas.listen is set, but no source has a secret, so all RADIUS accounting is ignored",
    );
    warn(
        !engine.coa.clients.is_empty() && fixed.coa.is_none(),
        "there is a [[coa.client]], but without coa.listen no request is received",
    );
    warn(
        engine.accounting.auth_sync && !engine.can_authorize(),
        "accounting.auth_sync has no effect while no billing server has an auth_address",
    );
    warn(
        engine.outbox.dead_after <= engine.outbox.timeout,
        "billing.dead_after is not above billing.timeout, so one lost packet marks a server dead",
    );

    let names_group = ["group", "node", "lease", "standby_buffer"]
        .iter()
        .any(|key| config.values.contains_key(&format!("store.{key}")));
    warn(names_group && fixed.cluster.is_none(), "without store.url, this gateway is in no group");
    let traffic = &engine.traffic;
    warn(
        !traffic.needs_survey() && (traffic.by_package || traffic.customers.len() + traffic.interfaces.len() > 0),
        "customers and interfaces have no effect until traffic.enabled is true",
    );
    let has_token = config.access.read_token.is_some() || config.access.change_token.is_some();
    warn(has_token && fixed.http.is_none(), "[http] has a token, but without http.listen nothing is served");

    let reports = &config.reports;
    warn(
        fixed.rdr.is_empty() && config.rdr_sources.iter().any(|source| source.usage.is_some()),
        "a source has rdr_usage, but without rdr.listen its raw data records are not received",
    );
    warn(
        !reports.enabled && reports.outputs.len() + reports.stages.aggregations.len() > 0,
        "reports.enabled is false, so outputs and buckets get nothing",
    );
    for output in reports.outputs.iter().filter(|output| reports.routes.iter().all(|route| route.output != output.name))
    {
        warn(true, &format!("no [[route]] leads to the output {}, so it gets nothing", output.name));
    }

    let nas_ip = |source: &SourceSettings| source.nas_ip.unwrap_or(engine.nas_ip);
    let metered = Networks::new(&engine.networks);
    for (index, source) in engine.sources.iter().enumerate() {
        let earlier = engine.sources[..index].iter().find(|other| nas_ip(other) == nas_ip(source));
        let shares = earlier
            .map(|other| format!("the source {}", other.name))
            .or((nas_ip(source) == engine.nas_ip).then(|| "the gateway".into()));
        if let Some(other) =
            shares.filter(|_| engine.has_billing() && (source.nas_ip.is_some() || source.secret.is_some()))
        {
            let text = format!(
                "the source {} shares NAS-IP-Address {} with {other}, so its Accounting-On and Off are not passed on, and its \
                 sessions get Stops instead; give it a nas_ip of its own",
                source.name,
                nas_ip(source)
            );
            warn(true, &text);
        }
        let bills_nothing = source
            .rules
            .networks
            .as_ref()
            .is_some_and(|own| !engine.networks.iter().any(|network| own.overlaps(network)));
        warn(
            bills_nothing && metered != Networks::default(),
            &format!(
                "the networks of the source {} lie outside subscribers.networks, so it bills nothing",
                source.name
            ),
        );
    }
    let vocabulary = &engine.outbox.vocabulary;
    for attribute in vocabulary.rating_group.iter().chain([&vocabulary.terminate_cause]) {
        let other = config
            .dictionary
            .name(attribute.id())
            .filter(|name| !name.to_ascii_lowercase().starts_with("vasexperts-acct-"));
        let text = format!(
            "billing.dictionaries give the number of one of our rating-group or stop-reason attributes to {}; renumber one of the two",
            named(other)
        );
        warn(other.is_some(), &text);
    }
    warnings
}

fn named<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let mut names: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if names.len() > MAX_NAMED {
        let more = names.split_off(MAX_NAMED - 1).len();
        names.push(format!("{more} more"));
    }
    match names.split_last() {
        Some((last, rest @ [_, ..])) => format!("{} and {last}", rest.join(", ")),
        _ => names.concat(),
    }
}
