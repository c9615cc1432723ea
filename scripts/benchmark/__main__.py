"""The benchmark's parts. docs/performance.md has the method, and the figures of one run."""

import argparse
import ipaddress
import json
import os
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import peers
from dashboard import pages
from gateway import Gateway, Setup
from peers import Run
from processes import OTHERS, RECEIVER, Stream, free_port, outcome, wait_until
from subscribers import from_leases, from_query

STREAM: Stream = Stream()


@contextmanager
def folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="flowtally-bench-") as path:
        yield Path(path)


@contextmanager
def gateway(stream: Stream, setup: Setup = Setup(), cores: set[int] = RECEIVER) -> Iterator[Gateway]:
    with folder() as path, Gateway(path, stream, setup, cores) as running:
        running.settle()
        yield running


def say(what: str, figure: str) -> None:
    print(f"{what:<46} {figure}", flush=True)


def show(what: str, runs: list[Run]) -> float:
    rates = [run.rate for run in runs]
    # A checkpoint falls into some runs and not into others, so the figure is that of all together.
    overall, lost = statistics.harmonic_mean(rates), max(run.lost for run in runs)
    totals = "totals exact" if all(run.lost == 0 for run in runs) else f"TOTALS DIFFER by up to {lost:.4%}"
    memory = max(run.megabytes for run in runs)
    written = statistics.mean(run.gigabytes_an_hour for run in runs)
    disk = f", {written:.0f} GB an hour" if written else ""
    say(what, f"{overall:6.2f} M records per CPU-second ({min(rates):.2f} to {max(rates):.2f}), {memory:,.0f} MB{disk}, {totals}")
    return overall


def ours(what: str, rounds: int, stream: Stream, setup: Setup = Setup(), cores: set[int] = RECEIVER) -> float:
    with gateway(stream, setup, cores) as running:
        return show(what, [running.measure(stream) for _ in range(rounds)])


def compare(rounds: int) -> None:
    """The default settings beside the peers, in turns, so that a busy host slows all alike; then the costlier setups."""

    def peer(run: Callable[[Path, Stream], Run], stream: Stream = STREAM) -> Run:
        with folder() as path:
            return run(path, stream)

    by_package = Setup(packages=8, more="traffic = { enabled = true, by_package = true }")
    setups = [
        ("flowtally", STREAM, Setup()),
        ("  everybody in 4 rating groups", STREAM.but(ports=8), Setup(groups=4, grouped=STREAM.subscribers)),
        ("  commit_interval 10s", STREAM, Setup(commit_seconds=10)),
        ("  two sources, half of the records copies", STREAM.but(copies=True), Setup()),
        ("  traffic slices by 8 packages", STREAM, by_package),
    ]
    theirs = [peer(peers.nfcapd)]
    for name, stream, setup in setups:
        with gateway(stream, setup) as running:
            runs = [running.measure(stream.but(seed=seed + 1)) for seed in range(rounds)]
        theirs.append(peer(peers.nfcapd))
        around = statistics.mean(run.rate for run in theirs[-2:])
        say("    against nfcapd before and after", f"{show(name, runs) / around:6.2f}")
    show("nfcapd", theirs)
    show("bare loop", [peer(peers.bare_loop)])
    # It cannot take the stream's rate, and gets its beginning more slowly.
    show("nfacctd", [peer(peers.nfacctd, STREAM.but(rate=100_000, seconds=30))])


def variants(rounds: int) -> None:
    """Rules, IPv6, each format, and two receive threads."""
    ours("1,000 rules, 10,000 subscribers in 8 groups", rounds, STREAM, Setup(rules=1000))
    ours("1,000 rules, every subscriber in 4 groups", rounds, STREAM, Setup(rules=1000, groups=4, grouped=STREAM.subscribers))
    ours("IPv6", rounds, STREAM.but(network="2001:db8::/40"))
    with gateway(STREAM) as running:
        for name, rate in [("ipfix", STREAM.rate), ("v5", STREAM.rate), ("v9", STREAM.rate), ("sflow", 1_000_000)]:
            show(name, [running.measure(STREAM.but(format=name, rate=rate)) for _ in range(rounds)])
    ours("2 receive threads, sharing both cores", rounds, STREAM.but(exporters=16), Setup(threads=2), RECEIVER | OTHERS)


def traffic(rounds: int) -> None:
    """Traffic slices, for 8 customers that share the subscribers' network."""
    stream = STREAM
    networks = ipaddress.ip_network(stream.network).subnets(3)
    customers = "".join(f'[[customer]]\nname = "customer{number}"\nnetworks = ["{own}"]\n' for number, own in enumerate(networks))
    ours("traffic, 8 customers", rounds, stream, Setup(more=f"traffic.enabled = true\n{customers}"))


def load(_: int) -> None:
    """A minute at full rate while an operator lists and asks; then idle, and a stop."""
    with gateway(STREAM) as running:
        before, written = running.status(), running.process.figure("io", "write_bytes")
        address = (running.folder / "list.csv").read_text()[:200].splitlines()[1].split(",")[1]
        generator, lister, lists, waits = STREAM.but(seconds=60).begin(running.port), None, 0, []
        while generator.poll() is None:
            if lister is None or lister.poll() is not None:
                lister, lists = subprocess.Popen(running.command("session", "list"), stdout=subprocess.DEVNULL), lists + 1
            waits += [running.timed_at_socket("/v1/status"), running.timed_at_socket(f"/v1/sessions/{address}")]
            time.sleep(0.1)
        sent, after = outcome(generator), running.status()
        written = running.process.figure("io", "write_bytes") - written
        lost = sent["records"] - (after["flows"]["records"] - before["flows"]["records"])
        interims = after["servers"][0]["answered"] - before["servers"][0]["answered"]
        beside = f"{after['snapshots'] - before['snapshots']} snapshots, {interims:,} Interims, {lists} lists"
        say("records lost", f"{lost:,} of {sent['records']:,} in {sent['seconds']:.0f} s, beside {beside}")
        say("status and session show at the socket, p99", f"{statistics.quantiles(waits, n=100)[98] * 1000:.1f} ms of {len(waits)} commands")
        say("written to disk, with those lists", f"{written * 60 / 1e9:.1f} GB an hour")
        if lister:
            lister.wait()
        time.sleep(2)
        before_cpu = running.process.cpu()
        time.sleep(30)
        say("idle, with Interims going on", f"{(running.process.cpu() - before_cpu) / 30:.1%} of a core")
        say("peak memory", f"{running.process.peak_megabytes():.0f} MB")

        seen = running.status()["books"]["seen"]
        running.process.end(signal.SIGTERM)
        running.start()
        wait_until("billing to have everything", lambda: running.status()["books"]["pending"] == 0)
        billed = json.loads(running.billing.end(signal.SIGINT).splitlines()[-1])["octets"]
        say("billing's total", "exact" if billed == seen else f"DIFFERS: {billed} for {seen}")


def at_scale(subscribers: int, rounds: int, settles: bool = True) -> list[float]:
    stream = STREAM.but(subscribers=subscribers, network=STREAM.network if subscribers <= 4_000_000 else "10.0.0.0/8")
    with gateway(stream) as running:
        rate = show(f"{subscribers:,} sessions", [running.measure(stream) for _ in range(rounds)])
        reload = running.timed("reload")
        memory = running.process.peak_megabytes()
        running.process.kill()
        start = running.start()
        if settles:
            running.settle()
        restarted = running.process.peak_megabytes()
    say("  reload", f"{reload:.2f} s, {memory:,.0f} MB at the peak")
    say("  start after a crash", f"{start:.2f} s, {restarted:,.0f} MB at the peak")
    return [max(memory, restarted), start, reload, 1 / rate]


def scale(rounds: int) -> None:
    """100,000 and 1,000,000 sessions."""
    show_growth(at_scale(100_000, rounds), at_scale(1_000_000, rounds))


def show_growth(small: list[float], large: list[float]) -> None:
    names = ["memory", "start", "reload", "CPU per record"]
    say("growth", ", ".join(f"{name} {more / less:.2f}" for name, less, more in zip(names, small, large)))


def huge(_: int) -> None:
    """1,000,000 and 10,000,000 sessions, once. It needs 5 GB of memory."""
    show_growth(at_scale(1_000_000, 1, settles=False), at_scale(10_000_000, 1, settles=False))


def crash(_: int) -> None:
    """A start after kill -9, with the longest log that the default settings allow."""
    with gateway(STREAM) as running:
        megabytes = running.kill_at_longest_log(STREAM)
        start = running.start()
        say(f"start with {megabytes:.0f} MB of log", f"flows are kept after {running.listened_after:.2f} s, metered after {start:.2f} s")


def groups(_: int) -> None:
    """Memory for 10,000 subscribers with rating groups, through a round of Interims."""
    stream = STREAM.but(subscribers=10_000, rate=1_000_000, seconds=22)
    for count in (0, 8, 256):
        setup = Setup(grouped=10_000 if count else 0, groups=max(count, 1), rules=count, interim_interval="30s")
        with gateway(stream, setup) as running:
            show(f"10,000 subscribers with {count} groups each", [running.measure(stream.but(ports=max(count, 1)))])


def radius(rounds: int) -> None:
    """CPU for each accounting request, against FreeRADIUS: the Stops and Starts of a restart, at full speed."""
    stream, port = STREAM.but(subscribers=200_000), free_port()
    with folder() as path, peers.freeradius(path, port) as server:
        costs, busy = [], []
        with gateway(stream, Setup(billing_port=port, grouped=0, interim_interval="0", more="reports.enabled = false")) as running:
            for _ in range(rounds):
                running.process.kill()
                running.start()
                first, cpu, began = running.status(), [running.process.cpu(), server.cpu()], time.monotonic()
                wait_until("the Starts", lambda: running.status()["outbox"]["waiting"] == 0, pause=0.1)
                requests = running.status()["servers"][0]["answered"] - first["servers"][0]["answered"]
                costs.append((running.process.cpu() - cpu[0]) * 1e6 / requests)
                busy.append((server.cpu() - cpu[1]) / (time.monotonic() - began))
        conflicts = sum(word in line for line in server.log.read_text().splitlines() for word in ("conflicting", "duplicate"))
        repeated, fresh = ([peers.radclient(path, port, *shape) for _ in range(rounds)] for shape in [(256, 200), (10_000, 1)])
    for name, each in [("flowtally, with its commits", costs), ("radclient, repeating", repeated), ("radclient, each once", fresh)]:
        say(f"CPU per request, {name}", f"{statistics.median(each):.1f} µs ({min(each):.1f} to {max(each):.1f})")
    say("FreeRADIUS", f"{statistics.median(busy):.0%} busy, {conflicts} identifier conflicts")


def cycle(_: int) -> None:
    """The day ends for a million subscribers with 10 rating groups each; then one user's report over its rows."""
    # Chance leaves a few groups without traffic, and the further subscribers make up for their rows.
    stream, midnight = STREAM.but(subscribers=1_010_000, ports=10, rate=1_000_000, seconds=60), int(time.time()) + 130
    with gateway(stream, Setup(grouped=stream.subscribers, groups=10, rules=10, midnight=midnight)) as running:
        show(f"{stream.subscribers:,} subscribers in 10 groups", [running.measure(stream)])
        if time.time() > midnight:
            raise SystemExit("the day ended before every subscriber had traffic")
        time.sleep(max(0, midnight - time.time() - 2))
        memory, first, sent, written = running.process.peak_megabytes(), running.status(), 0, [-1, 0]
        # The rows are all there once a round of traffic has added none.
        while (written[-1] > written[-2] or written[-1] == 0) and time.time() < midnight + 1800:
            ended = time.time()
            sent += stream.but(rate=500_000, seconds=20, seed=len(written)).send(running.port)["records"]
            written.append(running.status()["reports"]["outputs"][0]["written"])
        lost = sent - (running.status()["flows"]["records"] - first["flows"]["records"])
        more = running.process.peak_megabytes() - memory
        say("the daily cycle", f"{written[-1]:,} records within {ended - midnight:.0f} s, {more:.0f} MB more, {lost:,} of {sent:,} flows lost")
        waits = [running.timed("report", "usage", "--user", f"user{number * 9973}") for number in range(100)]
        say(f"report usage --user, over {running.rows('usage'):,} rows", f"{statistics.median(waits) * 1000:.0f} ms, at most {max(waits) * 1000:.0f} ms")


def quotas(rounds: int) -> None:
    """A quota for each of a million subscribers, against none; then their period ends under the stream."""
    quota = 'quota = [{ name = "cap", volume = "1TB", notify_at = [80], exceeded.disconnect = true }]'
    # Twice the rounds, so that each spans a few checkpoints.
    more_cpu = ours("no quota", 2 * rounds, STREAM) / ours("a quota for everybody", 2 * rounds, STREAM, Setup(more=quota)) - 1
    say("  more CPU", f"{more_cpu:.0%}")

    midnight = int(time.time()) + 50
    period = 'billing_period = { length = "day", boundary = "split" }\naccounting.late_flow_wait = "20s"'
    with gateway(STREAM, Setup(midnight=midnight, more=f"{quota}\n{period}")) as running:
        if time.time() > midnight - 5:
            raise SystemExit("the day ended before every subscriber had traffic")
        sent, seed = 0, 0
        while running.rows("statements") < STREAM.subscribers and time.time() < midnight + 600:
            seed += 1
            sent += STREAM.but(seed=seed).send(running.port)["records"]
        closed = time.time() - midnight - 20
        lost = sent - running.status()["flows"]["records"]
        memory = running.process.peak_megabytes()
        say("the period's end, with a split", f"{running.rows('statements'):,} statements within {closed:.0f} s, {memory:,.0f} MB")
        say("  records lost", f"{lost:,} of {sent:,}")


def dhcp(_: int) -> None:
    """A million of Kea's leases, each named by a row of the list."""
    with folder() as path:
        from_leases(path, STREAM, say)


def query(_: int) -> None:
    """A list of a million rows from PostgreSQL, refreshed under the stream."""
    with folder() as path, folder() as data:
        from_query(path, data, STREAM, say)


def dashboard(_: int) -> None:
    """Searches and subscribers' pages under the stream, over ten million past sessions. It needs 12 GB of disk."""
    with folder() as path:
        pages(path, STREAM, say)


def in_a_group(subscribers: int) -> None:
    stream, port = STREAM.but(subscribers=subscribers, rate=500_000), free_port()
    store = f'store.url = "postgres://bench@127.0.0.1:{port}/postgres?sslmode=disable"\nstore.node = '
    with gateway(stream) as single:
        alone = 1e3 / single.measure(stream).rate
    with folder() as data, peers.postgres(data, port) as database, gateway(stream, Setup(more=store + '"a"')) as active:
        with folder() as path, Gateway(path, stream, Setup(more=store + '"b"', billing_port=active.billing_port), OTHERS) as second:

            def rests() -> bool:
                before = second.process.cpu()
                time.sleep(3)
                return second.process.cpu() - before < 0.6

            wait_until("the standby to have copied the reports", rests)
            programs = [active.process, second.process, database]
            before, first = [program.cpu() for program in programs], stream.send(active.port, second.port)
            time.sleep(2)
            costs = [(program.cpu() - cpu) * 1e9 / first["records"] for program, cpu in zip(programs, before)]
            say(f"{subscribers:,} sessions, CPU per record", "active {:.0f} ns, standby {:.0f} ns, PostgreSQL {:.0f} ns".format(*costs))
            say("  against a gateway alone", f"{costs[0] / alone:.2f} times its {alone:.0f} ns")
            say("  peak memory", f"active {active.process.peak_megabytes():.0f} MB, standby {second.process.peak_megabytes():.0f} MB")

            generator = stream.but(rate=100_000, seed=2).begin(active.port, second.port)
            time.sleep(3)
            active.process.kill()
            killed = time.monotonic()

            def has_taken_over() -> bool:
                status = json.loads(subprocess.run(second.command("status"), capture_output=True).stdout or "{}")
                return any(server["answered"] for server in status.get("servers", []))

            wait_until("billing to answer the standby", has_taken_over, pause=0.1)
            took, sent = time.monotonic() - killed, first["octets"] + outcome(generator)["octets"]
            time.sleep(2)
            seen = second.status()["books"]["seen"]
            say("  takeover after kill -9", f"{took:.1f} s, " + ("totals exact" if seen == sent else f"TOTALS DIFFER: {seen:,} of {sent:,}"))


def standby(_: int) -> None:
    """Two nodes on PostgreSQL: the cost of a record, and a takeover under a stream."""
    in_a_group(100_000)
    in_a_group(1_000_000)


PARTS: dict[str, Callable[[int], None]] = {part.__name__: part for part in (compare, variants, traffic, load, crash, scale, groups, radius, standby, cycle, quotas, dhcp, query, dashboard, huge)}


def main() -> None:
    parts = "\n".join(f"  {name:<10} {part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser("scripts/bench", epilog=f"parts:\n{parts}", formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="the default is all but huge")
    parser.add_argument("--rounds", type=int, default=3, help="runs behind each figure (3)")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    if RECEIVER == OTHERS:
        parser.error("the benchmark needs two cores")
    os.sched_setaffinity(0, OTHERS)
    for name in options.parts or [name for name in PARTS if name != "huge"]:
        print(f"\n== {name}", flush=True)
        PARTS[name](options.rounds)


main()
