"""The real daemon with live sessions, rating-group rules, its store, its reports and a billing server."""

import json
import socket
import sqlite3
import subprocess
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from peers import SECRET, Run
from processes import FLOWTALLY, OTHERS, RECEIVER, Json, Process, Stream, free_port, has_port, wait_until


@dataclass(frozen=True)
class Setup:
    commit_seconds: int = 1
    # So many subscribers have rating groups. Each rule names one remote port, and the rules take turns at the groups.
    grouped: int = 10_000
    groups: int = 8
    rules: int = 8
    # The subscribers take turns at so many packages.
    packages: int = 0
    threads: int = 1
    interim_interval: str = "30m"
    # Another billing server than the one that comes with flowtally.
    billing_port: int | None = None
    # The Unix time at which the gateway's day ends, if not the system's midnight.
    midnight: int | None = None
    # The keys of [subscribers] that say where the list is.
    subscribers: str = 'list = "list.csv"'
    more: str = ""


class Gateway:
    def __init__(self, folder: Path, stream: Stream, setup: Setup = Setup(), cores: set[int] = RECEIVER) -> None:
        self.folder: Path = folder
        self.stream: Stream = stream
        self.setup: Setup = setup
        self.cores: set[int] = cores
        self.port: int = free_port()
        self.billing_port: int = setup.billing_port or free_port()
        sink = [FLOWTALLY, "sink", "billing", "--json", f"--listen=127.0.0.1:{0 if setup.billing_port else self.billing_port}"]
        self.billing: Process = Process(sink, folder / "billing.log", OTHERS)
        header, *rows = subprocess.check_output([*stream.command(), "--list"], text=True).splitlines()
        if setup.packages:
            header, rows = f"{header},package", [f"{row},package{number % setup.packages}" for number, row in enumerate(rows)]
        (folder / "list.csv").write_text("\n".join([header, *rows, ""]))
        rules = "".join(
            f"[[rating_groups.rule]]\ngroup = {rule % setup.groups}\nremote_ports = [{rule + 1}]\n"
            f'remote_networks = ["198.18.0.0/15", "2001:db8:ffff::/48"]\n'
            for rule in range(setup.rules)
        )
        nas = f'coa_address = "127.0.0.1:{free_port()}", coa_secret = "{SECRET}"'
        (folder / "flowtally.toml").write_text(
            f'gateway = {{ nas_ip = "192.0.2.1", state_dir = "state" }}\n'
            f"store.commit_interval = {setup.commit_seconds}\n"
            f'flows = {{ listen = ["127.0.0.1:{self.port}"], threads = {setup.threads} }}\n'
            f'source = [{{ name = "generator", address = "127.0.0.1", {nas} }}, {{ name = "second", address = "127.0.0.2" }}]\n'
            f'subscribers = {{ networks = ["{stream.network}"], {setup.subscribers} }}\n'
            f'accounting.interim_interval = "{setup.interim_interval}"\naccounting.swap_dir = false\n'
            f'billing.server = [{{ address = "127.0.0.1:{self.billing_port}", secret = "{SECRET}", max_rate = 0 }}]\n'
            f"limits.sessions = 20000000\n{setup.more}\n"
            f"[rating_groups]\ncount = {setup.groups}\nmax_subs = {setup.grouped}\ndefault = true\n{rules}"
        )
        self.process: Process
        self.listened_after: float
        self.start()

    def __enter__(self) -> "Gateway":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.billing.kill()

    def command(self, *words: str) -> list[str]:
        return [FLOWTALLY, "-c", str(self.folder / "flowtally.toml"), "--json", *words]

    def timed(self, *words: str) -> float:
        began = time.monotonic()
        subprocess.run(self.command(*words), stdout=subprocess.DEVNULL, check=True)
        return time.monotonic() - began

    def timed_at_socket(self, path: str) -> float:
        began = time.monotonic()
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(self.folder / "state/control.sock"))
            control.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
            answer = control.makefile("rb").read()
        if answer.split()[1] != b"200":
            raise SystemExit(f"{path} is refused: {answer!r}")
        return time.monotonic() - began

    def kill_at_longest_log(self, stream: Stream) -> float:
        """Under the stream, as a checkpoint is about to end. Returns the megabytes of the log."""

        def log_bytes() -> int:
            with suppress(FileNotFoundError):
                return sum(file.stat().st_size for file in self.folder.glob("state/state.db-log-*"))
            return 0

        generator, longest = stream.but(seconds=600).begin(self.port), 0
        # The first comes early, since the one before it was made while the list was still being applied.
        second = self.status()["snapshots"] + 2
        while self.status()["snapshots"] < second and generator.poll() is None:
            longest = max(longest, log_bytes())
            time.sleep(0.05)
        wait_until("the old logs to go", lambda: log_bytes() < 0.9 * longest, 60, pause=0.01)
        wait_until("the log to grow as long again", lambda: log_bytes() > 0.95 * longest, 300, pause=0.01)
        generator.kill()
        self.process.kill()
        generator.wait()
        return log_bytes() / 1e6

    def status(self) -> Json:
        return json.loads(subprocess.check_output(self.command("status")))

    def rows(self, table: str) -> int:
        """Of the report database."""
        with closing(sqlite3.connect(f"file:{self.folder}/state/reports.db?mode=ro", uri=True)) as database:
            return database.execute(f"SELECT count(*) FROM {table}").fetchone()[0]

    def start(self) -> float:
        """Returns the seconds until `status` first succeeds."""
        began = time.monotonic()
        # Debian gives large tables huge pages by default, and the packaged unit asks for them where the kernel does not.
        zone = [] if self.setup.midnight is None else [time.strftime("TZ=BENCH+%H:%M:%S", time.gmtime(self.setup.midnight))]
        run = ["env", "GLIBC_TUNABLES=glibc.malloc.hugetlb=1", *zone, *self.command("run")]
        self.process = Process(run, self.folder / "gateway.log", self.cores)

        self.listened_after = 0.0

        def is_ready() -> bool:
            if not self.listened_after and has_port(self.port):
                self.listened_after = time.monotonic() - began
            if self.process.child.poll() is not None:
                raise SystemExit(self.process.log.read_text())
            return subprocess.run(self.command("status"), capture_output=True).returncode == 0

        wait_until("the gateway", is_ready, pause=0.02)
        return time.monotonic() - began

    def settle(self) -> None:
        """Waits until billing has every Start, and the reports have caught up."""

        def is_settled() -> bool:
            before, status = self.process.cpu(), self.status()
            time.sleep(1)
            is_calm = self.process.cpu() - before < 0.3
            return is_calm and status["sessions"]["active"] == self.stream.subscribers and status["outbox"]["waiting"] < 2000

        wait_until("the sessions to start", is_settled, 3600)

    def measure(self, stream: Stream) -> Run:
        """The CPU counted runs on for one `commit_interval`, so that all of the stream is on the disk."""
        first, before, written = self.status()["books"], self.process.cpu(), self.process.figure("io", "write_bytes")
        sent = stream.send(self.port)
        time.sleep(self.setup.commit_seconds + 0.5)
        cpu, books = self.process.cpu() - before, self.status()["books"]
        seen, copies = books["seen"] - first["seen"], books["unbilled"].pop("duplicate") - first["unbilled"]["duplicate"]
        if not books["balanced"] or any(books["unbilled"].values()):
            raise SystemExit(f"not everything is billed: {books}")
        if seen == sent["octets"] and copies != (seen // 2 if stream.copies else 0):
            raise SystemExit(f"{copies} of {seen} octets are booked as copies")
        hourly = (self.process.figure("io", "write_bytes") - written) * 3600 / stream.seconds / 1e9
        return Run(sent["records"], cpu, self.process.peak_megabytes(), 1 - seen / sent["octets"], hourly)
