//! Stock FreeRADIUS, unprivileged, with its stock SQL queries and a `detail` file.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::Connection;
use tempfile::TempDir;

use super::{PASSWORD, Process, SqlServer, Totals, free_port, peer, wait_until};

pub const SECRET: &str = "billing-secret";
const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

pub struct FreeRadius {
    pub accounting: SocketAddr,
    pub auth: SocketAddr,
    /// RadSec's address, and the settings of its `tls` section.
    radsec: Option<(SocketAddr, String)>,
    /// The MariaDB that has its tables, in place of SQLite.
    mariadb: Option<SocketAddr>,
    process: Option<Process>,
    folder: TempDir,
    /// It holds the database, which several servers may share.
    shared: Arc<TempDir>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub user: String,
    pub id: String,
    pub address: String,
    pub input: u64,
    pub output: u64,
    pub started: i64,
    pub stopped: Option<i64>,
    pub session_time: Option<i64>,
    pub cause: String,
}

impl FreeRadius {
    pub fn start() -> Self {
        Self::with("", "")
    }

    /// `users` is its users file, and `refused` a condition in unlang under which it does not answer.
    pub fn with(users: &str, refused: &str) -> Self {
        let shared = Arc::new(tempfile::tempdir().unwrap());
        let database = Connection::open(shared.path().join("radius.db")).unwrap();
        database.pragma_update(None, "journal_mode", "WAL").unwrap();
        database.execute_batch(&Self::schema("sqlite")).unwrap();
        database.execute_batch(&read(&Path::new(PROJECT).join("config/freeradius/rating_groups.sql"))).unwrap();
        Self::on(shared, None, users, refused)
    }

    /// Another server on the same database.
    pub fn twin(&self) -> Self {
        Self::on(self.shared.clone(), None, "", "")
    }

    /// Ask `database` for the rows.
    pub fn on_mariadb(database: &SqlServer, users: &str) -> Self {
        database.query(&Self::schema("mysql")).unwrap();
        Self::on(Arc::new(tempfile::tempdir().unwrap()), Some(database.address), users, "")
    }

    fn on(shared: Arc<TempDir>, mariadb: Option<SocketAddr>, users: &str, refused: &str) -> Self {
        let mut server = Self {
            accounting: free_port(),
            auth: free_port(),
            radsec: None,
            mariadb,
            process: None,
            folder: tempfile::tempdir().unwrap(),
            shared,
        };
        let ours = fs::read_dir(Path::new(PROJECT).join("dictionaries"))
            .unwrap()
            .map(|file| file.unwrap().path())
            .filter(|path| path.file_stem().is_some_and(|stem| stem == "dictionary"))
            .map(|path| format!("$INCLUDE {}\n", path.display()));
        for (name, text) in
            [("dictionary", ours.collect()), ("users", users.into()), ("radiusd.conf", server.configuration(refused))]
        {
            fs::write(server.folder.path().join(name), text).unwrap();
        }
        server.run();
        server
    }

    pub fn run(&mut self) {
        // TLS needs threads.
        let options = if self.radsec.is_some() { "-f" } else { "-ft" };
        self.process = Some(run_freeradius(self.folder.path(), options));
    }

    /// Starts it anew, with RadSec at `address` too. `tls` names its certificates.
    pub fn run_with_radsec(&mut self, address: SocketAddr, tls: String) {
        self.kill();
        self.radsec = Some((address, tls));
        fs::write(self.folder.path().join("radiusd.conf"), self.configuration("")).unwrap();
        self.run();
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// It as an item of `billing.server`.
    pub fn server(&self) -> String {
        format!("{{ address = '{}', auth_address = '{}', secret = '{SECRET}' }}", self.accounting, self.auth)
    }

    /// A line of settings that makes it the only server.
    pub fn settings(&self) -> String {
        format!("billing.server = [{}]\n", self.server())
    }

    pub fn database_file(&self) -> PathBuf {
        self.shared.path().join("radius.db")
    }

    pub fn detail_file(&self) -> PathBuf {
        self.folder.path().join("detail")
    }

    /// The stock tables for a database such as `postgresql`.
    pub fn schema(dialect: &str) -> String {
        read(&stock().join(format!("mods-config/sql/main/{dialect}/schema.sql")))
    }

    pub fn database(&self) -> Connection {
        let connection = Connection::open(self.database_file()).unwrap();
        connection.busy_timeout(Duration::from_secs(20)).unwrap();
        connection
    }

    pub fn rows(&self) -> Vec<Row> {
        let database = self.database();
        let columns = "username, acctsessionid, framedipaddress, acctinputoctets, acctoutputoctets, unixepoch(acctstarttime, 'auto'),
                       unixepoch(acctstoptime, 'auto'), acctsessiontime, acctterminatecause";
        let mut statement = database.prepare(&format!("SELECT {columns} FROM radacct ORDER BY radacctid")).unwrap();
        let rows = statement.query_map([], |row| {
            let octets = |column| row.get::<_, i64>(column).map(i64::cast_unsigned);
            let (user, id, address, input, output) = (row.get(0)?, row.get(1)?, row.get(2)?, octets(3)?, octets(4)?);
            Ok(Row {
                user,
                id,
                address,
                input,
                output,
                started: row.get(5)?,
                stopped: row.get(6)?,
                session_time: row.get(7)?,
                cause: row.get(8)?,
            })
        });
        rows.unwrap().map(Result::unwrap).collect()
    }

    /// Of each row: the user, the Input octets, and whether it is closed.
    pub fn brief(&self) -> Vec<(String, u64, bool)> {
        self.rows().into_iter().map(|Row { user, input, stopped, .. }| (user, input, stopped.is_some())).collect()
    }

    /// Each user's upload and download over all rows, none of which may be open.
    #[track_caller]
    pub fn totals(&self) -> Totals {
        let mut totals = Totals::new();
        for row in self.rows() {
            assert!(row.stopped.is_some(), "{row:?} is open");
            let (upload, download) = totals.entry(row.user).or_default();
            (*upload, *download) = (*upload + row.output, *download + row.input);
        }
        totals
    }

    /// Each packet in the `detail` file, as its attributes' values by name.
    pub fn detail(&self) -> Vec<BTreeMap<String, Vec<String>>> {
        let packet = |text: &str| {
            let mut attributes = BTreeMap::<String, Vec<String>>::new();
            for (name, value) in text.lines().filter_map(|line| line.trim().split_once(" = ")) {
                attributes.entry(name.into()).or_default().push(value.trim_matches('"').into());
            }
            attributes
        };
        read(&self.detail_file()).split_terminator("\n\n").map(packet).collect()
    }

    pub fn statuses(&self) -> Vec<String> {
        self.detail().iter().map(|packet| packet["Acct-Status-Type"][0].clone()).collect()
    }

    fn configuration(&self, refused: &str) -> String {
        let (folder, stock, database) = (self.folder.path().display(), stock(), self.database_file());
        let (stock, database, accounting, auth) =
            (stock.display(), database.display(), self.accounting.port(), self.auth.port());
        let refusal = if refused.is_empty() { String::new() } else { format!("if ({refused}) {{\nfail\n}}") };
        let radsec =
            self.radsec.as_ref().map(|(address, tls)| radsec_sections(address.port(), tls)).unwrap_or_default();
        let (dialect, connection) = match self.mariadb.map(|address| address.port()) {
            None => ("sqlite", format!("sqlite {{\nfilename = {database}\nbusy_timeout = 200\n}}")),
            Some(port) => (
                "mysql",
                format!("server = 127.0.0.1\nport = {port}\nlogin = gateway\npassword = {PASSWORD}\nradius_db = isp"),
            ),
        };
        format!(
            r#"prefix = /usr
localstatedir = {folder}
logdir = {folder}
run_dir = {folder}
libdir = /usr/lib/freeradius
pidfile = {folder}/pid
proxy_requests = no
max_requests = 65536
security {{
max_attributes = 200
reject_delay = 0
status_server = yes
}}
client gateway {{
ipaddr = 127.0.0.1
secret = {SECRET}
}}
{radsec}
modules {{
always fail {{
rcode = fail
}}
pap {{
}}
expr {{
}}
files {{
filename = {folder}/users
}}
detail {{
filename = {folder}/detail
}}
sql {{
driver = rlm_sql_{dialect}
dialect = {dialect}
{connection}
acct_table1 = radacct
acct_table2 = radacct
postauth_table = radpostauth
authcheck_table = radcheck
groupcheck_table = radgroupcheck
authreply_table = radreply
groupreply_table = radgroupreply
usergroup_table = radusergroup
client_table = nas
group_attribute = SQL-Group
pool {{
start = 1
min = 1
max = 1
spare = 0
}}
$INCLUDE {stock}/mods-config/sql/main/{dialect}/queries.conf
}}
}}
policy {{
$INCLUDE {stock}/policy.d/accounting
$INCLUDE {PROJECT}/config/freeradius/rating_groups.policy
}}
server default {{
listen {{
type = auth
ipaddr = 127.0.0.1
port = {auth}
}}
listen {{
type = acct
ipaddr = 127.0.0.1
port = {accounting}
}}
authorize {{
files
pap
}}
authenticate {{
Auth-Type PAP {{
pap
}}
}}
session {{
sql
}}
post-auth {{
Post-Auth-Type REJECT {{
update reply {{
&Message-Authenticator := 0x00
}}
}}
}}
preacct {{
acct_unique
}}
accounting {{
{refusal}
detail
sql
flowtally_rating_groups
}}
}}
"#
        )
    }
}

impl Drop for FreeRadius {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "FreeRADIUS's log begins:\n{}",
                read(&self.folder.path().join("log")).lines().take(25).collect::<Vec<_>>().join("\n")
            );
        }
    }
}

/// Runs it on the `radiusd.conf` in `folder`, and returns once it is ready.
pub(super) fn run_freeradius(folder: &Path, options: &str) -> Process {
    let log = folder.join("log");
    fs::write(&log, "").unwrap();
    let mut process = Process::spawn(peer("freeradius").args([options, "-l", "stdout", "-d"]).arg(folder), &log);
    wait_until("FreeRADIUS to be ready", || {
        assert!(process.0.try_wait().unwrap().is_none(), "FreeRADIUS has ended:\n{}", read(&log));
        read(&log).contains("Ready to process requests")
    });
    process
}

/// Sends one request of a `kind` such as `acct` or `coa`. Returns what radclient prints of the answer, if there is one.
pub fn radclient(to: SocketAddr, kind: &str, secret: &str, attributes: &str) -> Option<String> {
    let mut command = peer("radclient");
    command.args(["-x", "-d", "/nonexistent", "-r", "3", "-t", "1", &to.to_string(), kind, secret]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(attributes.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(printed.contains("Sent "), "radclient sent nothing: {}", String::from_utf8_lossy(&output.stderr));
    printed.split_once("Received ").map(|(_, answer)| answer.into())
}

fn radsec_sections(port: u16, tls: &str) -> String {
    format!(
        "thread pool {{
start_servers = 1
max_servers = 1
min_spare_servers = 1
max_spare_servers = 1
}}
clients radsec {{
client gateway {{
ipaddr = 127.0.0.1
proto = tls
secret = radsec
}}
}}
listen {{
type = auth+acct
proto = tcp
ipaddr = 127.0.0.1
port = {port}
virtual_server = default
clients = radsec
tls {{
{tls}
fragment_size = 8192
tls_max_version = 1.3
require_client_cert = yes
}}
}}"
    )
}

fn stock() -> PathBuf {
    std::env::var_os("FREERADIUS_STOCK").map_or_else(|| "/etc/freeradius/3.0".into(), PathBuf::from)
}

fn read(path: &Path) -> String {
    match fs::read(path) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).into(),
        Err(_) if path.ends_with("detail") => String::new(),
        Err(error) => panic!("cannot read {}: {error}; scripts/test sets FreeRADIUS up", path.display()),
    }
}
