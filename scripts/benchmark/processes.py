"""Programs under measurement: where they run, and what they cost."""

import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

FLOWTALLY: str = str(Path(os.environ["FLOWTALLY"]).resolve())
_CORES: list[int] = sorted(os.sched_getaffinity(0))
# The receiver has a core to itself. The generator, billing and this script share another.
RECEIVER: set[int] = {_CORES[-1]}
OTHERS: set[int] = {_CORES[0]}
Json = dict[str, Any]


class Process:
    """A child with its own children, ended when its `with` block is."""

    def __init__(self, command: list[str], log: Path, cores: set[int]) -> None:
        self.log: Path = log
        with log.open("w") as output:
            self.child: subprocess.Popen[bytes] = subprocess.Popen(
                command, stdout=output, stderr=output, preexec_fn=lambda: os.sched_setaffinity(0, cores)
            )

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def family(self) -> list[Path]:
        own = Path(f"/proc/{self.child.pid}")
        children = [child for task in own.glob("task/*/children") for child in task.read_text().split()]
        return [own, *(Path(f"/proc/{child}") for child in children)]

    def cpu(self) -> float:
        """Seconds on a core, in the kernel too, as the scheduler counts them for every thread."""
        tasks = [task for process in self.family() for task in process.glob("task/*/schedstat")]
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9

    def figure(self, file: str, name: str) -> int:
        lines = [line for process in self.family() for line in (process / file).read_text().splitlines()]
        return sum(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))

    def peak_megabytes(self) -> float:
        return self.figure("status", "VmHWM") * 1024 / 1e6

    def end(self, how: signal.Signals) -> str:
        self.child.send_signal(how)
        self.child.wait(900)
        return self.log.read_text()

    def kill(self) -> None:
        if self.child.poll() is None:
            for process in self.family():
                os.kill(int(process.name), signal.SIGKILL)
            self.child.wait()


@dataclass(frozen=True)
class Stream:
    """The same seed and subscribers give the same flows, at whatever rate."""

    subscribers: int = 1_000_000
    rate: int = 2_500_000
    seconds: int = 20
    format: str = "ipfix"
    network: str = "100.64.0.0/10"
    ports: int = 1024
    exporters: int = 1
    seed: int = 1
    # Half of the records are then the same flows, from a second address.
    copies: bool = False

    def but(self, **changes: Any) -> "Stream":
        return replace(self, **changes)

    def command(self) -> list[str]:
        return [FLOWTALLY, "generate", "--network", self.network, "--subscribers", str(self.subscribers)]

    def begin(self, *ports: int) -> "subprocess.Popen[bytes]":
        options = {"rate": self.rate, "duration": self.seconds, "format": self.format}
        if self.copies:
            options |= {"rate": self.rate // 2, "copy-from": "127.0.0.2"}
        options |= {"ports": self.ports, "exporters": self.exporters, "seed": self.seed}
        flags = [f"--{name}={value}" for name, value in options.items()] + [f"--to=127.0.0.1:{port}" for port in ports]
        return subprocess.Popen([*self.command(), "--json", *flags], stdout=subprocess.PIPE)

    def send(self, *ports: int) -> Json:
        return outcome(self.begin(*ports))


def outcome(generator: "subprocess.Popen[bytes]") -> Json:
    return json.loads(generator.communicate(timeout=900)[0])


def free_port() -> int:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(what: str, holds: Callable[[], object], seconds: float = 900, pause: float = 0.2) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit(f"waited in vain for {what}")
        time.sleep(pause)


def has_port(port: int) -> bool:
    return any(line.split()[1].endswith(f":{port:04X}") for line in Path("/proc/net/udp").read_text().splitlines())


def wait_for_port(port: int) -> None:
    wait_until(f"port {port}", lambda: has_port(port), 60)
