//! FreeRADIUS's CoA listener, in the place of a NAS.

use std::fs;
use std::net::SocketAddr;

use tempfile::TempDir;

use super::freeradius::run_freeradius;
use super::{Process, free_port};

pub struct CoaListener {
    pub address: SocketAddr,
    _process: Process,
    folder: TempDir,
}

impl CoaListener {
    /// It answers with a NAK for the user `stubborn`.
    pub fn start(secret: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let address = free_port();
        let path = folder.path().display();
        let configuration = format!(
            r#"prefix = /usr
localstatedir = {path}
logdir = {path}
run_dir = {path}
libdir = /usr/lib/freeradius
pidfile = {path}/pid
proxy_requests = no
client gateway {{
ipaddr = 127.0.0.1
secret = {secret}
}}
modules {{
always ok {{
rcode = ok
}}
always reject {{
rcode = reject
}}
linelog {{
filename = {path}/requests
format = "%{{Packet-Type}} %{{Acct-Session-Id}} %{{User-Name}} %{{Filter-Id}} %{{Mikrotik-Rate-Limit}} %{{Cisco-AVPair[*]}}"
}}
}}
server default {{
listen {{
type = coa
ipaddr = 127.0.0.1
port = {}
}}
recv-coa {{
if (&User-Name == "stubborn") {{
reject
}}
linelog
ok
}}
}}
"#,
            address.port()
        );
        fs::write(folder.path().join("radiusd.conf"), configuration).unwrap();
        Self { address, _process: run_freeradius(folder.path(), "-ft"), folder }
    }

    /// Those that it has acknowledged. A repeat of the one before is left out.
    pub fn requests(&self) -> Vec<String> {
        let text = fs::read_to_string(self.folder.path().join("requests")).unwrap_or_default();
        let mut lines: Vec<String> =
            text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        lines.dedup();
        lines
    }
}
