//! The address of a PostgreSQL or MySQL database. Its password is never shown.

use std::fmt;

use url::Url;

#[derive(Clone, PartialEq, Eq)]
pub struct DatabaseUrl {
    url: Url,
    pub dialect: Dialect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Postgres,
    MySql,
}

impl DatabaseUrl {
    /// No error repeats more of the text than an option's name.
    pub fn parse(text: &str) -> Result<Self, String> {
        const MALFORMED: &str = "it is not a URL such as \"postgres://USER:PASSWORD@HOST/DATABASE\"; in a password, \
                                 write / ? # and @ as %2F %3F %23 and %40";
        let url = Url::parse(text.trim()).map_err(|_| MALFORMED)?;
        // A password with a bare slash would pass for a port and a path, and be shown.
        if url.cannot_be_a_base() || url[url::Position::BeforePath..].contains('@') {
            return Err(MALFORMED.into());
        }
        let (dialect, is_built) = match url.scheme() {
            "postgres" | "postgresql" => (Dialect::Postgres, cfg!(feature = "postgres")),
            "mysql" | "mariadb" => (Dialect::MySql, cfg!(feature = "mysql")),
            _ => {
                return Err(
                    "it must begin with postgres:// or mysql://; for another database, load the CSV files".into()
                );
            }
        };
        if !is_built {
            return Err("this flowtally was built without the Cargo feature for that database".into());
        }
        let known = dialect.options();
        let is_known = |key: &str| known.contains(&key) || dialect == Dialect::Postgres && key.starts_with("options[");
        if let Some((key, _)) = url.query_pairs().find(|(key, _)| !is_known(key)) {
            return Err(format!("its option {key:?} would be ignored; remove it, or use one of {}", known.join(", ")));
        }
        Ok(Self { url, dialect })
    }

    pub fn with_password(&self) -> &str {
        self.url.as_str()
    }
}

impl Dialect {
    /// Those that sqlx reads. It ignores any other, so a misspelt one for TLS would give a connection in plain text.
    /// The application name is ours to set: a node finds its predecessor's connections by it.
    #[rustfmt::skip]
    fn options(self) -> &'static [&'static str] {
        match self {
            Self::Postgres => &[
                "sslmode", "ssl-mode", "sslrootcert", "ssl-root-cert", "ssl-ca", "sslcert", "ssl-cert", "sslkey", "ssl-key",
                "host", "hostaddr", "port", "dbname", "user", "password", "options", "statement-cache-capacity",
            ],
            Self::MySql => &[
                "ssl-mode", "sslmode", "ssl-ca", "sslca", "ssl-cert", "sslcert", "ssl-key", "sslkey", "tls-sni-servername",
                "socket", "charset", "collation", "timezone", "time-zone", "statement-cache-capacity",
            ],
        }
    }
}

/// Without the options too, since a password may be among them.
impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut url = self.url.clone();
        let _ = url.set_password(None);
        f.write_str(&url[..url::Position::AfterPath])
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(all(test, feature = "postgres", feature = "mysql"))]
mod tests {
    use super::*;

    #[test]
    fn an_option_that_would_be_ignored_is_refused_by_its_name_alone() {
        for (url, key) in [
            ("mysql://a:secret@db/isp?sslMode=VERIFY_IDENTITY", "sslMode"),
            ("mysql://db/isp?password=secret", "password"),
            ("postgres://a:secret@db/isp?sslmode=require&ssl=true", "ssl"),
        ] {
            let error = DatabaseUrl::parse(url).unwrap_err();
            assert!(error.starts_with(&format!("its option {key:?} would be ignored")), "{error}");
            assert!(!error.contains("secret"));
        }
        for url in ["mysql://db/isp?ssl-mode=verify_identity&ssl-ca=/ca.pem", "postgres:///isp?options[search_path]=a"]
        {
            assert_eq!(DatabaseUrl::parse(url).map(drop), Ok(()));
        }
    }
}
