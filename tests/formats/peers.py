"""A gateway, and the peers around it, all on loopback."""

import hashlib
import hmac
import json
import os
import signal
import socket
import struct
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

Address = tuple[str, int]
Attributes = dict[int, bytes]

BILLING_SECRET = b"billing-secret"
USER_NAME, CLASS, VENDOR_SPECIFIC, STATUS_TYPE, INPUT_OCTETS, SESSION_ID = 1, 25, 26, 40, 42, 44
MESSAGE_AUTHENTICATOR = 80
ACCESS_REQUEST, ACCESS_ACCEPT, ACCESS_REJECT, ACCOUNTING_REQUEST, ACCOUNTING_RESPONSE = 1, 2, 3, 4, 5
NOBODY = 65534


def wait_until(what: str, holds: Callable[[], object], seconds: int = 60) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(0.05)


def free_port(kind: socket.SocketKind = socket.SOCK_DGRAM) -> int:
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def shifted_clock(seconds: int) -> dict[str, str]:
    """The environment of a program whose wall clock is so far ahead. faketime itself can fail on a reused pid."""
    faked = os.environ | {"LD_PRELOAD": "/usr/$LIB/faketime/libfaketimeMT.so.1", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    if subprocess.check_output(["date", "+%Y"], env=faked | {"FAKETIME": "2000-06-01 00:00:00"}) != b"2000\n":
        raise RuntimeError("libfaketime is not installed; scripts/test installs it")
    return faked | {"FAKETIME": f"{seconds:+}"}


class Gateway:
    """A `flowtally run` in a folder that has its flowtally.toml."""

    def __init__(self, binary: Path, folder: Path) -> None:
        self.binary = binary
        self.folder = folder
        self.environment = dict(os.environ)
        self.process: subprocess.Popen[bytes] | None = None

    def spawn(self) -> subprocess.Popen[bytes]:
        with (self.folder / "log").open("a") as log:
            command = [str(self.binary), "-c", "flowtally.toml", "run"]
            self.process = subprocess.Popen(command, cwd=self.folder, env=self.environment, stderr=log)
        return self.process

    def start(self) -> None:
        process = self.spawn()
        wait_until("the gateway", lambda: process.poll() is not None or self.attempt("status").returncode == 0)
        if process.poll() is not None:
            raise RuntimeError((self.folder / "log").read_text())

    def end(self, how: signal.Signals) -> None:
        if self.process:
            self.process.send_signal(how)
            self.process.wait(60)

    def attempt(self, command: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
        arguments = [str(self.binary), "-c", "flowtally.toml", "--json", *command.split()]
        return subprocess.run(arguments, cwd=self.folder, input=stdin, capture_output=True, text=True, check=False)

    def ask(self, command: str, stdin: str = "") -> Any:
        outcome = self.attempt(command, stdin)
        if outcome.returncode != 0:
            raise RuntimeError(f"{command}: {outcome.stderr}")
        return json.loads(outcome.stdout)


def pack_attributes(attributes: Attributes) -> bytes:
    return b"".join(bytes([number, len(value) + 2]) + value for number, value in attributes.items())


def unpack_attributes(wire: bytes) -> Attributes:
    attributes = {}
    while wire:
        attributes[wire[0]] = wire[2 : wire[1]]
        wire = wire[wire[1] :]
    return attributes


def signed(code: int, identifier: int, authenticator: bytes, attributes: Attributes, secret: bytes) -> bytes:
    """A packet with the authenticator of RFC 2866, section 3."""
    body = pack_attributes(attributes)
    header = struct.pack("!BBH", code, identifier, 20 + len(body))
    if MESSAGE_AUTHENTICATOR in attributes:
        digest = hmac.digest(secret, header + authenticator + body, "md5")
        body = pack_attributes(attributes | {MESSAGE_AUTHENTICATOR: digest})
    return header + hashlib.md5(header + authenticator + body + secret).digest() + body


class Billing:
    """A RADIUS server that keeps the accounting records which it has answered."""

    def __init__(self, address: Address) -> None:
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(address)
        self.records: list[Attributes] = []
        self.ignores: Callable[[Attributes], bool] = lambda _: False
        self.access: dict[bytes, tuple[int, Attributes]] = {}
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self) -> None:
        while True:
            packet, client = self.socket.recvfrom(4096)
            attributes = unpack_attributes(packet[20:])
            reply: Attributes = {}
            if packet[0] == ACCOUNTING_REQUEST and not self.ignores(attributes):
                self.records.append(attributes)
                code = ACCOUNTING_RESPONSE
            elif packet[0] == ACCESS_REQUEST and attributes[USER_NAME] in self.access:
                code, reply = self.access[attributes[USER_NAME]]
                reply = {MESSAGE_AUTHENTICATOR: bytes(16)} | reply
            else:
                continue
            self.socket.sendto(signed(code, packet[1], packet[4:20], reply, BILLING_SECRET), client)


def ipfix_set(set_id: int, body: bytes) -> bytes:
    return struct.pack("!HH", set_id, 4 + len(body)) + body


def ipfix_record(template: int, fields: dict[int, bytes], *, is_options: bool = False) -> bytes:
    """A template, and one record under it. The first field of options is their scope."""
    counts = [template, len(fields), 1] if is_options else [template, len(fields)]
    numbers = counts + [half for number, value in fields.items() for half in (number, len(value))]
    description = struct.pack(f"!{len(numbers)}H", *numbers)
    return ipfix_set(3 if is_options else 2, description) + ipfix_set(template, b"".join(fields.values()))


def ipfix_message(sets: bytes, exported: int, sequence: int) -> bytes:
    return struct.pack("!HHIII", 10, 16 + len(sets), exported, sequence, 0) + sets


class Postgres:
    def __init__(self, programs: Path, port: int) -> None:
        self.programs = programs
        self.url = f"postgres://gateway@127.0.0.1:{port}/postgres"

    def query(self, sql: str) -> str:
        return subprocess.check_output([self.programs / "psql", "-XqAt", "-c", sql, self.url], text=True).strip()

    def dump(self) -> str:
        dump = subprocess.check_output([self.programs / "pg_dump", "--no-owner", self.url], text=True)
        # Only some releases of psql know these two commands.
        return "".join(line for line in dump.splitlines(True) if not line.startswith(("\\restrict", "\\unrestrict")))


@contextmanager
def postgres(environment: dict[str, str] | None) -> Iterator[Postgres]:
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    user = NOBODY if os.geteuid() == 0 else os.geteuid()
    port = free_port(socket.SOCK_STREAM)
    with TemporaryDirectory() as folder:
        os.chown(folder, user, -1)
        create = [str(programs / "initdb"), "data", "--no-sync", "-U", "gateway", "-A", "trust", "-E", "UTF8"]
        subprocess.run([*create, "--locale=C"], cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)
        run = [str(programs / "postgres"), "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", folder]
        with subprocess.Popen(run, cwd=folder, user=user, env=environment, stderr=subprocess.DEVNULL) as server:
            try:
                is_ready = [str(programs / "pg_isready"), "-q", "-h", "127.0.0.1", "-p", str(port)]
                wait_until("PostgreSQL", lambda: subprocess.call(is_ready) == 0)
                yield Postgres(programs, port)
            finally:
                server.send_signal(signal.SIGINT)
