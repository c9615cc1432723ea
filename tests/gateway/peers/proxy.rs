//! FreeRADIUS as a proxy that passes on all accounting.

use std::fs;
use std::net::SocketAddr;

use tempfile::TempDir;

use super::{Process, free_port, peer, wait_until};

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
        let log = folder.path().join("log");
        let mut process =
            Process::spawn(peer("freeradius").args(["-ft", "-l", "stdout", "-d"]).arg(folder.path()), &log);
        wait_until("the proxy to be ready", || {
            let log = fs::read_to_string(&log).unwrap();
            assert!(process.0.try_wait().unwrap().is_none(), "the proxy has ended:\n{log}");
            log.contains("Ready to process requests")
        });
        Self { address, _process: process, _folder: folder }
    }
}
