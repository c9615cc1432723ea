//! A relay in front of a server, which keeps the requests and can lose the replies.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub struct Tap {
    pub address: SocketAddr,
    pub requests: Arc<Mutex<Vec<Vec<u8>>>>,
    pub loses_replies: Arc<AtomicBool>,
}

impl Tap {
    /// It relays one exchange at a time, until it is dropped.
    pub fn before(server: SocketAddr) -> Self {
        Self::on(UdpSocket::bind("127.0.0.1:0").unwrap(), server)
    }

    pub fn on(front: UdpSocket, server: SocketAddr) -> Self {
        front.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let tap =
            Self { address: front.local_addr().unwrap(), requests: Arc::default(), loses_replies: Arc::default() };
        let (requests, loses_replies) = (Arc::downgrade(&tap.requests), tap.loses_replies.clone());
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Some(requests) = requests.upgrade() {
                let Ok((length, client)) = front.recv_from(&mut buffer) else { continue };
                requests.lock().unwrap().push(buffer[..length].to_vec());
                let back = UdpSocket::bind("127.0.0.1:0").unwrap();
                back.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
                back.send_to(&buffer[..length], server).unwrap();
                if let Some(length) = back.recv(&mut buffer).ok().filter(|_| !loses_replies.load(Ordering::Relaxed)) {
                    front.send_to(&buffer[..length], client).unwrap();
                }
            }
        });
        tap
    }

    pub fn settings(&self) -> String {
        format!("billing.server = [{{ address = '{}', secret = '{}' }}]\n", self.address, super::SECRET)
    }
}
