//! The certificates for one server, and connecting with them.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpSocket, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::client::Resumption;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::{self, CertificateError, ClientConfig, RootCertStore};

/// A connection that takes no bytes, or answers nothing at all, for this long is given up.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_FILE: u64 = 1 << 20;

/// The key of the setting that is at fault, and the cause.
type Unusable = (&'static str, String);

#[derive(Clone, Debug)]
pub struct Tls {
    client: Arc<ClientConfig>,
    name: ServerName<'static>,
    /// Our own certificate, and a verifier for its dates.
    own: Arc<(CertificateDer<'static>, Arc<dyn ClientCertVerifier>)>,
    /// Of the certificates and the name, to see whether a reload has changed them.
    checksum: u32,
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.checksum == other.checksum
    }
}

impl Tls {
    /// `name` is what the server's certificate must be made out to.
    pub fn load(ca: &Path, certificate: &Path, key: &Path, name: &str) -> Result<Self, Unusable> {
        let authorities = certificates(ca, "ca_file")?;
        let chain = certificates(certificate, "certificate_file")?;
        let no_key =
            |_| ("key_file", format!("{} holds no private key in PEM form without a passphrase", key.display()));
        let key = PrivateKeyDer::from_pem_slice(&read(key, "key_file")?).map_err(no_key)?;
        let mut checksum = crc32fast::Hasher::new();
        for bytes in authorities.iter().chain(&chain).map(AsRef::as_ref).chain([name.as_bytes()]) {
            checksum.update(bytes);
        }
        let mut roots = RootCertStore::empty();
        for authority in authorities {
            roots
                .add(authority)
                .map_err(|error| ("ca_file", format!("a certificate in {} is unusable: {error}", ca.display())))?;
        }
        #[allow(deprecated, reason = "ring builds without CMake; it only lacks post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots.clone()), provider.clone()).build();
        let own = Arc::new((chain[0].clone(), verifier.map_err(|error| ("ca_file", error.to_string()))?));
        let client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_root_certificates(roots).with_client_auth_cert(chain, key));
        let mut client = client.map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                ("key_file", format!("it is not the key of {}", certificate.display()))
            }
            error => {
                let needed = "it must be X.509 version 3, with an ECDSA, Ed25519 or RSA key of at least 2048 bits";
                ("certificate_file", format!("the certificate or its key is unusable ({error}); {needed}"))
            }
        })?;
        // radsecproxy hands out tickets that it then refuses, and a resumed session would skip the certificates.
        client.resumption = Resumption::disabled();
        let name = ServerName::try_from(name.to_string())
            .map_err(|_| ("server_name", format!("{name:?} is not a host name or an address")))?;
        Ok(Self { client: Arc::new(client), name, own, checksum: checksum.finalize() })
    }

    /// Whether our own certificate has expired, or will within `time`.
    pub fn expires_within(&self, time: Duration) -> bool {
        let fault = self.own_certificate_error(time);
        matches!(fault, Some(CertificateError::Expired | CertificateError::ExpiredContext { .. }))
    }

    /// Dates are checked before the issuer, which only the server can judge.
    pub(super) fn own_certificate_error(&self, from_now: Duration) -> Option<CertificateError> {
        let then = UnixTime::since_unix_epoch(Duration::from_secs(UnixTime::now().as_secs()) + from_now);
        match self.own.1.verify_client_cert(&self.own.0, &[], then) {
            Err(rustls::Error::InvalidCertificate(fault)) => Some(fault),
            _ => None,
        }
    }

    pub async fn connect(&self, server: SocketAddr, source: Option<IpAddr>) -> io::Result<TlsStream<TcpStream>> {
        let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        if let Some(source) = source.filter(|source| source.is_ipv4() == server.is_ipv4()) {
            socket.bind((source, 0).into())?;
        }
        let connect = async {
            let stream = socket.connect(server).await?;
            stream.set_nodelay(true)?;
            SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(SILENCE_TIMEOUT))?;
            TlsConnector::from(self.client.clone()).connect(self.name.clone(), stream).await
        };
        tokio::time::timeout(CONNECT_TIMEOUT, connect).await?
    }
}

/// At least one.
fn certificates(path: &Path, key: &'static str) -> Result<Vec<CertificateDer<'static>>, Unusable> {
    let found: Option<Vec<_>> = CertificateDer::pem_slice_iter(&read(path, key)?).map(Result::ok).collect();
    found
        .filter(|found| !found.is_empty())
        .ok_or_else(|| (key, format!("{} holds no certificate in PEM form", path.display())))
}

fn read(path: &Path, key: &'static str) -> Result<Vec<u8>, Unusable> {
    let read = std::fs::metadata(path).and_then(|found| match found.is_file() && found.len() <= MAX_FILE {
        true => std::fs::read(path),
        false => Err(io::Error::other("it is not a regular file of up to 1 MiB")),
    });
    read.map_err(|error| (key, format!("{} cannot be read: {error}", path.display())))
}
