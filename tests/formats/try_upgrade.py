#!/usr/bin/env python3
"""Upgrades a cluster of two nodes from release 3c95915, node by node, while flows arrive.

It fails unless billing is exact. A second cluster in the same database stays on the old release. It needs PostgreSQL.
"""

import argparse
import random
import signal
import socket
import struct
import threading
import time
import urllib.request
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import peers
from peers import Billing, Gateway, Postgres, free_port, wait_until

USERS = range(1, 1001)
FLOWS_PER_DATAGRAM = 50
DATAGRAMS_PER_SECOND = 50
MAX_SECONDS = 300
TEMPLATE = peers.ipfix_set(2, struct.pack("!8H", 256, 3, 8, 4, 12, 4, 1, 4))
START, INTERIM, ACCOUNTING_ON = 1, 3, 7


class Node(Gateway):
    def __init__(self, binary: Path, folder: Path, cluster: int, database: Postgres, billing: Billing) -> None:
        super().__init__(binary, folder)
        self.flows = ("127.0.0.1", free_port())
        self.http = f"127.0.0.1:{free_port(socket.SOCK_STREAM)}"
        folder.mkdir()
        rows = "".join(f"user-{cluster}-{number},{socket.inet_ntoa(address(cluster, number))}\n" for number in USERS)
        (folder / "list.csv").write_text(f"user,address\n{rows}")
        (folder / "flowtally.toml").write_text(f"""
            gateway = {{ nas_ip = '192.0.2.{cluster}', nas_id = 'gateway-{cluster}', state_dir = 'state' }}
            store = {{ url = '{database.url}', group = 'cluster-{cluster}', node = '{folder.name}' }}
            flows.listen = ['127.0.0.1:{self.flows[1]}']
            http.listen = '{self.http}'
            source = [{{ name = 'router', address = '127.0.0.1' }}]
            subscribers = {{ networks = ['100.{64 + cluster}.0.0/16'], list = 'list.csv' }}
            accounting = {{ interim_interval = '10s', swap_dir = false }}
            billing.server = [{{ address = '127.0.0.1:{billing.socket.getsockname()[1]}', secret = 'billing-secret' }}]
            traffic.enabled = true
            reports.usage_period = '1m'
            output = [{{ name = 'sql', url = '{database.url}' }}]
            route = [{{ records = ['usage'], to = ['sql'] }}]
        """)

    def is_active(self) -> bool:
        return '"role":"active"' in self.attempt("status").stdout

    def wait_for_standby(self) -> None:
        wait_until("a ready standby", lambda: self.ask("status")["cluster"]["standbys_ready"] == 1)

    def ask_all_clusters(self) -> None:
        """Each of these goes through the database to the active node of each cluster."""
        for cluster in (1, 2):
            user = f"user-{cluster}-1"
            assert self.ask(f"session show user={user} --all-groups")["user"] == user
            assert self.ask(f"report usage --user {user} --all-groups")[0]["user"] == user
            assert self.ask(f"report who {socket.inet_ntoa(address(cluster, 1))} --all-groups")[0]["user"] == user
        assert self.ask("report top --all-groups")
        assert self.ask("report traffic --all-groups")
        for cluster in (1, 2):
            assert f"user-{cluster}-777" in self.page(f"sessions?q={socket.inet_ntoa(address(cluster, 777))}")
            row = next(row for row in self.page("").split("<tr") if f"cluster-{cluster}" in row and "pair" in row)
            assert f"{len(USERS):,}" in row, row

    def page(self, path: str) -> str:
        request = urllib.request.Request(f"http://{self.http}/{path}", headers={"Cookie": "flowtally_groups=all"})
        with urllib.request.urlopen(request, timeout=60) as answer:
            return str(answer.read().decode())


def address(cluster: int, number: int) -> bytes:
    return bytes([100, 64 + cluster]) + number.to_bytes(2)


class Load(threading.Thread):
    """The same datagrams to each node of a cluster. Only the first has the template."""

    def __init__(self, cluster: int, nodes: list[Node]) -> None:
        super().__init__(daemon=True)
        self.cluster = cluster
        self.nodes = nodes
        self.sent: Counter[bytes] = Counter()
        self.flows = 0
        self.is_over = threading.Event()

    def run(self) -> None:
        generator = random.Random(self.cluster)
        began = time.monotonic()
        with socket.socket(type=socket.SOCK_DGRAM) as exporter:
            for count in range(MAX_SECONDS * DATAGRAMS_PER_SECOND):
                if self.is_over.wait(began + count / DATAGRAMS_PER_SECOND - time.monotonic()):
                    return
                records = b""
                for number in generator.choices(USERS, k=FLOWS_PER_DATAGRAM):
                    octets = generator.randrange(40, 1500)
                    records += bytes([198, 51, 100, 9]) + address(self.cluster, number) + octets.to_bytes(4)
                    self.sent[f"user-{self.cluster}-{number}".encode()] += octets
                sets = (b"" if count else TEMPLATE) + peers.ipfix_set(256, records)
                message = peers.ipfix_message(sets, int(time.time()), self.flows)
                self.flows += FLOWS_PER_DATAGRAM
                for node in self.nodes:
                    exporter.sendto(message, node.flows)


def replace(node: Node, binary: Path) -> None:
    node.end(signal.SIGTERM)
    node.binary = binary
    node.start()


def upgrade(first: Node, second: Node, other: Node, new: Path) -> None:
    first.wait_for_standby()
    replace(second, new)
    first.wait_for_standby()
    print("the new standby reads the old state:", second.ask("state check")["bindings"], "bindings")
    second.ask_all_clusters()

    began = time.monotonic()
    first.ask("cluster handover")
    wait_until("the new node to be active", second.is_active)
    print(f"the handover and the upgrade took {time.monotonic() - began:.1f} s")
    for node in (first, second, other):
        node.ask_all_clusters()
    assert "no standby is ready" in second.attempt("cluster handover").stderr

    replace(first, new)
    second.wait_for_standby()
    second.ask("cluster handover")
    wait_until("the first node to be active again", first.is_active)


def judge(billing: Billing, loads: list[Load], actives: list[Node], database: Postgres) -> None:
    for load, node in zip(loads, actives, strict=True):
        load.is_over.set()
        load.join()
        wait_for_acknowledgement(node, load.sent.total())
        print(f"cluster {load.cluster}: {load.flows} flows of {load.sent.total()} octets sent and acknowledged")
    sent = sum((load.sent for load in loads), Counter[bytes]())
    billed: Counter[bytes] = Counter()
    sessions = set()
    for record in billing.records:
        status = int.from_bytes(record[peers.STATUS_TYPE])
        assert status in (START, INTERIM, ACCOUNTING_ON), "a session has stopped"
        if status == INTERIM:
            user = record[peers.USER_NAME]
            octets = int.from_bytes(record[peers.INPUT_OCTETS])
            assert octets >= billed[user], f"a counter of {user!r} has fallen"
            billed[user] = octets
            sessions.add(record[peers.SESSION_ID])
    assert billed == sent and len(sessions) == len(sent)
    print(f"{len(billed)} subscribers billed exactly, in {len(sessions)} sessions")

    reported = "SELECT coalesce(sum(download_octets), 0) FROM flowtally_usage"
    wait_until("the last period to end", lambda: int(database.query(reported)) >= sent.total(), seconds=150)
    assert int(database.query(reported)) == sent.total()
    print("the SQL output, which every node writes, has each octet once")


def wait_for_acknowledgement(node: Node, octets: int) -> None:
    wait_until("billing to have all", lambda: node.ask("status")["books"]["acknowledged"] >= octets)


def see_an_old_node_refuse(active: Node, standby: Node, old: Path) -> None:
    replace(standby, old)
    active.end(signal.SIGKILL)
    before = active.ask("state check")
    assert standby.process and standby.process.wait(60) == 1
    print("an old node that takes the lease says:", (standby.folder / "log").read_text().splitlines()[-1])
    assert active.ask("state check") == before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", type=Path)
    parser.add_argument("new", type=Path)
    arguments = parser.parse_args()
    old, new = arguments.old.resolve(), arguments.new.resolve()
    billing = Billing(("127.0.0.1", 0))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        database = stack.enter_context(peers.postgres(None))
        nodes = [
            Node(old, folder / name, cluster, database, billing) for name, cluster in [("a", 1), ("b", 1), ("c", 2)]
        ]
        for node in nodes:
            stack.callback(node.end, signal.SIGKILL)
            node.start()
        first, second, other = nodes
        loads = [Load(1, [first, second]), Load(2, [other])]
        for load in loads:
            load.start()
        wait_until("traffic of each user", lambda: all(load.flows > 25 * len(USERS) for load in loads))
        upgrade(first, second, other, new)
        judge(billing, loads, [first, other], database)
        see_an_old_node_refuse(first, second, old)
        assert other.is_active()


if __name__ == "__main__":
    main()
