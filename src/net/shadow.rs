//! A shadow run: requests go to a FreeRADIUS `detail` file and are answered here, so that nothing leaves the machine.

use std::fmt::Write as _;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread;

use engine::Transmit;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use radius::{Attributes, Code, Dictionary, Packet, Secret};
use tracing::{error, warn};

use super::BillingEvent;

/// More than any window. A request that finds no room is as good as lost, and is sent again.
const QUEUE_LENGTH: usize = 16_384;

pub struct Shadow(mpsc::SyncSender<(Transmit, Secret)>);

impl Shadow {
    /// The thread ends when this is dropped. Every Access-Request is accepted.
    pub fn spawn(
        file: PathBuf,
        dictionary: Arc<Dictionary>,
        events: tokio::sync::mpsc::Sender<BillingEvent>,
    ) -> io::Result<Self> {
        append(&file, "")?;
        warn!("this is a shadow run: records go to {}, and nothing is billed", file.display());
        let (requests, waiting) = mpsc::sync_channel::<(Transmit, Secret)>(QUEUE_LENGTH);
        thread::Builder::new().name("shadow".into()).spawn(move || {
            for first in &waiting {
                let mut text = String::new();
                let mut replies = Vec::new();
                for (Transmit { to, socket, packet }, secret) in
                    [first].into_iter().chain(waiting.try_iter().take(QUEUE_LENGTH))
                {
                    let Ok(request) = Packet::parse(&packet) else { continue };
                    let datagram = answer(&request, &secret);
                    replies.push(BillingEvent::Reply { from: to, socket, datagram });
                    if request.code == Code::AccountingRequest {
                        write_entry(&mut text, &request.attributes, &dictionary, Timestamp::now());
                    }
                }
                match append(&file, &text) {
                    Ok(()) => {
                        for reply in replies {
                            let _ = events.blocking_send(reply);
                        }
                    }
                    Err(cause) => error!("cannot write {}: {cause}; the records stay in the outbox", file.display()),
                }
            }
        })?;
        Ok(Self(requests))
    }

    pub fn send(&self, transmit: &Transmit, secret: &Secret) {
        let _ = self.0.try_send((transmit.clone(), secret.clone()));
    }
}

fn answer(request: &Packet, secret: &Secret) -> Vec<u8> {
    let mut attributes = Attributes::default();
    let is_access = request.code == Code::AccessRequest;
    if is_access {
        attributes.add_message_authenticator();
    }
    let code = if is_access { Code::AccessAccept } else { Code::AccountingResponse };
    Packet::new(code, request.identifier, attributes).encode_reply(request.authenticator, secret).into()
}

/// The file is opened anew each time, so that it can be rotated, and a failed write is taken back.
fn append(path: &Path, text: &str) -> io::Result<()> {
    let mut file = OpenOptions::new().create(true).append(true).mode(0o640).open(path)?;
    let length = file.metadata()?.len();
    file.write_all(text.as_bytes()).and_then(|()| file.sync_data()).inspect_err(|_| _ = file.set_len(length))
}

fn write_entry(text: &mut String, attributes: &Attributes, dictionary: &Dictionary, now: Timestamp) {
    let _ = writeln!(text, "{}", now.to_zoned_datetime(TimeZone::UTC).strftime("%a %b %e %H:%M:%S %Y"));
    for attribute in dictionary.describe_for_detail(attributes) {
        let _ = writeln!(text, "\t{} = {}", attribute.name, attribute.value);
    }
    let _ = writeln!(text, "\tTimestamp = {}\n", now.as_second());
}
