//! Finding sessions: on this node, or by asking the active nodes.

use engine::query::{AddressView, Query};
use engine::{Key, SessionView};

use super::{ClusterRequest, Control, Failure, Holder};

pub const MAX_FOUND: usize = 100;

/// Empty if the key names none.
pub async fn by_key(control: &Control, text: &str) -> Result<Vec<SessionView>, Failure> {
    let key: Key = text.parse().map_err(Failure::invalid)?;
    if control.all_clusters || control.is_standby() {
        return on_active_nodes(control, ClusterRequest::Sessions(text.into())).await;
    }
    show(control, key).await
}

/// Exact matches come first, and then the users who have `typed` in their name.
pub async fn by_text(control: &Control, typed: &str) -> Result<Vec<SessionView>, Failure> {
    if control.all_clusters || control.is_standby() {
        return on_active_nodes(control, ClusterRequest::Search(typed.into())).await;
    }
    let mut found = Vec::new();
    for text in [typed.into(), format!("user={typed}"), format!("session={typed}")] {
        if found.is_empty()
            && let Ok(key) = text.parse()
        {
            found = show(control, key).await?;
        }
    }
    let mut from = Some(0);
    let exact: Vec<Vec<String>> = found.iter().map(|session| session.addresses.clone()).collect();
    while let Some(at) = from.filter(|_| found.len() < MAX_FOUND) {
        let text = typed.to_string();
        let (page, next) =
            control.query(|reply| Query::SearchSessions { text, from: at, limit: MAX_FOUND, reply }).await?;
        found.extend(page.into_iter().filter(|session| !exact.contains(&session.addresses)));
        from = next;
    }
    found.truncate(MAX_FOUND);
    Ok(found)
}

/// Who holds an address on this node.
pub async fn holder(control: &Control, prefix: types::Prefix) -> Result<Option<Holder>, Failure> {
    Ok(holder_in(control.query(|reply| Query::ShowAddress { prefix, reply }).await?))
}

fn holder_in(AddressView { sessions, meter }: AddressView) -> Option<Holder> {
    let metered_since = meter.as_ref().and_then(|meter| meter.since);
    let holder = |session: SessionView| {
        let since = metered_since.into_iter().chain(session.started).min()?;
        Some(Holder { user: session.user, since, source: session.source, others: Vec::new() })
    };
    let mut holders = sessions.into_iter().filter_map(holder);
    match holders.next() {
        Some(first) => Some(Holder { others: holders.collect(), ..first }),
        None => Some(Holder { user: meter?.holder?, since: metered_since?, source: None, others: Vec::new() }),
    }
}

async fn show(control: &Control, key: Key) -> Result<Vec<SessionView>, Failure> {
    Ok(control.query(|reply| Query::ShowSessions { key, reply }).await?.unwrap_or_default())
}

async fn on_active_nodes(control: &Control, request: ClusterRequest) -> Result<Vec<SessionView>, Failure> {
    let mut sessions = Vec::new();
    for (cluster, found) in control.ask_clusters::<Vec<SessionView>>(request).await? {
        sessions.extend(found.into_iter().map(|session| SessionView { group: Some(cluster.clone()), ..session }));
    }
    Ok(sessions)
}
