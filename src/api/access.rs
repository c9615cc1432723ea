//! Who may ask over TCP: the names that the listener answers to, and the tokens.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, HOST, WWW_AUTHENTICATE};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use secrecy::{ExposeSecret, SecretString};
use subtle::ConstantTimeEq;
use tokio::sync::watch;

use super::{Failure, web};

#[derive(Clone, Debug, Default)]
pub struct AccessControl {
    /// In lower case, beside the listener's own address.
    pub hosts: Vec<String>,
    /// Without it, anybody may read.
    pub read_token: Option<SecretString>,
    /// Without it, nobody may change anything.
    pub change_token: Option<SecretString>,
}

/// `local` is the address that the client has connected to.
pub async fn guard(
    State((access, local)): State<(watch::Receiver<Arc<AccessControl>>, IpAddr)>,
    request: Request,
    next: Next,
) -> Response {
    let access = access.borrow().clone();
    let changes = !request.method().is_safe();
    let verdict =
        access.check_host(request.headers(), local.to_canonical()).and_then(|()| match request.uri().path() {
            path if !changes && (path == "/healthz" || web::is_asset(path)) => Ok(()),
            _ => access.allows(request.headers(), changes),
        });
    match verdict {
        Ok(()) => next.run(request).await,
        Err(failure) if failure.status == StatusCode::UNAUTHORIZED => {
            let challenge = if changes { "Bearer" } else { r#"Basic realm="flowtally", charset="UTF-8""# };
            ([(WWW_AUTHENTICATE, challenge)], web::refusal(request.uri(), failure)).into_response()
        }
        Err(failure) => web::refusal(request.uri(), failure),
    }
}

impl AccessControl {
    pub fn has_same_tokens(&self, other: &Self) -> bool {
        let same = |own: &Option<SecretString>, other: &Option<SecretString>| {
            own.as_ref().map(ExposeSecret::expose_secret) == other.as_ref().map(ExposeSecret::expose_secret)
        };
        same(&self.read_token, &other.read_token) && same(&self.change_token, &other.change_token)
    }

    /// A page from elsewhere can point a name of its own at this address, and would then be of the same origin.
    fn check_host(&self, headers: &HeaderMap, local: IpAddr) -> Result<(), Failure> {
        let authority = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let host = authority.as_ref().map(|own| own.host().to_lowercase()).unwrap_or_default();
        let is_own = host.trim_matches(['[', ']']).parse() == Ok(local) || host == "localhost" && local.is_loopback();
        let refusal = || {
            Failure::new(
                StatusCode::FORBIDDEN,
                "the Host header is not this gateway's address; to allow a name, add it to http.hosts",
            )
        };
        (is_own || self.hosts.contains(&host)).then_some(()).ok_or_else(refusal)
    }

    /// A browser sends its password with any request that another site makes it send, so that is only for reading.
    fn allows(&self, headers: &HeaderMap, changes: bool) -> Result<(), Failure> {
        let given = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let token: Option<Vec<u8>> = given.and_then(|(scheme, text)| match scheme.to_lowercase().as_str() {
            "bearer" => Some(text.trim().into()),
            "basic" if !changes => {
                STANDARD.decode(text.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
            }
            _ => None,
        });
        let is = |own: &Option<SecretString>| {
            own.as_ref()
                .zip(token.as_ref())
                .is_some_and(|(own, token)| own.expose_secret().as_bytes().ct_eq(token).into())
        };
        let refuse = |status: StatusCode, why: &str| Err(Failure::new(status, why));
        match (changes, is(&self.read_token)) {
            _ if is(&self.change_token) => Ok(()),
            (false, may_read) if may_read || self.read_token.is_none() => Ok(()),
            (false, _) => {
                refuse(StatusCode::UNAUTHORIZED, "give http.read_token as a bearer token, or as the password")
            }
            _ if self.change_token.is_none() => refuse(
                StatusCode::FORBIDDEN,
                "changes over TCP are off; set http.change_token, or use the control socket",
            ),
            (true, true) => {
                refuse(StatusCode::FORBIDDEN, "that token is for reading; a change needs http.change_token")
            }
            (true, false) => refuse(StatusCode::UNAUTHORIZED, "give http.change_token as a bearer token"),
        }
    }
}
