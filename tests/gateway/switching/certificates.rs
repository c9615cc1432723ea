//! An authority of a test's own, and the certificates that it signs.

use std::fs;
use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, date_time_ymd};
use tempfile::TempDir;

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    folder: TempDir,
}

/// The paths of a certificate and its key.
pub struct Credentials {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let (mut parameters, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("ca.pem"), parameters.self_signed(&key).unwrap().pem()).unwrap();
        Self { issuer: Issuer::new(parameters, key), folder }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn file(&self) -> String {
        self.path("ca.pem").display().to_string()
    }

    pub fn valid(&self, name: &str) -> Credentials {
        self.sign(name, 2200)
    }

    pub fn expired(&self, name: &str) -> Credentials {
        self.sign(name, 2001)
    }

    fn sign(&self, name: &str, last_year: i32) -> Credentials {
        let (mut parameters, key) = (CertificateParams::new([name.into()]).unwrap(), KeyPair::generate().unwrap());
        parameters.distinguished_name.push(DnType::CommonName, name);
        (parameters.not_before, parameters.not_after) = (date_time_ymd(2000, 1, 1), date_time_ymd(last_year, 1, 1));
        let save = |ending: &str, pem: String| {
            let path = self.path(&format!("{name}-{last_year}.{ending}"));
            fs::write(&path, pem).unwrap();
            path.display().to_string()
        };
        let certificate = save("pem", parameters.signed_by(&key, &self.issuer).unwrap().pem());
        Credentials { certificate, key: save("key", key.serialize_pem()) }
    }
}
