//! `sink`: the far end of a trial, which answers or only counts.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use radius::Secret;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

use super::output::{Output, note};
use super::{Error, runtime};
use crate::lab::TestBilling;
use crate::net::{BatchSocket, UdpReceiver};

#[derive(Debug, clap::Args)]
pub struct SinkOptions {
    /// What to stand in for
    role: Role,
    /// Where to listen
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: SocketAddr,
    /// The billing server's shared secret
    #[arg(long, default_value = "testing123")]
    secret: String,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Role {
    /// Acknowledge and accept every request, and add up the sessions; nothing is stored
    Billing,
    /// Count datagrams without decoding them: the least that receiving can cost
    Collector,
}

/// Prints its totals at SIGINT or SIGTERM.
pub fn run(options: &SinkOptions, out: &mut Output) -> Result<(), Error> {
    let failed = |error| Error::failed(format!("cannot listen on {}: {error}", options.listen));
    let stop = AtomicBool::new(false);
    let runtime = runtime()?;
    let _within = runtime.enter();
    let mut interrupt = signal(SignalKind::interrupt()).map_err(failed)?;
    let mut terminate = signal(SignalKind::terminate()).map_err(failed)?;
    let work: Box<dyn FnOnce() -> Value + Send> = match options.role {
        Role::Billing => {
            let mut billing = TestBilling::bind(options.listen, Secret::new(&options.secret)).map_err(failed)?;
            let stop = &stop;
            Box::new(move || {
                billing.serve(stop, |_, _| {});
                let rows = || billing.rows.values();
                let octets = rows().fold(0_u64, |sum, row| sum.saturating_add(row.input).saturating_add(row.output));
                json!({"requests": billing.requests, "sessions": rows().len(), "open": rows().filter(|row| !row.closed).count(), "octets": octets})
            })
        }
        Role::Collector => {
            let receiver = UdpReceiver::bind(options.listen, 1, 8 << 20, Vec::new()).map_err(failed)?;
            let socket = receiver.sockets()[0].try_clone().map_err(failed)?;
            let stop = &stop;
            Box::new(move || {
                let mut datagrams = 0;
                let Ok(mut socket) = BatchSocket::new(socket) else { return Value::Null };
                while !stop.load(Ordering::Relaxed) {
                    let received = socket.receive(|batch, _| datagrams += batch.count());
                    socket.wait(received);
                }
                json!({"datagrams": datagrams, "kernel_drops": receiver.view().kernel_drops})
            })
        }
    };
    note(format_args!("Listening on {}; Ctrl-C prints the totals.", options.listen));
    let totals = std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        runtime.block_on(async {
            tokio::select! { _ = interrupt.recv() => (), _ = terminate.recv() => () }
        });
        stop.store(true, Ordering::Relaxed);
        worker.join().unwrap_or_default()
    });
    if out.is_json() {
        return out.json(&totals);
    }
    out.fields(totals.as_object().into_iter().flatten().map(|(name, value)| (name.as_str(), value.to_string())))
}
