//! IPFIX over TCP.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::JoinHandle;

use flow::{Transport, ipfix_message_length};

use super::ingest::Intake;
use super::listener::{Connection, Ending};
use super::{Clock, Ingest, Listener, OpenConnection};

/// Two of the longest messages.
const BUFFER: usize = 2 << 16;

impl Listener {
    pub fn spawn_for_ipfix(
        self,
        ingest: &Arc<Ingest>,
        clock: Clock,
        stop: &Arc<AtomicBool>,
    ) -> io::Result<JoinHandle<Vec<OpenConnection>>> {
        let ingest = ingest.clone();
        self.spawn("IPFIX", stop, move |from| {
            let mut intake = ingest.intake();
            if !intake.admits(from.ip()) {
                intake.flush(clock.time());
                return None;
            }
            Some(move |connection: &mut Connection| {
                let ending = read_messages(connection, from, &mut intake, clock);
                if !matches!(ending, Ok(Ending::LeftOpen(_))) {
                    intake.close(from.ip(), Transport::Tcp { port: from.port() });
                }
                ending
            })
        })
    }
}

fn read_messages(
    connection: &mut Connection,
    from: SocketAddr,
    intake: &mut Intake,
    clock: Clock,
) -> io::Result<Ending> {
    let mut buffer = vec![0; BUFFER];
    let mut filled = 0;
    while let Some(count) = connection.read(&mut buffer[filled..])? {
        filled += count;
        let now = clock.time();
        let transport = Transport::Tcp { port: from.port() };
        let mut rest = &buffer[..filled];
        intake.refresh();
        let mut framing = Ok(());
        while let Some(header) = rest.first_chunk() {
            let length = match ipfix_message_length(*header) {
                Ok(length) => length,
                Err(malformed) => {
                    framing = Err(io::Error::other(malformed));
                    break;
                }
            };
            let Some((message, after)) = rest.split_at_checked(length) else { break };
            intake.add(from.ip(), transport, message, now);
            rest = after;
        }
        if framing.is_err() || (count == 0 && !rest.is_empty()) {
            intake.count_malformed();
            framing = framing.and(Err(io::Error::other("it ended within a message")));
        }
        intake.flush(now);
        framing?;
        let used = filled - rest.len();
        buffer.copy_within(used..filled, 0);
        filled -= used;
        if count == 0 {
            return Ok(Ending::Closed);
        }
    }
    Ok(Ending::LeftOpen(buffer[..filled].into()))
}
