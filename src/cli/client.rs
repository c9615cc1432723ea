//! Requests to a running gateway, over its control socket.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{Method, Request};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use storage::export::Location;
use tokio::runtime::Runtime;
use tokio::signal::ctrl_c;
use tokio::task::JoinSet;

use super::output::{Output, note, plural};
use super::{Error, runtime};
use crate::api::FailureBody;
use crate::config::find_reports;
use crate::net::with_short_path;

/// How long the gateway may say nothing. A reload answers only when a list of millions is applied.
const TIMEOUT: Duration = Duration::from_secs(30);
pub const RELOAD_TIMEOUT: Duration = Duration::from_secs(900);
pub const TABLE_ROWS: usize = 1000;

pub struct Client {
    socket: PathBuf,
    settings: Option<PathBuf>,
    runtime: Runtime,
    /// Ctrl-C ends a request, and not the process.
    catches_interrupts: bool,
}

/// An answer's JSON.
pub struct Answer(Vec<u8>);

impl Client {
    pub fn new(socket: PathBuf, settings: Option<&Path>) -> Result<Self, Error> {
        Ok(Self { socket, settings: settings.map(PathBuf::from), runtime: runtime()?, catches_interrupts: false })
    }

    pub fn catch_interrupts(&mut self) {
        self.catches_interrupts = true;
    }

    pub fn try_clone(&self) -> Result<Self, Error> {
        Self::new(self.socket.clone(), self.settings())
    }

    pub fn settings(&self) -> Option<&Path> {
        self.settings.as_deref()
    }

    /// Where the reports are if no gateway can say.
    pub fn report_location(&self) -> Result<Location, Error> {
        Ok(find_reports(self.settings.as_deref())?)
    }

    pub fn get(&self, path: &str) -> Result<Answer, Error> {
        self.collect(Method::GET, path, Vec::new())
    }

    pub fn post(&self, path: &str, body: impl Into<Vec<u8>>) -> Result<Answer, Error> {
        self.collect(Method::POST, path, body.into())
    }

    /// Gives `each` the answer as it arrives.
    pub fn follow(&self, path: &str, each: impl FnMut(&[u8]) -> Result<(), Error>) -> Result<(), Error> {
        self.exchange(Method::GET, path, Vec::new(), each)
    }

    /// Prints a list as it arrives if the output is JSON, and otherwise has `show` print it. `path` has a query.
    pub fn list<T: DeserializeOwned>(
        &self,
        path: &str,
        limit: Option<usize>,
        out: &mut Output,
        show: impl FnOnce(Vec<T>, &mut Output) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let limited = |limit: usize| format!("{path}&limit={limit}");
        if out.is_json() {
            return self.exchange(Method::GET, &limit.map_or_else(|| path.into(), limited), Vec::new(), |chunk| {
                out.raw(chunk)
            });
        }
        let mut items: Vec<T> = self.get(&limited(limit.unwrap_or(TABLE_ROWS + 1)))?.parse()?;
        let cut = limit.is_none() && items.len() > TABLE_ROWS;
        items.truncate(limit.unwrap_or(TABLE_ROWS));
        show(items, out)?;
        if cut {
            out.flush()?;
            note(format_args!("These are the first {}; --limit or --json shows more.", plural(TABLE_ROWS, "row")));
        }
        Ok(())
    }

    fn collect(&self, method: Method, path: &str, body: Vec<u8>) -> Result<Answer, Error> {
        let mut answer = Vec::new();
        self.exchange(method, path, body, |chunk| {
            answer.extend(chunk);
            Ok(())
        })?;
        Ok(Answer(answer))
    }

    fn exchange(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
        mut each: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let timeout = if path.starts_with("/v1/reload") || path == "/v1/restart" { RELOAD_TIMEOUT } else { TIMEOUT };
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header("host", "localhost")
            .header("content-type", "application/json");
        let request = request.body(Full::new(Bytes::from(body))).map_err(Error::failed)?;
        let stream = with_short_path(&self.socket, |path| std::os::unix::net::UnixStream::connect(path));
        let stream = stream
            .and_then(|stream| stream.set_nonblocking(true).map(|()| stream))
            .map_err(|error| self.unreachable(&error))?;
        let lost = |cause: &dyn std::fmt::Display| {
            Error::failed(format!("the gateway at {} did not answer: {cause}", self.socket.display()))
        };
        let silent = |_| lost(&format_args!("it has been silent for {} s", timeout.as_secs()));

        let exchange = async {
            let stream = tokio::net::UnixStream::from_std(stream).map_err(|error| lost(&error))?;
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(|error| lost(&error))?;
            // The set ends the connection when it is dropped.
            let mut tasks = JoinSet::new();
            tasks.spawn(connection);
            let response = tokio::time::timeout(timeout, sender.send_request(request)).await.map_err(silent)?;
            let (head, mut body) = response.map_err(|error| lost(&error))?.into_parts();
            let mut refusal = Vec::new();
            while let Some(frame) = tokio::time::timeout(timeout, body.frame()).await.map_err(silent)? {
                let chunk = frame.map_err(|error| lost(&error))?.into_data().unwrap_or_default();
                if head.status.is_success() { each(&chunk)? } else { refusal.extend(chunk) }
            }
            match serde_json::from_slice::<FailureBody>(&refusal) {
                _ if head.status.is_success() => Ok(()),
                Ok(failure) => Err(Error::Failed(failure.error)),
                Err(_) => Err(lost(&head.status)),
            }
        };
        self.runtime.block_on(async {
            let result = tokio::select! {
                result = exchange => result,
                _ = ctrl_c(), if self.catches_interrupts => Err(Error::Interrupted),
            };
            // The socket closes only once its task has run again.
            tokio::task::yield_now().await;
            result
        })
    }

    fn unreachable(&self, error: &io::Error) -> Error {
        let socket = self.socket.display();
        match error.kind() {
            ErrorKind::PermissionDenied => Error::Failed(format!(
                "not allowed to use the control socket {socket}; run this as the gateway's user, or in its group"
            )),
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => Error::NoGateway(self.socket.clone()),
            _ => Error::Failed(format!("cannot reach the control socket {socket}: {error}")),
        }
    }
}

impl Answer {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        serde_json::from_slice(&self.0).map_err(|error| {
            Error::failed(format!("the gateway's answer is not understood; is it another version? ({error})"))
        })
    }

    /// Prints the answer as it is if the output is JSON, and otherwise has `show` print it.
    pub fn print<T: DeserializeOwned>(
        &self,
        out: &mut Output,
        show: impl FnOnce(T, &mut Output) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if out.is_json() { out.raw(&self.0).and_then(|()| out.raw(b"\n")) } else { show(self.parse()?, out) }
    }

    /// For what a key names, which is most often one thing. In JSON, each is an object on a line of its own.
    pub fn print_each<T: DeserializeOwned>(
        &self,
        out: &mut Output,
        show: impl Fn(&T, &mut Output) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if out.is_json() {
            return self.parse::<Vec<Box<RawValue>>>()?.iter().try_for_each(|item| out.json(item));
        }
        self.parse::<Vec<T>>()?.iter().try_for_each(|item| show(item, out))
    }
}

/// Text as one segment of a path.
pub fn segment(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// The options that are given, as a query.
pub fn query<'a>(options: impl IntoIterator<Item = (&'a str, &'a Option<String>)>) -> String {
    let given = options.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", segment(value.as_ref()?))));
    given.collect::<Vec<String>>().join("&")
}
