#!/usr/bin/env python3
"""Has the binary of release 3c95915 write the fixtures of format 1, beside this file.

It needs faketime, snmpd and PostgreSQL. `tests/gateway/formats` knows each user and amount below.
"""

import argparse
import json
import os
import signal
import socket
import sqlite3
import struct
import subprocess
import tarfile
import time
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import peers
from peers import Attributes, Billing, Gateway, Postgres, free_port, wait_until

HERE = Path(__file__).parent
FIRST_DAY = int(datetime.fromisoformat("2026-03-09T12:10:00Z").timestamp())
SECOND_DAY = FIRST_DAY + 86400
# A stored dialect belongs to its server's address, so the tests must be able to take the same.
BILLING = ("127.0.31.1", 11813)
START, STOP, INTERIM, ON = 1, 2, 3, 7
LIST = """user,address,rating_groups,package
listed,100.64.0.1,yes,home
idle,100.64.0.2,,
sampled,100.64.0.15,,
totalled,100.64.0.16,,
batched,100.64.0.17,,
running,100.64.0.18,,
raw,100.64.0.21,,
"""
MARCH = "--from 2026-03-01 --to 2026-03-31"
QUESTIONS = [
    "state check",
    f"report sessions {MARCH}",
    f"report usage {MARCH}",
    f"report top {MARCH}",
    f"report top --cycle short --group 1 {MARCH}",
    "report who 100.64.0.8 --at 2026-03-10T12:07:00Z",
    f"report buckets packages {MARCH}",
    "report traffic --by customer,application --from 2026-03-09 --to 2026-03-10",
]
# The agent shows only the loopback interface.
SNMPD = """sysName edge-1
view own included .1.3.6.1.2.1.1.5
view own included .1.3.6.1.2.1.2.2.1.2.1
view own included .1.3.6.1.2.1.31.1.1.1.1.1
view own included .1.3.6.1.2.1.4.20.1.2.127.0.0.1
rocommunity public 127.0.0.1 -V own
"""


def word(number: int) -> bytes:
    return number.to_bytes(4)


def address(host: int) -> bytes:
    return bytes([100, 64, 0, host])


class Site:
    """One gateway, and the devices that report to it."""

    def __init__(self, gateway: Gateway, snmp_port: int, database: Postgres | None) -> None:
        self.gateway = gateway
        self.flows = ("127.0.0.1", free_port())
        self.nas = ("127.0.0.1", free_port())
        self.rdr = ("127.0.0.1", free_port(socket.SOCK_STREAM))
        self.sequence = 0
        self.shift = 0
        # An open file's path is stored, and this one holds wherever the fixture is unpacked.
        outputs = {name: f"directory = '/proc/self/cwd/{name}'" for name in ["files", "blocked"]}
        store = ""
        if database:
            outputs["sql"] = f"url = '{database.url}'"
            store = f"store.url = '{database.url}'\nstore.node = 'old'\nstore.lease = '2s'"
        server = f"'{BILLING[0]}:{BILLING[1]}'"
        settings = (HERE / "format-1.toml").read_text().replace("snmp_port = 0", f"snmp_port = {snmp_port}")
        settings += f"""{store}
            flows.listen = ['127.0.0.1:{self.flows[1]}']
            nas.listen = '127.0.0.1:{self.nas[1]}'
            rdr.listen = ['127.0.0.1:{self.rdr[1]}']
            output = [{", ".join(f"{{ name = '{name}', {place} }}" for name, place in outputs.items())}]
            route = [{{ records = ['all'], to = {list(outputs)} }}]
            [[billing.server]]
            address = {server}
            auth_address = {server}
            secret = '{peers.BILLING_SECRET.decode()}'
            add.Connect-Info = 'old/${{user}}'
        """
        (gateway.folder / "flowtally.toml").write_text(settings)
        (gateway.folder / "list.csv").write_text(LIST)
        # A file in the place of its directory keeps this output's records in their queue.
        (gateway.folder / "blocked").touch()

    def start(self, instant: int) -> None:
        self.shift = instant - int(time.time())
        self.gateway.environment = peers.shifted_clock(self.shift)
        self.gateway.start()
        wait_until("the list's sessions", lambda: self.gateway.attempt("session show 100.64.0.21").returncode == 0)
        self.drain()

    def drain(self) -> None:
        wait_until("billing to take all", lambda: self.gateway.ask("status")["outbox"]["waiting"] == 0)

    def send(self, sets: bytes, exporter: int) -> None:
        self.sequence += 1
        message = peers.ipfix_message(sets, int(time.time()) + self.shift, self.sequence)
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind((f"127.0.0.{exporter}", 0))
            sender.sendto(message, self.flows)

    def flow(self, template: int, fields: dict[int, bytes], octets: int, exporter: int = 1) -> None:
        """Returns once the books have seen so many octets more."""
        seen = self.gateway.ask("status")["books"]["seen"]
        self.send(peers.ipfix_record(template, fields), exporter)
        wait_until("the flow", lambda: self.gateway.ask("status")["books"]["seen"] == seen + octets)

    def download(self, host: int, octets: int, port: int = 80) -> None:
        self.flow(256, download(host, octets, port), octets)

    def download_before(self, host: int, octets: int, seconds: int) -> None:
        began = SECOND_DAY - seconds
        self.flow(257, download(host, octets) | {150: word(began), 151: word(began + 10)}, octets)

    def account(self, nas: int, status: int, user: str, host: int, more: Attributes | None = None) -> None:
        attributes = {peers.STATUS_TYPE: word(status), peers.SESSION_ID: f"nas-{user}".encode()}
        if status != ON:
            attributes |= {peers.USER_NAME: user.encode(), 8: address(host)} | (more or {})
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.bind((f"127.0.0.{nas}", 0))
            client.settimeout(30)
            client.sendto(peers.signed(peers.ACCOUNTING_REQUEST, 1, bytes(16), attributes, b"nas-secret"), self.nas)
            client.recv(4096)

    def batch(self, name: str, source: str, kind: str, host: int, octets: int) -> None:
        counters = [{"address": f"100.64.0.{host}", "download": {"octets": octets, "packets": 1}}]
        self.gateway.ask("feed", json.dumps({"id": name, "source": source, "kind": kind, "counters": counters}))

    def raw_record(self, host: int, octets: int) -> None:
        def number(value: bytes) -> bytes:
            return bytes([16]) + word(4) + value

        def text(value: bytes) -> bytes:
            return bytes([41]) + word(len(value)) + value

        named = {0: text(b""), 7: text(b"example.com"), 9: number(address(host)), 16: number(word(octets))}
        fields = [named.get(index, number(word(0))) for index in range(25)]
        body = bytes(10) + struct.pack("!IB", 0xF0F0F438, len(fields)) + b"".join(fields)
        before = self.gateway.ask("status")["rdr"]["records"]
        with socket.create_connection(self.rdr, source_address=("127.0.0.5", 0)) as stream:
            stream.sendall(b"\x01%04d" % len(body) + body)
        wait_until("the raw record", lambda: self.gateway.ask("status")["rdr"]["records"] > before)

    def start_session(self, user: str, host: int, octets: int, options: str = "") -> None:
        self.gateway.ask(f"session start --ip 100.64.0.{host} --user {user} {options}")
        self.download(host, octets)

    def wait_for_outputs(self) -> None:
        def is_written() -> bool:
            outputs = self.gateway.ask("output list")["outputs"]
            return all(output["waiting"] == 0 for output in outputs if output["name"] != "blocked")

        self.gateway.ask(f"report usage {MARCH}")
        wait_until("the outputs", is_written)


def download(host: int, octets: int, port: int = 80) -> dict[int, bytes]:
    return {8: bytes([198, 51, 100, 9]), 12: address(host), 1: octets.to_bytes(8), 2: word(1), 7: port.to_bytes(2)}


def while_billing_answers(site: Site, billing: Billing) -> None:
    gateway = site.gateway
    site.download(1, 5_000_000_000, port=443)
    gateway.ask("session interim 100.64.0.1")
    site.flow(258, download(1, 2000) | {58: (7).to_bytes(2)}, 2000)
    site.flow(256, download(1, 300) | {8: address(1), 12: bytes([198, 51, 100, 9])}, 300)
    site.download(2, 110)
    gateway.ask("session idle 100.64.0.2")
    site.start_session("operator", 3, 120, "--ip 2001:db8:3::/56")
    site.download(4, 130)
    site.account(1, START, "dialled", 5, {31: b"line-5", peers.CLASS: b"gold"})
    site.download(5, 140)
    site.account(2, START, "counted", 6)
    site.account(2, INTERIM, "counted", 6, {43: word(1000), 46: word(1)})
    site.account(2, START, "ended", 7)
    site.account(2, STOP, "ended", 7, {43: word(700), 46: word(1)})

    service_off = word(43823) + peers.pack_attributes({3: b"9:off"})
    billing.access = {
        b"accepted": (peers.ACCESS_ACCEPT, {peers.CLASS: b"silver", 27: word(7200), 28: word(3600)}),
        b"rejected": (peers.ACCESS_REJECT, {}),
        b"off": (peers.ACCESS_ACCEPT, {peers.VENDOR_SPECIFIC: service_off}),
    }
    site.start_session("accepted", 11, 170, "--authorize")
    site.start_session("rejected", 13, 19, "--authorize")
    site.start_session("off", 14, 21, "--authorize")

    site.send(peers.ipfix_record(300, {149: word(0), 34: word(100)}, is_options=True), exporter=3)
    site.flow(256, download(15, 20), 2000, exporter=3)
    running_total = {8: bytes([198, 51, 100, 9]), 12: address(16), 85: word(6000)}
    site.flow(259, running_total | {150: word(SECOND_DAY - 60), 151: word(SECOND_DAY - 30)}, 6000)
    site.batch("delta-1", "dpi", "delta", 17, 800)
    site.batch("total-1", "dpi", "total", 18, 10_000)
    site.batch("total-2", "dpi", "total", 18, 10_900)
    site.batch("filtered-1", "counting", "delta", 17, 9)
    site.raw_record(21, 200)
    wait_until("the router's name", lambda: gateway.ask("source show router")["exporters"][0]["name"] == "edge-1")
    site.drain()

    site.start_session("parked", 19, 190)
    site.drain()
    billing.ignores = lambda record: record.get(peers.USER_NAME) == b"parked"
    gateway.ask("session stop 100.64.0.19")

    def is_parked() -> bool:
        gateway.ask("session interim 100.64.0.3")
        return bool(gateway.ask("status")["outbox"]["parked"])

    wait_until("the Stop to be parked", is_parked)

    site.account(1, START, "held", 8, {41: word(300)})
    site.download_before(8, 400, 250)
    site.account(1, STOP, "held", 8, {41: word(60), 49: word(1)})
    site.account(1, START, "successor", 8, {41: word(60)})
    site.download_before(8, 410, 30)


def while_billing_is_silent(site: Site, billing: Billing) -> None:
    billing.ignores = lambda _: True
    site.gateway.ask("session interim 100.64.0.1")
    site.start_session("stopped", 20, 200, "--rating-groups")
    site.gateway.ask("session stop 100.64.0.20")
    site.account(4, START, "rebooted", 9)
    site.download(9, 150)
    site.account(4, ON, "on", 0)
    site.account(4, START, "returned", 10)
    site.download(10, 160)
    site.start_session("asking", 12, 180, "--authorize")
    site.flow(258, download(1, 40) | {58: (7).to_bytes(2)}, 40)
    site.raw_record(21, 10)
    site.gateway.ask(f"report usage {MARCH}")
    # A command is answered after a commit, which takes all the usage so far.
    site.gateway.ask("session interim 100.64.0.5")


def write(binary: Path, name: str, billing: Billing, snmp_port: int) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        database = None
        if name == "postgres":
            database = stack.enter_context(peers.postgres(peers.shifted_clock(SECOND_DAY - int(time.time()))))
        gateway = Gateway(binary, folder)
        stack.callback(gateway.end, signal.SIGKILL)
        site = Site(gateway, snmp_port, database)
        billing.ignores = lambda _: False

        site.start(FIRST_DAY)
        site.download(1, 1000, port=443)
        gateway.ask("session interim 100.64.0.1")
        site.wait_for_outputs()
        gateway.end(signal.SIGKILL)

        site.start(SECOND_DAY)
        if database:
            site.wait_for_outputs()
            database.query("ALTER TABLE flowtally_sessions ADD CONSTRAINT picky CHECK (username <> 'ended')")
        while_billing_answers(site, billing)
        site.wait_for_outputs()
        if name != "stopped":
            # From here on, the events stay in the log.
            lock = sqlite3.connect(folder / "state/pipeline.db", timeout=30)
            stack.callback(lock.close)
            lock.execute("BEGIN IMMEDIATE")
        while_billing_is_silent(site, billing)
        members = ["state", "files", "list.csv", "answers.json"]
        if name == "killed":
            gateway.ask("state backup backup.db")
            members.append("backup.db")
        gateway.end(signal.SIGTERM if name == "stopped" else signal.SIGKILL)
        if database:
            (folder / "dump.sql").write_text(database.dump())
            members.append("dump.sql")

        answers = {question: gateway.ask(question) for question in QUESTIONS}
        (folder / "answers.json").write_text(json.dumps(answers, indent=1))
        with tarfile.open(HERE / f"1-{name}.tar.gz", "w:gz") as archive:
            for member in members:
                archive.add(folder / member, member, filter=without_owner)


def without_owner(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    member.mtime = SECOND_DAY
    return None if member.name.endswith("-shm") else member


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    binary = parser.parse_args().binary.resolve()
    billing = Billing(BILLING)
    snmp_port = free_port()
    with TemporaryDirectory() as folder:
        (Path(folder) / "snmpd.conf").write_text(SNMPD)
        command = ["snmpd", "-f", "-Lf", "log", "-C", "-I", "-smux", "-c", "snmpd.conf", f"udp:127.0.0.1:{snmp_port}"]
        environment = os.environ | {"SNMP_PERSISTENT_DIR": f"{folder}/kept", "MIBS": ""}
        with subprocess.Popen(command, cwd=folder, env=environment) as snmpd:
            try:
                for name in ["killed", "stopped", "postgres"]:
                    write(binary, name, billing, snmp_port)
            finally:
                snmpd.terminate()


if __name__ == "__main__":
    main()
