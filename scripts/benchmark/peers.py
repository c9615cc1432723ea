"""The other receivers, and the other RADIUS client."""

import csv
import json
import os
import re
import resource
import signal
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from processes import FLOWTALLY, OTHERS, RECEIVER, Json, Process, Stream, free_port, wait_for_port, wait_until

SECRET: str = "testing123"


@dataclass(frozen=True)
class Run:
    """One stream through one receiver."""

    records: int
    cpu: float
    megabytes: float
    lost: float
    gigabytes_an_hour: float = 0

    @property
    def rate(self) -> float:
        """Million records received per CPU-second."""
        return self.records * (1 - self.lost) / self.cpu / 1e6


def receive(process: Process, port: int, stream: Stream) -> tuple[Json, float]:
    """Sends the stream, and returns what was sent and the CPU that the receiver spent until it came to rest."""
    wait_for_port(port)
    time.sleep(2)
    before = process.cpu()
    sent = stream.send(port)
    last = [before]

    def rests() -> bool:
        last.append(process.cpu())
        return last[-1] - last[-2] < 0.01

    wait_until("the receiver to come to rest", rests, pause=0.5)
    return sent, last[-1] - before


def bare_loop(folder: Path, stream: Stream) -> Run:
    port = free_port()
    with Process([FLOWTALLY, "sink", "collector", "--json", f"--listen=127.0.0.1:{port}"], folder / "log", RECEIVER) as sink:
        sent, cpu = receive(sink, port, stream)
        megabytes = sink.peak_megabytes()
        totals = json.loads(sink.end(signal.SIGINT).splitlines()[-1])
    return Run(sent["records"], cpu, megabytes, 1 - totals["datagrams"] / sent["datagrams"])


def nfcapd(folder: Path, stream: Stream) -> Run:
    port = free_port()
    command = ["nfcapd", "-b", "127.0.0.1", "-p", str(port), "-B", "4194304", "-t", "3600", "-w", str(folder), "-y"]
    with Process(command, folder / "log", RECEIVER) as collector:
        sent, cpu = receive(collector, port, stream)
        megabytes = collector.peak_megabytes()
        collector.end(signal.SIGINT)
    summaries = [subprocess.check_output(["nfdump", "-I", "-r", file], text=True) for file in folder.glob("nfcapd.2*")]
    octets = sum(int(number) for summary in summaries for number in re.findall(r"^Bytes: (\d+)", summary, re.M))
    return Run(sent["records"], cpu, megabytes, 1 - octets / sent["octets"])


def nfacctd(folder: Path, stream: Stream) -> Run:
    port = free_port()
    settings = [
        "nfacctd_ip: 127.0.0.1",
        f"nfacctd_port: {port}",
        "nfacctd_pipe_size: 4194304",
        "nfacctd_time_new: true",
        "nfacctd_disable_checks: true",
        "plugins: print[dst], print[src]",
        "plugin_buffer_size: 65536",
        "plugin_pipe_size: 67108864",
        f"print_cache_entries: {500009 if stream.subscribers > 100_000 else 200003}",
        "print_refresh_time: 3600",
        "print_output: csv",
    ]
    for side in ("dst", "src"):
        settings += [f"aggregate[{side}]: {side}_host", f"aggregate_filter[{side}]: {side} net {stream.network}"]
        settings += [f"print_output_file[{side}]: {folder}/{side}.csv", f"print_output_file_append[{side}]: true"]
    (folder / "nfacctd.conf").write_text("\n".join(settings) + "\n")
    with Process(["nfacctd", "-f", str(folder / "nfacctd.conf")], folder / "log", RECEIVER) as collector:
        sent, cpu = receive(collector, port, stream)
        megabytes = collector.peak_megabytes()
        collector.end(signal.SIGINT)
    octets = sum(int(row["BYTES"]) for file in folder.glob("*.csv") for row in csv.DictReader(file.open()))
    return Run(sent["records"], cpu, megabytes, 1 - octets / sent["octets"])


def freeradius(folder: Path, port: int) -> Process:
    """It answers every Accounting-Request, and stores nothing."""
    (folder / "dictionary").write_text("")
    (folder / "radiusd.conf").write_text(
        f"prefix = /usr\nlogdir = {folder}\nrun_dir = {folder}\nlibdir = /usr/lib/freeradius\nproxy_requests = no\n"
        f"max_requests = 1000000\nclient gateway {{\nipaddr = 127.0.0.1\nsecret = {SECRET}\n}}\n"
        "modules {\nalways ok {\nrcode = ok\n}\n}\n"
        f"server default {{\nlisten {{\ntype = acct\nipaddr = 127.0.0.1\nport = {port}\nrecv_buff = 4194304\n}}\n"
        "accounting {\nok\n}\n}\n"
    )
    server = Process(["freeradius", "-f", "-t", "-l", "stdout", "-d", str(folder)], folder / "freeradius.log", OTHERS)
    wait_for_port(port)
    return server


def radclient(folder: Path, port: int, different: int, times: int) -> float:
    """Microseconds of CPU for each Interim-Update, with 256 in flight. Each of the `different` ones is sent many `times`."""
    counters = ", ".join(f"Acct-{way}-{what} = 9" for way in ("Input", "Output") for what in ("Octets", "Gigawords", "Packets"))
    (folder / "requests").write_text(
        "\n".join(
            f'Acct-Status-Type = Interim-Update, Acct-Session-Id = "{number:024X}", User-Name = "user{number}", '
            f'Framed-IP-Address = 100.64.0.{number % 256}, NAS-IP-Address = 192.0.2.1, NAS-Identifier = "flowtally", '
            f"Event-Timestamp = 1800000000, Acct-Delay-Time = 0, Acct-Authentic = 2, Acct-Session-Time = 9, {counters}\n"
            for number in range(different)
        )
    )
    command = ["radclient", "-q", "-p", "256", "-c", str(times), "-f", str(folder / "requests")]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with Process([*command, f"127.0.0.1:{port}", "acct", SECRET], folder / "log", RECEIVER) as client:
        if client.child.wait(900) != 0:
            raise SystemExit(f"radclient failed: {client.log.read_text()}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime) * 1e6 / (different * times)


def postgres(folder: Path, port: int) -> Process:
    """With its stock settings, so every commit is flushed. It does not run as root."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    user = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"] if os.geteuid() == 0 else []
    folder.chmod(0o777)
    initdb = [*user, str(programs / "initdb"), str(folder / "data"), "--username=bench", "--auth=trust", "--no-sync"]
    subprocess.run(initdb, cwd=folder, capture_output=True, check=True)
    command = [*user, str(programs / "postgres"), "-D", str(folder / "data"), "-h", "127.0.0.1", "-p", str(port), "-k", str(folder)]
    server = Process(command, folder / "log", OTHERS)
    wait_until("PostgreSQL", lambda: "ready to accept connections" in server.log.read_text(), 60)
    return server
