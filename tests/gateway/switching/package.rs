//! The Debian package, installed by dpkg into a root of its own, and what the daemon tells systemd.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::assert_has;
use crate::peers::{Exporter, FreeRadius, Gateway, Process, SECRET, Totals, free_port, peer, wait_until};

const BINARY: &str = env!("CARGO_BIN_EXE_flowtally");

struct Root(TempDir);

/// Takes the place of systemd's socket.
struct Notifications(UnixDatagram);

#[test]
fn systemd_is_told_of_readiness_reloads_life_and_the_end() {
    let gateway = Gateway::prepare("");
    // systemd names the process that is to answer, and `exec` keeps the shell's.
    let mut shell = Command::new("sh");
    shell.args(["-c", "WATCHDOG_USEC=200000 WATCHDOG_PID=$$ exec \"$0\" run -c \"$1\"", BINARY]);
    let told = Notifications::of(shell.arg(gateway.path("flowtally.toml")), gateway.path("notify"));
    let mut daemon = Process::spawn(&mut shell, &gateway.path("log"));

    assert_eq!([told.next(), told.next()], ["FDSTORE=1", "READY=1"]);
    gateway.command("status");
    assert_eq!([told.next(), told.next()], ["WATCHDOG=1"; 2]);
    gateway.command("reload");
    gateway.command("restart");
    daemon.signal(Signal::SIGTERM);
    let others: Vec<String> =
        std::iter::repeat_with(|| told.next()).take(1000).filter(|own| own != "WATCHDOG=1").take(6).collect();
    assert_eq!(others, ["RELOADING=1", "READY=1", "RELOADING=1", "FDSTORE=1", "READY=1", "STOPPING=1"]);
    assert!(daemon.wait().success());
}

#[test]
#[ignore = "needs dpkg-dev, fakeroot, man and systemd-analyze: scripts/test --full"]
fn the_package_installs_bills_as_its_own_user_and_keeps_the_state() {
    let (root, billing, flows) = (Root::new(), FreeRadius::start(), free_port());
    root.dpkg("--install", &root.build("1"));
    let (program, settings, state) =
        (root.path("usr/bin/flowtally"), root.path("etc/flowtally/flowtally.toml"), root.path("var/lib/flowtally"));
    root.verify_unit();
    assert_has(
        &fs::read_to_string(root.path("usr/lib/sysctl.d/30-flowtally.conf")).unwrap(),
        "net.core.rmem_max = 33554432",
    );
    assert_has(
        &run(peer("man").arg("-l").arg(root.path("usr/share/man/man1/flowtally-session-start.1.gz"))),
        "--replace",
    );
    let complete = "source \"$0\"; COMP_WORDS=(flowtally reco); COMP_CWORD=1; _flowtally flowtally reco flowtally; echo $COMPREPLY";
    let script = root.path("usr/share/bash-completion/completions/flowtally");
    assert_eq!(run(peer("bash").args(["-c", complete]).arg(script)), "reconcile\n");
    assert!(root.path("usr/share/doc/flowtally/docs/../dictionaries/dictionary.flowtally").exists());

    let answers = format!(
        "init --force --nas-ip 192.0.2.1 --source 127.0.0.1 --network 100.64.0.0/10 --input download --secret {SECRET} \
         --server {} --listen {flows} --state-dir",
        billing.accounting
    );
    run(Command::new(&program).arg("-c").arg(&settings).args(answers.split(' ')).arg(&state));
    let (owner, file) = (fs::metadata(&state).unwrap(), fs::metadata(&settings).unwrap());
    assert!(owner.uid() != 0 && file.gid() == owner.gid() && file.mode() & 0o777 == 0o640);
    let mut service = Command::new(&program);
    service.arg("-c").arg(&settings).arg("run").uid(owner.uid()).gid(owner.gid());
    let told = Notifications::of(&mut service, root.path("notify"));
    let mut daemon = Process::spawn(&mut service, &root.path("log"));
    assert_eq!([told.next(), told.next()], ["FDSTORE=1", "READY=1"]);
    Exporter::new(flows).send(&[("100.64.0.9", 4321, 443)]);
    wait_until("the row", || !billing.rows().is_empty());
    daemon.signal(Signal::SIGTERM);
    assert!(daemon.wait().success());
    assert_eq!(billing.totals(), Totals::from([("100.64.0.9".into(), (0, 4321))]));

    let kept = || [&settings, &state.join("state.db")].map(|path| fs::read(path).ok());
    let before = kept();
    root.dpkg("--install", &root.build("2"));
    assert!(kept() == before);
    root.dpkg("--remove", "flowtally");
    assert!(kept() == before && !program.exists());
    root.dpkg("--purge", "flowtally");
    assert!(kept() == [None, before[1].clone()] && before[1].is_some());
}

impl Root {
    fn new() -> Self {
        let root = Self(tempfile::tempdir().unwrap());
        fs::set_permissions(root.0.path(), Permissions::from_mode(0o755)).unwrap();
        ["etc", "var/lib/dpkg"].iter().for_each(|folder| fs::create_dir_all(root.path(folder)).unwrap());
        ["etc/passwd", "etc/group"].iter().for_each(|file| fs::write(root.path(file), "").unwrap());
        root
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn build(&self, revision: &str) -> String {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/package"));
        run(script.args(["--binary", BINARY, "--revision", revision, "--output"]).arg(self.0.path())).trim().into()
    }

    /// Without root, fakeroot stands in for it, and the files stay the tester's own.
    fn dpkg(&self, action: &str, package: &str) {
        let mut command = peer(if rustix::process::geteuid().is_root() { "env" } else { "fakeroot" });
        command.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").args([
            "dpkg",
            "--force-script-chrootless",
            "--force-depends",
        ]);
        run(command.args(["--log=/dev/null", "--root"]).arg(self.0.path()).args([action, package]));
    }

    /// systemd warns of a key that it does not know, and goes on; so there must be no output at all.
    fn verify_unit(&self) {
        let unit = fs::read_to_string(self.path("lib/systemd/system/flowtally.service")).unwrap();
        let copy = self.path("flowtally.service");
        fs::write(&copy, unit.replace("=/usr/bin/", &format!("={}", self.path("usr/bin/").display()))).unwrap();
        let output =
            peer("systemd-analyze").args(["verify", "--man=no", "--recursive-errors=no"]).arg(copy).output().unwrap();
        assert!(
            output.status.success() && !String::from_utf8_lossy(&output.stderr).contains("flowtally"),
            "{output:?}"
        );
    }
}

impl Notifications {
    fn of(command: &mut Command, path: PathBuf) -> Self {
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o666)).unwrap();
        command.env("NOTIFY_SOCKET", path);
        Self(socket)
    }

    /// The first line of the next one.
    fn next(&self) -> String {
        let mut buffer = [0; 256];
        let length = self.0.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).lines().next().unwrap().into()
    }
}

#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
