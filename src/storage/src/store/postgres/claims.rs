//! A cluster's claims as the JSON that is stored.

use engine::cluster::{Claims, SourceClaim};
use format::cluster as stored;

pub fn encode(claims: &Claims) -> String {
    let sources = claims.sources.iter().cloned();
    let sources =
        sources.map(|SourceClaim { name, address, networks }| stored::SourceClaim { name, address, networks });
    let stored = stored::Claims { nas_ips: claims.nas_ips.clone(), sources: sources.collect() };
    serde_json::to_string(&stored).expect("claims have no map")
}

pub fn decode(text: &str) -> Result<Claims, serde_json::Error> {
    let stored::Claims { nas_ips, sources } = serde_json::from_str(text)?;
    let sources = sources.into_iter();
    let sources =
        sources.map(|stored::SourceClaim { name, address, networks }| SourceClaim { name, address, networks });
    Ok(Claims { nas_ips, sources: sources.collect() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_keep_their_text() {
        let text = r#"{"nas_ips":["192.0.2.1"],"sources":[{"name":"a","address":"192.0.2.9/32","networks":["100.64.0.0/10"]}]}"#;
        let claims = decode(text).unwrap();
        assert_eq!(claims.sources[0].networks, [types::parse_prefix("100.64.0.0/10").unwrap()]);
        assert_eq!(encode(&claims), text);
    }
}
