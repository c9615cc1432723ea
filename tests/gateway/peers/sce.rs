//! A Cisco SCE's stream of raw data records.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};

pub struct Sce(pub TcpStream);

impl Sce {
    pub fn connect(address: SocketAddr) -> Self {
        Self(TcpStream::connect(address).unwrap())
    }

    /// A transaction usage record.
    pub fn transaction(&mut self, address: &str, service: u32, host: &str, upload: u32, download: u32) {
        let mut fields = vec![number(0); 25];
        let address = number(address.parse::<Ipv4Addr>().unwrap().to_bits());
        for (index, field) in [
            (0, text("")),
            (2, number(service)),
            (7, text(host)),
            (9, address),
            (15, number(upload)),
            (16, number(download)),
        ] {
            fields[index] = field;
        }
        self.send(0xf0f0_f438, &fields);
    }

    pub fn subscriber_usage(&mut self, user: &str, upload: u32, download: u32) {
        self.send(
            0xf0f0_f000,
            &[vec![text(user)], [0, 0, 0, 0, 0, 0, 0, upload, download].map(number).into()].concat(),
        );
    }

    pub fn send(&mut self, tag: u32, fields: &[Vec<u8>]) {
        let body = [&[0; 10][..], &tag.to_be_bytes(), &[fields.len() as u8], &fields.concat()].concat();
        self.0.write_all(&[&[1], format!("{:04}", body.len()).as_bytes(), &body].concat()).unwrap();
    }
}

fn number(number: u32) -> Vec<u8> {
    [[16, 0, 0, 0, 4].as_slice(), &number.to_be_bytes()].concat()
}

fn text(text: &str) -> Vec<u8> {
    [[41].as_slice(), &(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}
