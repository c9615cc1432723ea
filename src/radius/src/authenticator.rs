//! Signing and verifying: the header's authenticator, Message-Authenticator, and the hiding of User-Password.

use std::ops::Range;

use bytes::{BufMut, Bytes, BytesMut};
use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

use super::rfc2869::MESSAGE_AUTHENTICATOR;
use super::{Attributes, Code, HEADER, Packet, Secret, rfc2865};

/// The most bytes in a User-Password (RFC 2865 5.2).
pub const MAX_PASSWORD: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Authenticator(pub [u8; 16]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unverified {
    #[error("its authenticator is wrong; the two sides probably have different secrets")]
    Authenticator,
    #[error("its Message-Authenticator is wrong; the two sides probably have different secrets")]
    MessageAuthenticator,
    #[error("it has no Message-Authenticator")]
    NoMessageAuthenticator,
}

const ZEROS: Authenticator = Authenticator([0; 16]);

impl Authenticator {
    /// The authenticator in an encoded packet.
    pub fn of(wire: &[u8]) -> Self {
        wire.get(4..HEADER).and_then(|field| field.try_into().ok()).map_or(ZEROS, Self)
    }

    /// A value for an Access-Request or Status-Server, which nobody without `key` can predict.
    pub fn derive(key: &[u8], serial: u64) -> Self {
        Self(hmac(key, &serial.to_be_bytes()))
    }
}

impl Attributes {
    /// Makes room for a Message-Authenticator, which encoding fills in. It belongs first (CVE-2024-3596).
    pub fn add_message_authenticator(&mut self) {
        self.add_with(MESSAGE_AUTHENTICATOR.number, |out| out.put_slice(&ZEROS.0));
    }

    /// Adds User-Password, hidden for the request that has `authenticator` (RFC 2865 5.2).
    pub fn add_password(&mut self, password: &Secret, secret: &Secret, authenticator: Authenticator) {
        self.add_with(rfc2865::USER_PASSWORD.number, |out| {
            let mut block = authenticator.0;
            for chunk in password.expose().chunks(16).take(MAX_PASSWORD / 16) {
                block = md5(secret.expose(), &block);
                for (hidden, plain) in block.iter_mut().zip(chunk) {
                    *hidden ^= plain;
                }
                out.put_slice(&block);
            }
        });
    }
}

impl Packet {
    /// A packet whose authenticator is computed when it is encoded.
    pub fn new(code: Code, identifier: u8, attributes: Attributes) -> Self {
        Self { code, identifier, authenticator: ZEROS, attributes }
    }

    pub fn encode_request(&self, secret: &Secret) -> Bytes {
        if self.has_random_authenticator() {
            self.signed(self.authenticator, secret).freeze()
        } else {
            sealed(self.signed(ZEROS, secret), secret)
        }
    }

    pub fn encode_reply(&self, request: Authenticator, secret: &Secret) -> Bytes {
        sealed(self.signed(request, secret), secret)
    }

    pub fn verify_request(&self, secret: &Secret) -> Result<(), Unverified> {
        if !self.has_random_authenticator() {
            self.verify_authenticator(ZEROS, secret)?;
            return self.verify_message_authenticator(ZEROS, secret);
        }
        if !self.attributes.contains(MESSAGE_AUTHENTICATOR) {
            return Err(Unverified::NoMessageAuthenticator);
        }
        self.verify_message_authenticator(self.authenticator, secret)
    }

    /// A Message-Authenticator is verified if there is one; whether there must be one is the caller's policy.
    pub fn verify_reply(&self, request: Authenticator, secret: &Secret) -> Result<(), Unverified> {
        self.verify_authenticator(request, secret)?;
        match self.verify_message_authenticator(request, secret) {
            // FreeRADIUS up to 3.2.8 signs these over zeros.
            Err(_) if self.code == Code::AccountingResponse => self.verify_message_authenticator(ZEROS, secret),
            verdict => verdict,
        }
    }

    pub(crate) fn has_random_authenticator(&self) -> bool {
        matches!(self.code, Code::AccessRequest | Code::StatusServer)
    }

    fn verify_authenticator(&self, meanwhile: Authenticator, secret: &Secret) -> Result<(), Unverified> {
        let expected = md5(&self.encode_with(meanwhile), secret.expose());
        bool::from(expected.ct_eq(&self.authenticator.0)).then_some(()).ok_or(Unverified::Authenticator)
    }

    fn verify_message_authenticator(&self, meanwhile: Authenticator, secret: &Secret) -> Result<(), Unverified> {
        let Some((place, received)) = self.message_authenticator() else { return Ok(()) };
        let matches = received.len() == 16 && bool::from(self.signed(meanwhile, secret)[place].ct_eq(received));
        matches.then_some(()).ok_or(Unverified::MessageAuthenticator)
    }

    /// The packet with `meanwhile` in its header, and its Message-Authenticator filled in (RFC 3579 3.2).
    fn signed(&self, meanwhile: Authenticator, secret: &Secret) -> BytesMut {
        let mut wire = self.encode_with(meanwhile);
        if let Some((place, _)) = self.message_authenticator().filter(|(place, _)| place.len() == 16) {
            wire[place.clone()].fill(0);
            let signature = hmac(secret.expose(), &wire);
            wire[place].copy_from_slice(&signature);
        }
        wire
    }

    /// The first Message-Authenticator's value, and where it lies in the encoded packet.
    fn message_authenticator(&self) -> Option<(Range<usize>, &[u8])> {
        let mut end = HEADER;
        self.attributes.iter().find_map(|(number, value)| {
            end += 2 + value.len();
            (number == MESSAGE_AUTHENTICATOR.number).then_some((end - value.len()..end, value))
        })
    }
}

fn sealed(mut wire: BytesMut, secret: &Secret) -> Bytes {
    let authenticator = md5(&wire, secret.expose());
    wire[4..HEADER].copy_from_slice(&authenticator);
    wire.freeze()
}

fn md5(first: &[u8], second: &[u8]) -> [u8; 16] {
    Md5::new().chain_update(first).chain_update(second).finalize().into()
}

fn hmac(key: &[u8], message: &[u8]) -> [u8; 16] {
    let mac = Hmac::<Md5>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(message).finalize().into_bytes().into()
}
