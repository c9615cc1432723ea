//! The control socket and the TCP listener, and the bounds on their clients.

use std::collections::VecDeque;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn, from_fn_with_state};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::{Semaphore, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;
use tracing::warn;

use super::{Control, Failure, access, routes, web};
use crate::net::with_short_path;

/// Past the first bound a client can only ask for the status. Past the second, the oldest of those makes room.
const MAX_CONNECTIONS: usize = 64;
const MAX_TCP_CONNECTIONS: usize = 256;
const MAX_SURPLUS: usize = 64;
/// For a request's header, and for a whole connection, which may be reading a list of millions through a pager.
const HEADER_WAIT: Duration = Duration::from_secs(10);
const LIFETIME: Duration = Duration::from_secs(3600);
const TCP_LIFETIME: Duration = Duration::from_secs(600);
/// For the requests that are under way when the gateway stops or restarts.
const CLOSING_WAIT: Duration = Duration::from_millis(500);
const MAX_HEADER: usize = 64 << 10;

/// A node gets another engine with each change of role, and each connection the routes to the present one.
struct Routers {
    controls: watch::Receiver<Arc<Control>>,
    concurrency_limit: Option<Arc<Semaphore>>,
    last: Mutex<Option<(Arc<Control>, Router)>>,
}

pub struct HttpListener(TcpListener);

pub struct ControlSocket(UnixListener);

/// The control socket's name, which is removed when this is dropped.
pub struct SocketFile(pub PathBuf);

impl ControlSocket {
    /// Takes the place of a socket that a crash left behind, and of nothing else.
    pub fn bind(path: &Path) -> io::Result<net::UnixListener> {
        match fs::symlink_metadata(path) {
            Ok(found) if !found.file_type().is_socket() => {
                return Err(io::Error::other("a file that is not a socket is in the way"));
            }
            Ok(_) if with_short_path(path, |path| net::UnixStream::connect(path)).is_ok() => {
                return Err(io::Error::new(ErrorKind::AddrInUse, "another gateway listens there"));
            }
            Ok(_) => fs::remove_file(path)?,
            Err(_) => {}
        }
        let listener = with_short_path(path, |path| net::UnixListener::bind(path))?;
        fs::set_permissions(path, Permissions::from_mode(0o660))?;
        Ok(listener)
    }

    pub fn new(listener: net::UnixListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        UnixListener::from_std(listener).map(Self)
    }

    pub async fn serve(self, controls: watch::Receiver<Arc<Control>>, closing: watch::Receiver<()>) {
        let routers = Routers::new(controls, None);
        let accept = || async { Ok((self.0.accept().await?.0, routers.current().1)) };
        serve("the control socket", MAX_CONNECTIONS, LIFETIME, closing, accept).await
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl HttpListener {
    pub fn new(listener: std::net::TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener).map(Self)
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    pub async fn serve(self, controls: watch::Receiver<Arc<Control>>, closing: watch::Receiver<()>) {
        let routers = Routers::new(controls, Some(Arc::new(Semaphore::new(1))));
        let accept = || async {
            let (stream, _) = self.0.accept().await?;
            let (control, router) = routers.current();
            let guard = from_fn_with_state((control.access.clone(), stream.local_addr()?.ip()), access::guard);
            Ok((stream, Router::new().fallback_service(router).layer(guard)))
        };
        serve("the HTTP listener", MAX_TCP_CONNECTIONS, TCP_LIFETIME, closing, accept).await
    }
}

impl Routers {
    fn new(controls: watch::Receiver<Arc<Control>>, concurrency_limit: Option<Arc<Semaphore>>) -> Self {
        Self { controls, concurrency_limit, last: Mutex::default() }
    }

    fn current(&self) -> (Arc<Control>, Router) {
        let control = self.controls.borrow().clone();
        let mut last = self.last.lock();
        last.take_if(|(own, _)| !Arc::ptr_eq(own, &control));
        let router = || {
            routes::router(Arc::new(Control {
                concurrency_limit: self.concurrency_limit.clone(),
                ..Control::clone(&control)
            }))
        };
        last.get_or_insert_with(|| (control.clone(), router())).clone()
    }
}

async fn serve<S: AsyncRead + AsyncWrite + Unpin + Send + 'static, F: Future<Output = io::Result<(S, Router)>>>(
    what: &'static str,
    max_clients: usize,
    lifetime: Duration,
    mut closing: watch::Receiver<()>,
    accept: impl Fn() -> F,
) {
    let only_status = from_fn(move |request: Request, next: Next| async move {
        if matches!(request.uri().path(), "/v1/status" | "/healthz") {
            return next.run(request).await;
        }
        web::refusal(
            request.uri(),
            Failure::unavailable(format!("{what} has {max_clients} clients already; try again")),
        )
    });
    let mut served = JoinSet::new();
    let mut surplus = JoinSet::new();
    let mut latest_surplus: VecDeque<AbortHandle> = VecDeque::new();
    loop {
        let accepted = tokio::select! {
            accepted = accept() => accepted,
            _ = closing.changed() => break,
        };
        while served.try_join_next().or_else(|| surplus.try_join_next()).is_some() {}
        match accepted {
            Ok((stream, router)) if served.len() < max_clients => {
                _ = served.spawn(timeout(lifetime, serve_connection(stream, router, true)))
            }
            Ok((stream, router)) => {
                let router = Router::new().fallback_service(router).layer(only_status.clone());
                latest_surplus.push_back(surplus.spawn(timeout(HEADER_WAIT, serve_connection(stream, router, false))));
                if latest_surplus.len() > MAX_SURPLUS
                    && let Some(oldest) = latest_surplus.pop_front()
                {
                    oldest.abort();
                }
            }
            Err(error) => {
                warn!("{what} cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    let _ = timeout(CLOSING_WAIT, async { while served.join_next().await.is_some() {} }).await;
}

async fn serve_connection(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router, keep_alive: bool) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_WAIT).keep_alive(keep_alive).half_close(true);
    let _ =
        http.max_buf_size(MAX_HEADER).serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)).await;
}
