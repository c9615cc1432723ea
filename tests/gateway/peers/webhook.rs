//! A webhook's receiver, which checks each signature with OpenSSL.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use super::peer;

pub struct Receiver {
    pub address: SocketAddr,
    /// What it answers with; with 0 it says nothing.
    status: Arc<AtomicU16>,
    posts: Arc<Mutex<Vec<Post>>>,
}

#[derive(Clone)]
struct Post {
    path: String,
    signature: String,
    body: String,
    status: u16,
}

impl Receiver {
    pub fn start(status: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let receiver =
            Self { address: listener.local_addr().unwrap(), status: Arc::new(status.into()), posts: Arc::default() };
        let (status, posts) = (receiver.status.clone(), receiver.posts.clone());
        std::thread::spawn(move || {
            let mut unanswered = Vec::new();
            for mut stream in listener.incoming().flatten() {
                let status = status.load(Ordering::Relaxed);
                posts.lock().unwrap().extend(read(&stream, status));
                if status == 0 {
                    unanswered.push(stream);
                } else {
                    let _ = write!(
                        stream,
                        "HTTP/1.1 {status} X\r\nLocation: /elsewhere\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
                    );
                }
            }
        });
        receiver
    }

    pub fn answer_with(&self, status: u16) {
        self.status.store(status, Ordering::Relaxed);
    }

    pub fn paths(&self) -> Vec<String> {
        self.posts.lock().unwrap().iter().map(|post| post.path.clone()).collect()
    }

    /// Those that it has answered with `status`.
    pub fn events(&self, status: u16, secret: &str) -> Vec<Value> {
        let posts = self.posts.lock().unwrap().clone();
        let verified = |post: Post| {
            let mut openssl = peer("openssl");
            openssl.args(["dgst", "-sha256", "-r", "-hmac", secret]).stdin(Stdio::piped()).stdout(Stdio::piped());
            let mut openssl = openssl.spawn().unwrap();
            openssl.stdin.take().unwrap().write_all(post.body.as_bytes()).unwrap();
            let digest = String::from_utf8(openssl.wait_with_output().unwrap().stdout).unwrap();
            assert_eq!(post.signature, format!("sha256={}", &digest[..64]));
            serde_json::from_str(&post.body).unwrap()
        };
        posts.into_iter().filter(|post| post.status == status).map(verified).collect()
    }
}

fn read(stream: &TcpStream, status: u16) -> Option<Post> {
    let mut reader = BufReader::new(stream);
    let head: Vec<String> = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let header =
        |name: &str| head.iter().find_map(|line| Some(line.to_lowercase().strip_prefix(name)?.trim().to_string()));
    let mut body = String::new();
    reader.take(header("content-length:")?.parse().ok()?).read_to_string(&mut body).ok()?;
    Some(Post { path: head[0].split(' ').nth(1)?.into(), signature: header("x-flowtally-signature:")?, body, status })
}
