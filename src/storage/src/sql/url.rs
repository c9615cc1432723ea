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
    /// No error repeats the text.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const MALFORMED: &str = "it is not a URL such as \"postgres://USER:PASSWORD@HOST/DATABASE\"; in a password, \
                                 write / ? # and @ as %2F %3F %23 and %40";
        let url = Url::parse(text.trim()).map_err(|_| MALFORMED)?;
        // A password with a bare slash would pass for a port and a path, and be shown.
        if url.cannot_be_a_base() || url[url::Position::BeforePath..].contains('@') {
            return Err(MALFORMED);
        }
        let (dialect, is_built) = match url.scheme() {
            "postgres" | "postgresql" => (Dialect::Postgres, cfg!(feature = "postgres")),
            "mysql" | "mariadb" => (Dialect::MySql, cfg!(feature = "mysql")),
            _ => return Err("it must begin with postgres:// or mysql://; for another database, load the CSV files"),
        };
        let unbuilt = "this flowtally was built without the Cargo feature for that database";
        is_built.then_some(Self { url, dialect }).ok_or(unbuilt)
    }

    pub fn with_password(&self) -> &str {
        self.url.as_str()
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
