//! Finding sessions: on this node, or by asking the active nodes.

use engine::session::{Action, Key, SessionView};

use super::letters::Ask;
use super::{Control, Failure};

pub const MAX_FOUND: usize = 100;

/// Empty if the key names none.
pub async fn by_key(control: &Control, text: &str) -> Result<Vec<SessionView>, Failure> {
    let key: Key = text.parse().map_err(Failure::invalid)?;
    if control.all_groups || control.is_standby() {
        return elsewhere(control, Ask::Sessions(text.into())).await;
    }
    control.look(move |engine| engine.act(&key, Action::Show).unwrap_or_default()).await
}

/// Exact matches come first, and then the users who have `typed` in their name.
pub async fn by_text(control: &Control, typed: &str) -> Result<Vec<SessionView>, Failure> {
    if control.all_groups || control.is_standby() {
        return elsewhere(control, Ask::Search(typed.into())).await;
    }
    let keys = [typed.into(), format!("user={typed}"), format!("session={typed}")].map(|text| text.parse::<Key>().ok());
    let exact = control.look(move |engine| keys.iter().flatten().find_map(|key| engine.act(key, Action::Show).ok()));
    let (mut found, mut from) = (exact.await?.unwrap_or_default(), Some(0));
    let exact: Vec<Vec<String>> = found.iter().map(|session| session.addresses.clone()).collect();
    while let Some(at) = from.filter(|_| found.len() < MAX_FOUND) {
        let part = typed.to_string();
        let (page, next) = control.look(move |engine| engine.search(&part, at, MAX_FOUND)).await?;
        found.extend(page.into_iter().filter(|session| !exact.contains(&session.addresses)));
        from = next;
    }
    found.truncate(MAX_FOUND);
    Ok(found)
}

async fn elsewhere(control: &Control, ask: Ask) -> Result<Vec<SessionView>, Failure> {
    let answers = control.ask_groups::<Vec<SessionView>>(ask).await?.into_iter();
    let named = answers
        .flat_map(|(group, found)| found.into_iter().map(move |own| SessionView { group: Some(group.clone()), ..own }));
    Ok(named.collect())
}
