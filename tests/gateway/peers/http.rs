//! One HTTP request, with just the header lines that a test names.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: String,
}

/// `request` is the method and the path. Unless `headers` has a Host, that is the address.
pub fn http(to: SocketAddr, request: &str, headers: &[&str], body: &str) -> Answer {
    let host = (!headers.iter().any(|line| line.starts_with("Host:"))).then(|| format!("Host: {to}"));
    let headers: String =
        host.iter().map(String::as_str).chain(headers.iter().copied()).map(|line| format!("{line}\r\n")).collect();
    let mut stream = BufReader::new(TcpStream::connect(to).unwrap());
    let text =
        format!("{request} HTTP/1.1\r\n{headers}Connection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.get_mut().write_all(text.as_bytes()).unwrap();
    let line = |stream: &mut BufReader<TcpStream>| stream.lines().next().unwrap().unwrap().to_lowercase();
    let head: Vec<String> = std::iter::from_fn(|| Some(line(&mut stream)).filter(|line| !line.is_empty())).collect();
    let mut body = Vec::new();
    match head.iter().find_map(|line| line.strip_prefix("content-length:")) {
        Some(length) => _ = stream.take(length.trim().parse().unwrap()).read_to_end(&mut body).unwrap(),
        None => {
            while let length @ 1.. = u64::from_str_radix(&line(&mut stream), 16).unwrap() {
                stream.by_ref().take(length).read_to_end(&mut body).unwrap();
                line(&mut stream);
            }
        }
    }
    Answer { status: head[0][9..12].parse().unwrap(), head: head.join("\n"), body: String::from_utf8(body).unwrap() }
}

impl Answer {
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap()
    }
}
