//! Settings that work, but may not be meant.

use std::time::Duration;

use engine::{FirstFlow, SourceSettings};

use super::Config;

pub fn find(config: &Config) -> Vec<String> {
    let engine = &config.engine;
    let fixed = &config.fixed;
    let groups = &config.engine.rating_groups;
    let mut warnings = config.list.as_ref().map(|list| list.warnings.clone()).unwrap_or_default();
    let interval = engine.accounting.interim_interval;
    if !interval.is_zero() && interval < Duration::from_secs(60) {
        warnings.push("accounting.interim_interval is under 60s, the least that RFC 2869 allows; it works, and loads billing heavily".into());
    }
    if !engine.has_billing() {
        warnings.push("there is no [[billing.server]], so usage is metered and not billed".into());
    }
    if engine.sources.is_empty() {
        warnings.push("there is no [[source]], so every sender is ignored".into());
    }
    if engine.all_spaces().all(|(_, networks)| networks.is_empty()) {
        warnings.push("subscribers.networks is empty, so no flow is metered".into());
    }
    let has_flow_input = !fixed.flows.is_empty() || !fixed.flows_tcp.is_empty();
    if !has_flow_input && fixed.nas.is_none() && fixed.rdr.is_empty() {
        warnings.push("nothing listens for flows or accounting, so only counter batches bring usage".into());
    }
    if !engine.sources.is_empty() && engine.sources.iter().all(|source| !source.rules.bill) {
        warnings.push("every source has bill = false, so nothing is billed".into());
    }
    let list = config.list.as_ref().map(|list| &list.packed);
    let has_dhcp_ids = list.is_some_and(|list| list.dhcp_clients() > 0);
    if has_dhcp_ids && !engine.follows_leases && fixed.nas.is_none() {
        warnings
            .push("the list's dhcp_id has no effect without a [[dhcp]], or a NAS's accounting on nas.listen".into());
    }
    for server in config.dhcp.servers.iter().filter(|server| server.policy.unknown == FirstFlow::Ignore) {
        if list.is_some() && !has_dhcp_ids {
            warnings.push(format!(
                "the list has no dhcp_id, and {} ignores unknown clients, so no lease is billed",
                server.name
            ));
        }
    }
    let has_claims = engine.follows_leases || fixed.nas.is_some() || list.is_none_or(|list| !list.is_empty());
    if !has_claims && engine.on_first_flow == FirstFlow::Ignore {
        warnings.push(
            "nothing starts a session but `flowtally session start`, so traffic is not billed; name the subscribers in \
             subscribers.list, follow leases in a [[dhcp]], take a NAS's accounting on nas.listen, or set subscribers.on_first_flow"
                .into(),
        );
    }
    let sorts_in_vain = groups.free.is_empty() && (groups.count > 0 || !groups.rules.is_empty());
    if !groups.are_on() && (sorts_in_vain || groups.max_subs > 0 || groups.default) {
        warnings
            .push("rating groups are off until both rating_groups.count and rating_groups.max_subs are above 0".into());
    }
    warnings.extend(config.tariff_warnings());
    let has_secret = engine.sources.iter().any(|source| source.secret.is_some());
    // A secret may be there only to sign CoA.
    let expects_accounting = engine.sources.iter().any(|source| source.secret.is_some() && source.coa.is_none());
    if expects_accounting && fixed.nas.is_none() {
        warnings.push("a source has a secret, but without nas.listen its RADIUS accounting is not received".into());
    }
    if !has_secret && fixed.nas.is_some() {
        warnings.push("nas.listen is set, but no source has a secret, so all RADIUS accounting is ignored".into());
    }
    if !engine.coa.clients.is_empty() && fixed.coa.is_none() {
        warnings.push("there is a [[coa.client]], but without coa.listen no request is received".into());
    }
    if engine.accounting.auth_sync && !engine.can_authorize() {
        warnings.push("accounting.auth_sync has no effect while no billing server has an auth_address".into());
    }
    if engine.outbox.dead_after <= engine.outbox.timeout {
        warnings.push("billing.dead_after is not above billing.timeout, so one lost packet marks a server dead".into());
    }

    let has_cluster_keys = ["group", "node", "lease", "standby_buffer"]
        .iter()
        .any(|key| config.values.contains_key(&format!("store.{key}")));
    if has_cluster_keys && fixed.cluster.is_none() {
        warnings.push("store.group, node, lease and standby_buffer have no effect without store.url, which makes the gateway a cluster node".into());
    }
    let traffic = &engine.traffic;
    if !traffic.needs_enricher() && (traffic.by_package || traffic.customers.len() + traffic.interfaces.len() > 0) {
        warnings.push("customers and interfaces have no effect until traffic.enabled is true".into());
    }
    let has_token = config.access.read_token.is_some() || config.access.change_token.is_some();
    if has_token && fixed.http.is_none() {
        warnings.push("[http] has a token, but without http.listen nothing is served".into());
    }

    let reports = &config.reports;
    if fixed.rdr.is_empty() && config.rdr_sources.iter().any(|source| source.usage.is_some()) {
        warnings.push("a source has rdr_usage, but without rdr.listen its raw data records are not received".into());
    }
    if !reports.enabled && reports.outputs.len() + reports.stages.aggregations.len() > 0 {
        warnings.push("reports.enabled is false, so outputs and buckets get nothing".into());
    }
    for output in reports.outputs.iter().filter(|output| reports.routes.iter().all(|route| route.output != output.name))
    {
        warnings.push(format!("no [[route]] leads to the output {}, so it gets nothing", output.name));
    }

    let nas_ip = |source: &SourceSettings| source.nas_ip.unwrap_or(engine.nas_ip);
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
            warnings.push(text);
        }
        let metered = engine.networks_of(source.rules.space);
        let bills_nothing =
            source.rules.networks.as_ref().is_some_and(|own| !metered.iter().any(|network| own.overlaps(network)));
        if bills_nothing && !metered.is_empty() {
            warnings.push(format!(
                "the networks of the source {} lie outside subscribers.networks, so it bills nothing",
                source.name
            ));
        }
    }
    for (space, _) in
        engine.spaces.iter().filter(|(space, _)| engine.sources.iter().all(|source| source.rules.space != *space))
    {
        warnings.push(format!("no [[source]] has address_space = \"{}\", so nothing is metered in it", space.name()));
    }
    let vocabulary = &engine.outbox.vocabulary;
    for attribute in vocabulary.rating_group.iter().chain([&vocabulary.terminate_cause]) {
        let other = config
            .dictionary
            .name(attribute.id())
            .filter(|name| !name.to_ascii_lowercase().starts_with("vasexperts-acct-"));
        if let Some(other) = other {
            warnings.push(format!("billing.dictionaries give the number of one of our rating-group or stop-reason attributes to {other}; renumber one of the two"));
        }
    }
    warnings
}
