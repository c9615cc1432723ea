//! A network of a test's own, with Kea or dnsmasq in one namespace and each dhclient in another.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::process::{Process, peer, wait_until};

pub struct Lan {
    servers: Vec<Process>,
    host: Namespace,
    folder: TempDir,
}

pub struct DhcpClient {
    host: Namespace,
    /// Its files begin so.
    stem: PathBuf,
    running: Vec<Process>,
}

/// It lasts as long as the process in it.
struct Namespace(Process);

impl Namespace {
    /// `unshare` is that command, with its options.
    fn new(unshare: &mut Command, folder: &TempDir) -> Self {
        let process = Process::spawn(unshare.args(["sleep", "600"]), &folder.path().join("log"));
        let name = format!("/proc/{}/comm", process.0.id());
        wait_until("a network namespace", || fs::read_to_string(&name).unwrap() == "sleep\n");
        let namespace = Self(process);
        namespace.shell("echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad; ip link set lo up");
        namespace
    }

    fn command(&self, program: &str) -> Command {
        let mut command = peer("nsenter");
        command.args(["--user", "--net", "--preserve-credentials", "--target", &self.0.0.id().to_string()]);
        command.arg(peer(program).get_program()).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        command
    }

    fn shell(&self, script: &str) -> String {
        let output = self.command("sh").args(["-ec", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }
}

impl Lan {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let host = Namespace::new(peer("unshare").args(["--map-root-user", "--net"]), &folder);
        host.shell(
            "ip link add lan type bridge; ip address add 100.64.0.1/24 dev lan; ip address add 2001:db8::1/64 dev lan",
        );
        host.shell("ip address add fe80::1/64 dev lan; ip link set lan up");
        Self { servers: Vec::new(), host, folder }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Its MAC address ends in `0` and the `letter`.
    pub fn client(&self, letter: char) -> DhcpClient {
        let host = Namespace::new(self.host.command("unshare").arg("--net"), &self.folder);
        let pid = host.0.0.id();
        self.host.shell(&format!(
            "ip link add to-{letter} type veth peer name wan netns {pid}; ip link set to-{letter} master lan up"
        ));
        host.shell(&format!("ip link set wan address 02:00:00:00:00:0{letter} up"));
        wait_until("the link", || self.host.shell("ip link show lan").contains("state UP"));
        wait_until("a link-local address", || host.shell("ip address show wan").contains("fe80::"));
        let stem = self.path(&format!("client-{letter}"));
        fs::write(stem.with_extension("conf"), "initial-interval 1;").unwrap();
        for family in ["4", "6"] {
            fs::write(stem.with_extension(family), "").unwrap();
        }
        DhcpClient { host, stem, running: Vec::new() }
    }

    /// It has 100.64.0.10 to give, in `leases4.csv`, which it cleans up every two seconds.
    pub fn start_kea4(&mut self, lifetime: u32) {
        let pools = json!([{"pool": "100.64.0.10 - 100.64.0.10"}]);
        let subnets = json!([{"id": 1, "subnet": "100.64.0.0/24", "pools": pools}]);
        self.start_kea("4", json!({"subnet4": subnets, "valid-lifetime": lifetime, "store-extended-info": true}));
    }

    /// It has 2001:db8::10 and 2001:db8:100::/56 to give, in `leases6.csv`.
    pub fn start_kea6(&mut self) {
        let subnets = json!([{
            "id": 1, "subnet": "2001:db8::/64", "interface": "lan", "pools": [{"pool": "2001:db8::10 - 2001:db8::10"}],
            "pd-pools": [{"prefix": "2001:db8:100::", "prefix-len": 56, "delegated-len": 56}],
        }]);
        self.start_kea("6", json!({"subnet6": subnets, "data-directory": self.folder.path()}));
    }

    /// It has 100.64.0.10 and 2001:db8::10 to give, in `dnsmasq.leases`.
    pub fn start_dnsmasq(&mut self) {
        let options = "--keep-in-foreground --conf-file=/dev/null --port=0 --interface=lan --pid-file= --user= --group= \
                       --no-ping --log-facility=- --dhcp-range=100.64.0.10,100.64.0.10,1h \
                       --dhcp-range=2001:db8::10,2001:db8::10,64,1h";
        let mut command = self.host.command("dnsmasq");
        command.args(options.split(' ')).arg(format!("--dhcp-leasefile={}", self.path("dnsmasq.leases").display()));
        self.start(command, "IP range 2001:db8::10");
    }

    fn start_kea(&mut self, family: &str, mut settings: Value) {
        settings["interfaces-config"] = json!({"interfaces": ["lan"]});
        settings["lease-database"] =
            json!({"type": "memfile", "name": self.path(&format!("leases{family}.csv")), "lfc-interval": 2});
        let file = self.path(&format!("kea{family}.json"));
        fs::write(&file, json!({format!("Dhcp{family}"): settings}).to_string()).unwrap();
        let mut command = self.host.command(&format!("kea-dhcp{family}"));
        command
            .arg("-c")
            .arg(file)
            .env("KEA_PIDFILE_DIR", self.folder.path())
            .env("KEA_LOCKFILE_DIR", self.folder.path());
        self.start(command, &format!("DHCP{family}_STARTED"));
    }

    fn start(&mut self, mut command: Command, ready: &str) {
        self.servers.push(Process::spawn(&mut command, &self.path("log")));
        wait_until(ready, || fs::read_to_string(self.path("log")).unwrap().contains(ready));
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The DHCP servers' log:\n{}", fs::read_to_string(self.path("log")).unwrap_or_default());
        }
    }
}

impl DhcpClient {
    /// Returns once it has a lease, which it then keeps renewing. `options` begin with `-4` or `-6`.
    pub fn connect(&mut self, options: &str) {
        let log = self.stem.with_extension(format!("log{}", &options[1..2]));
        fs::write(&log, "").unwrap();
        self.running.push(Process::spawn(&mut self.dhclient(options), &log));
        wait_until("a lease", || fs::read_to_string(&log).unwrap().to_lowercase().contains("bound to"));
        if options.starts_with("-4") {
            self.host.shell("ip address replace 100.64.0.10/24 dev wan");
        }
    }

    /// Gets a lease with the option 82 that a switch would add, which dhclient cannot send.
    pub fn connect_with_option_82(&self, hex: &str) {
        let mut udhcpc = self.host.command("busybox");
        let output =
            udhcpc.args("udhcpc -f -q -n -i wan -s /bin/true -x".split(' ')).arg(format!("0x52:{hex}")).output();
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    }

    pub fn renewals(&self) -> usize {
        fs::read_to_string(self.stem.with_extension("log4")).unwrap().matches("bound to").count() - 1
    }

    /// Without a word to the server.
    pub fn switch_off(&mut self) {
        self.running.clear();
        self.host.shell("ip -4 address flush dev wan");
    }

    /// The IPv4 lease. Any other is left to expire.
    pub fn release(&mut self) {
        self.running.clear();
        // Its request is not answered, and would be lost if it went before the server's MAC address is known.
        assert!(self.dhclient("-4 -r").output().unwrap().status.success());
        wait_until("ARP", || self.host.shell("ip neighbour show 100.64.0.1").contains("lladdr"));
        self.switch_off();
    }

    fn dhclient(&self, options: &str) -> Command {
        let mut command = self.host.command("dhclient");
        command.args(options.split(' ')).args(["-d", "--no-pid", "-sf", "/bin/true"]);
        command
            .arg("-cf")
            .arg(self.stem.with_extension("conf"))
            .arg("-lf")
            .arg(self.stem.with_extension(&options[1..2]));
        command.arg("wan");
        command
    }
}
