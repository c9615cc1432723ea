"""A million subscribers from Kea's lease file, and from a query on PostgreSQL."""

import ipaddress
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import peers
from gateway import Gateway, Setup
from processes import Stream, free_port, outcome, wait_until

Say = Callable[[str, str], None]
HEADER: str = "address,hwaddr,client_id,valid_lifetime,expire,subnet_id,fqdn_fwd,fqdn_rev,hostname,state,user_context\n"


def addresses(stream: Stream) -> list[str]:
    """Those that the stream has traffic for."""
    rows = subprocess.check_output([*stream.command(), "--list"], text=True).splitlines()[1:]
    return [row.split(",")[1] for row in rows]


def mac(number: int) -> str:
    return (0x0200_0000_0000 + number).to_bytes(6, "big").hex(":")


def lease(number: int, address: str) -> str:
    return f"{address},{mac(number)},01:{mac(number)},86400,{int(time.time()) + 86_400},1,0,0,,0,\n"


def from_leases(folder: Path, stream: Stream, say: Say) -> None:
    file, pool = folder / "leases4.csv", addresses(stream)
    file.write_text(HEADER)
    (folder / "clients.csv").write_text("user,dhcp_id\n" + "".join(f"user{n},{mac(n)}\n" for n in range(len(pool))))
    setup = Setup(subscribers='list = "clients.csv"', more='dhcp = [{ name = "kea", kea_leases = "leases4.csv" }]')
    with Gateway(folder, stream, setup) as running:
        (folder / "new").write_text(HEADER + "".join(lease(number, address) for number, address in enumerate(pool)))
        (folder / "new").rename(file)
        began = time.monotonic()
        wait_until("the sessions", lambda: running.status()["sessions"]["active"] == len(pool), pause=0.1)
        say(f"{len(pool):,} leases, from the file to sessions", f"{time.monotonic() - began:.1f} s")
        running.settle()

        taken = set(pool)
        spare = next(str(host) for host in ipaddress.ip_network(stream.network).hosts() if str(host) not in taken)
        read, began = running.process.figure("io", "rchar"), time.monotonic()
        with file.open("a") as log:
            log.write(lease(len(pool), spare))
        show = running.command("session", "show", mac(len(pool)))
        wait_until("its session", lambda: subprocess.run(show, capture_output=True).returncode == 0, pause=0.01)
        took, read = time.monotonic() - began, running.process.figure("io", "rchar") - read
        say("  one more line", f"{took:.2f} s, with {read:,} bytes read of a file of {file.stat().st_size:,}")

        run = running.measure(stream)
        say("  under the stream", f"{run.rate:.2f} M records per CPU-second, {run.megabytes:,.0f} MB, {run.lost:.4%} lost")
        running.process.kill()
        say("  a start, until they are caught up", f"{running.start():.1f} s")


def from_query(folder: Path, data: Path, stream: Stream, say: Say) -> None:
    port = free_port()
    url = f"postgres://bench@127.0.0.1:{port}/postgres?sslmode=disable"

    def run(sql: str, rows: str = "") -> None:
        subprocess.run(["psql", "-Xq", "-v", "ON_ERROR_STOP=1", url, "-c", sql], input=rows, text=True, check=True)

    with peers.postgres(data, port):
        run("CREATE TABLE accounts (login text PRIMARY KEY, ip inet, tariff text)")
        run("COPY accounts FROM STDIN", "".join(f"user{n}\t{address}\tbasic\n" for n, address in enumerate(addresses(stream))))
        keys = f'list_url = "{url}", list_query = "SELECT * FROM accounts", list_refresh = "5s"'
        with Gateway(folder, stream, Setup(subscribers=keys)) as running:
            wait_until("billing to have the Starts", lambda: running.status()["outbox"]["waiting"] == 0, 3600)
            for what, changes in [("unchanged rows", False), ("rows of which one has changed", True)]:
                first, refreshes = running.status(), set()
                generator = stream.but(seconds=40, seed=2 + changes).begin(running.port)
                while generator.poll() is None:
                    if changes:
                        run(f"UPDATE accounts SET tariff = 'at {time.time()}' WHERE login = 'user7'")
                    refreshes.add(running.status()["list"]["read"])
                    time.sleep(1)
                sent = outcome(generator)["records"]
                time.sleep(2)
                lost = sent - (running.status()["flows"]["records"] - first["flows"]["records"])
                memory = running.process.peak_megabytes()
                say(f"{len(refreshes) - 1} refreshes of {what}", f"{lost:,} of {sent:,} records lost, {memory:,.0f} MB")
