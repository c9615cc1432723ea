//! Why a connection failed, and what to do about it.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio_rustls::rustls::{AlertDescription as Alert, CertificateError as Bad, Error};

use super::Tls;

const OUR_CERTIFICATE_EXPIRED: &str = "our certificate has expired; renew tls.certificate_file, and reload";

pub fn diagnose(error: &io::Error, tls: &Tls) -> String {
    match (error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()), error.kind()) {
        (Some(cause), _) => handshake(cause),
        (None, ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe) => closed(tls).into(),
        (None, ErrorKind::TimedOut) => {
            "the TLS handshake timed out; check that this is a RadSec port, and that no firewall blocks it".into()
        }
        (None, _) => error.to_string(),
    }
}

/// FreeRADIUS closes the connection without a word when it refuses a certificate.
fn closed(tls: &Tls) -> &'static str {
    match tls.own_certificate_error(Duration::ZERO) {
        Some(Bad::Expired | Bad::ExpiredContext { .. }) => OUR_CERTIFICATE_EXPIRED,
        Some(Bad::NotValidYet | Bad::NotValidYetContext { .. }) => "our certificate is not valid yet; check the clocks",
        Some(Bad::InvalidPurpose | Bad::InvalidPurposeContext { .. }) => {
            "our certificate is not one for a client; issue it with the extended key usage clientAuth"
        }
        _ => "the server has closed the connection; does it know this gateway as a client, and trust our certificate?",
    }
}

fn handshake(cause: &Error) -> String {
    match cause {
        Error::InvalidCertificate(Bad::Expired | Bad::ExpiredContext { .. }) => {
            "the server's certificate has expired; renew it, or check this machine's clock".into()
        }
        Error::InvalidCertificate(Bad::NotValidYet | Bad::NotValidYetContext { .. }) => {
            "the server's certificate is not valid yet; check this machine's clock".into()
        }
        Error::InvalidCertificate(Bad::UnknownIssuer | Bad::BadSignature) => {
            "the server's certificate is not signed by an authority in tls.ca_file".into()
        }
        Error::InvalidCertificate(bad @ (Bad::NotValidForName | Bad::NotValidForNameContext { .. })) => {
            format!(
                "the server's certificate is for another name ({bad}); set tls.server_name to one in its subjectAltName"
            )
        }
        Error::InvalidCertificate(Bad::InvalidPurpose | Bad::InvalidPurposeContext { .. }) => {
            "the server's certificate is not one for a server; issue it with the extended key usage serverAuth".into()
        }
        Error::InvalidCertificate(bad) => format!(
            "the server's certificate is refused ({bad}); it must be X.509 version 3, and not itself an authority"
        ),
        Error::AlertReceived(Alert::CertificateExpired) => OUR_CERTIFICATE_EXPIRED.into(),
        Error::AlertReceived(
            alert @ (Alert::UnknownCA
            | Alert::BadCertificate
            | Alert::CertificateUnknown
            | Alert::CertificateRequired
            | Alert::CertificateRevoked
            | Alert::DecryptError),
        ) => {
            format!(
                "the server refuses our certificate ({alert:?}); make it trust the authority that signed tls.certificate_file"
            )
        }
        other => other.to_string(),
    }
}
