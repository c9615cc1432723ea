//! Finding sessions and subscribers: on this node, or by asking the active nodes.

use engine::query::{AddressView, Query};
use engine::{Key, SessionView, SubscriberView};
use serde::{Deserialize, Serialize};
use storage::export::MAX_FOUND;
use types::{Name, Search};

use super::{ClusterRequest, Control, Failure, Holder};

#[derive(Serialize, Deserialize)]
pub struct Presence {
    /// Where another node has answered.
    pub cluster: Option<String>,
    pub view: SubscriberView,
    /// Whether they have the user's traffic up to now.
    pub are_reports_fresh: bool,
}

/// Empty if the key names none.
pub async fn by_key(control: &Control, text: &str) -> Result<Vec<SessionView>, Failure> {
    let key: Key = text.parse().map_err(Failure::invalid)?;
    if control.all_clusters || control.is_standby() {
        return on_active_nodes(control, ClusterRequest::Sessions(text.into())).await;
    }
    show(control, key).await
}

/// The bindings that [`Search`] finds, exact matches first. One more than [`MAX_FOUND`] shows that there are more.
pub async fn by_text(control: &Control, typed: &str) -> Result<Vec<SessionView>, Failure> {
    if control.all_clusters || control.is_standby() {
        return on_active_nodes(control, ClusterRequest::Search(typed.into())).await;
    }
    let search = Search::new(typed);
    let mut found = Vec::new();
    let mut next = Some(0);
    while let Some(from) = next.filter(|_| found.len() <= MAX_FOUND) {
        let limit = MAX_FOUND + 1 - found.len();
        let page;
        (page, next) =
            control.query(|reply| Query::SearchSessions { search: search.clone(), from, limit, reply }).await?;
        found.extend(page);
    }
    Ok(found)
}

/// What each cluster has of a user, once its reports have been brought up to date.
pub async fn subscriber(control: &Control, user: &str) -> Result<Vec<Presence>, Failure> {
    if control.all_clusters || control.is_standby() {
        let answers = control.ask_clusters::<Presence>(ClusterRequest::Subscriber(user.into())).await?;
        if control.is_standby() {
            control.refresh_reports_now(false, None).await;
        }
        let of_cluster = |(cluster, own): (String, Presence)| Presence { cluster: Some(cluster), ..own };
        return Ok(answers.into_iter().map(of_cluster).collect());
    }
    let are_reports_fresh = control.refresh_reports_now(false, Name::new(user).ok()).await;
    Ok(vec![Presence { cluster: None, view: control.subscriber(user).await?, are_reports_fresh }])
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
