//! FreeRADIUS as a proxy that passes on all accounting.

use std::fs;
use std::net::SocketAddr;

use tempfile::TempDir;

use super::freeradius::run_freeradius;
use super::{Process, free_port};

pub struct Proxy {
    pub address: SocketAddr,
    _process: Process,
    _folder: TempDir,
}

impl Proxy {
    /// Its clients and its `home` have one secret.
    pub fn start(home: SocketAddr, secret: &str) -> Self {
        let address = free_port();
        let folder = tempfile::tempdir().unwrap();
        let (path, port, home_port) = (folder.path().display(), address.port(), home.port());
        let configuration = format!(
            "prefix = /usr
localstatedir = {path}
logdir = {path}
run_dir = {path}
libdir = /usr/lib/freeradius
pidfile = {path}/pid
proxy_requests = yes
client nases {{
ipaddr = 127.0.0.1
secret = {secret}
}}
home_server gateway {{
type = acct
ipaddr = 127.0.0.1
src_ipaddr = 127.0.0.1
port = {home_port}
secret = {secret}
}}
home_server_pool gateways {{
home_server = gateway
}}
realm isp {{
acct_pool = gateways
nostrip
}}
modules {{
}}
server default {{
listen {{
type = acct
ipaddr = 127.0.0.1
port = {port}
}}
preacct {{
update control {{
&Proxy-To-Realm := isp
}}
}}
accounting {{
}}
}}
"
        );
        fs::write(folder.path().join("radiusd.conf"), configuration).unwrap();
        Self { address, _process: run_freeradius(folder.path(), "-ft"), _folder: folder }
    }
}
