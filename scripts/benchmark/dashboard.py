"""Searches and subscribers' pages under the stream, over a report database with ten million past sessions."""

import signal
import sqlite3
import statistics
import time
from collections.abc import Callable
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

from gateway import Gateway, Setup
from processes import Stream, free_port, outcome
from subscribers import Say, addresses

SESSIONS: int = 10_000_000
DAY: int = 86_400
# Within the default retention.
DAYS: int = 399
# Session n belongs to the user, and has the address, of these two multiples.
USER_STEP: int = 7919
ADDRESS_STEP: int = 104_729
PAST: str = f"""
    CREATE TEMP VIEW past AS
    WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {SESSIONS})
    SELECT n, printf('5EED00005EED0000%08X', n) AS id, 'user' || (n * {USER_STEP} % size) AS user, address,
        now - {DAYS * DAY} + n * {DAYS * DAY} / {SESSIONS} AS stopped
    FROM numbers CROSS JOIN given CROSS JOIN pool WHERE pool.number = n * {ADDRESS_STEP} % size;

    INSERT INTO sessions
    SELECT id, user, address, 'basic', stopped - 3600, stopped, 3600, 'user_request', 1, 40817879, 367360925, 37105,
        333963, NULL, '192.0.2.1', 'flowtally', printf('%08x', n * 2654435761 % 4294967296), 1, 'generator', stopped,
        'flowtally', id || '00000000'
    FROM past;

    INSERT INTO holdings
    SELECT address, user, stopped - 3600, stopped, 'generator', stopped, 'flowtally', hex(randomblob(16)) FROM past;

    INSERT INTO statements
    WITH RECURSIVE months(back) AS (SELECT 12 UNION ALL SELECT back - 1 FROM months WHERE back > 1)
    SELECT unixepoch(now, 'unixepoch', 'start of month', -back || ' months') AS start,
        unixepoch(now, 'unixepoch', 'start of month', (1 - back) || ' months'), 'user' || number AS user, 'basic',
        1443031657, 12987284974, 14430316631, 0, 1311842, 11806616, NULL, NULL,
        '[{{"package":"basic","upload_octets":1443031657,"download_octets":12987284974,"free_octets":0}}]', '[]',
        'generator', now, 'flowtally', hex(randomblob(16))
    FROM months, given, pool ORDER BY start, user;

    INSERT INTO usage
    WITH RECURSIVE days(back) AS (SELECT 62 UNION ALL SELECT back - 1 FROM days WHERE back > 1)
    SELECT (now / {DAY} - back) * {DAY} AS start, (now / {DAY} - back + 1) * {DAY}, 'user' || number AS user, 'basic',
        NULL, 42730349, 384573143, 38845, 349611, 1, 'generator', now, 'flowtally', hex(randomblob(16))
    FROM days, given, pool WHERE number % 10 = 0 ORDER BY start, user;

    DROP TABLE known_users;
"""


def add_past(database: Path, pool: list[str], say: Say) -> None:
    with closing(sqlite3.connect(database)) as reports:
        reports.executescript("PRAGMA cache_size = -500000; CREATE TEMP TABLE pool (number INTEGER PRIMARY KEY, address)")
        reports.executemany("INSERT INTO pool VALUES (?, ?)", enumerate(pool))
        reports.execute(f"CREATE TEMP TABLE given AS SELECT {int(time.time()) - 3600} AS now, {len(pool)} AS size")
        reports.executescript(PAST)
        for table in ("sessions", "holdings", "statements", "usage"):
            parts = "SELECT sum(pgsize) FROM dbstat WHERE name IN (SELECT name FROM sqlite_schema WHERE tbl_name = ?)"
            (rows,), (size,) = reports.execute(f"SELECT count(*) FROM {table}").fetchone(), reports.execute(parts, [table]).fetchone()
            say(f"{rows:,} rows of {table}", f"{size / rows:.0f} bytes each, with the indexes")


def seconds_for(port: int, path: str, expected: str) -> float:
    began = time.monotonic()
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", path)
        page = connection.getresponse().read().decode()
    if expected not in page:
        raise SystemExit(f"{path} lacks {expected}: {page}")
    return time.monotonic() - began


def pages(folder: Path, stream: Stream, say: Say) -> None:
    port, pool = free_port(), addresses(stream)

    def user_of(session: int) -> str:
        return f">user{session * USER_STEP % len(pool)}<"

    # Each gives a path for the number of a past session, and what the page must have.
    kinds: dict[str, Callable[[int], tuple[str, str]]] = {
        "our id of an ended session": lambda n: (f"/sessions?q=5EED00005EED0000{n:08X}", user_of(n)),
        "a NAS's id of one": lambda n: (f"/sessions?q={n * 2654435761 % 2**32:08x}", user_of(n)),
        "an address": lambda n: (f"/sessions?q={pool[n * ADDRESS_STEP % len(pool)]}", user_of(n)),
        "an address at a time": lambda n: (f"/sessions?q={pool[n % len(pool)]}+30d+ago", pool[n % len(pool)]),
        "a /24": lambda n: (f"/sessions?q={pool[n % len(pool)].rpartition('.')[0]}.0/24", "Who held it"),
        "the start of an address": lambda n: (f"/sessions?q={pool[n % len(pool)].rpartition('.')[0]}.", "Who held it"),
        "part of a name": lambda n: (f"/sessions?q=SER{n % len(pool)}", f">user{n % len(pool)}<"),
        "an unknown name": lambda n: (f"/sessions?q=nobody{n}", "is unknown"),
        "a subscriber's page": lambda n: (f"/subscriber?user=user{n % len(pool) // 10 * 10}", "14,430,316,631"),
    }
    with Gateway(folder, stream, Setup(more=f'http.listen = "127.0.0.1:{port}"\nreports.time_zone = "UTC"')) as running:
        running.settle()
        running.process.end(signal.SIGTERM)
        add_past(folder / "state/reports.db", pool, say)
        running.start()
        running.settle()

        first = running.status()
        generator = stream.but(seconds=90).begin(running.port)
        waits: dict[str, list[float]] = {kind: [] for kind in kinds}
        session = 0
        while generator.poll() is None:
            for kind, ask in kinds.items():
                session = (session + 1_234_577) % SESSIONS
                waits[kind].append(seconds_for(port, *ask(session + 1)))
                time.sleep(0.2)
        sent = outcome(generator)["records"]
        time.sleep(2)
        for kind, each in waits.items():
            say(kind, f"{statistics.median(each) * 1000:.0f} ms, at most {max(each) * 1000:.0f} ms of {len(each)}")
        lost = sent - (running.status()["flows"]["records"] - first["flows"]["records"])
        say("records lost", f"{lost:,} of {sent:,}, {running.process.peak_megabytes():,.0f} MB")
