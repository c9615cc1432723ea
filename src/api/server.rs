//! The control socket, and the bounds on its clients.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::UnixListener;
use tokio::task::JoinSet;
use tracing::warn;

use super::{Control, Failure, routes};
use crate::net::with_short_path;

/// Past the first bound a client is told so; past the second it is only disconnected.
const MAX_CONNECTIONS: usize = 64;
const MAX_REFUSALS: usize = 64;
/// For a request's header, and for a whole connection, which may be reading a list of millions through a pager.
const HEADER_WAIT: Duration = Duration::from_secs(10);
const LIFETIME: Duration = Duration::from_secs(3600);

/// It is removed when dropped.
pub struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl ControlSocket {
    /// Takes the place of a socket that a crash left behind, and of nothing else.
    pub fn bind(path: &Path) -> io::Result<Self> {
        match fs::symlink_metadata(path) {
            Ok(found) if !found.file_type().is_socket() => {
                return Err(io::Error::other("a file that is not a socket is in the way"));
            }
            Ok(_) if with_short_path(path, |path| UnixStream::connect(path)).is_ok() => {
                return Err(io::Error::new(ErrorKind::AddrInUse, "another gateway listens there"));
            }
            Ok(_) => fs::remove_file(path)?,
            Err(_) => {}
        }
        let socket = Self { listener: with_short_path(path, |path| UnixListener::bind(path))?, path: path.into() };
        fs::set_permissions(path, Permissions::from_mode(0o660))?;
        Ok(socket)
    }

    /// Serves until it is dropped.
    pub async fn serve(self, control: Arc<Control>) {
        let full =
            || Failure::unavailable(format!("the control socket has {MAX_CONNECTIONS} clients already; try again"));
        let (router, refusal) = (routes::router(control), Router::new().fallback(async move || full()));
        let (mut served, mut refused) = (JoinSet::new(), JoinSet::new());
        loop {
            let accepted = self.listener.accept().await;
            while served.try_join_next().or_else(|| refused.try_join_next()).is_some() {}
            match accepted {
                Ok((stream, _)) if served.len() < MAX_CONNECTIONS => {
                    _ = served.spawn(converse(stream, router.clone(), true))
                }
                Ok((stream, _)) if refused.len() < MAX_REFUSALS => {
                    _ = refused.spawn(converse(stream, refusal.clone(), false))
                }
                Ok(_) => warn!("the control socket has too many clients"),
                Err(error) => {
                    warn!("cannot accept a control connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn converse(stream: tokio::net::UnixStream, router: Router, keep_alive: bool) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_WAIT).keep_alive(keep_alive).half_close(true);
    let _ =
        tokio::time::timeout(LIFETIME, http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)))
            .await;
}
