"""Starts the programs of a benchmark, and measures what they use."""

import contextlib
import re
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import BINARY, WAIT_LIMIT, Gateway

HERE = Path(__file__).parent
RIG = BINARY.parent / "bench-rig"


class Program:
    """A program that is talked to in lines."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self.process = process

    def line(self) -> str:
        assert self.process.stdout
        line = str(self.process.stdout.readline())
        assert line, f"{self.process.args!r} ended"
        return line

    def numbers(self) -> list[int]:
        return [int(word) for word in self.line().split()]

    def wait_ready(self) -> None:
        while self.line() != "ready\n":
            pass

    def tell(self, line: str = "") -> None:
        print(line, file=self.process.stdin, flush=True)

    def count(self) -> int:
        """Asks for its running count of values."""
        self.tell()
        while not (line := self.line().strip()).isdigit():
            pass
        return int(line)


@contextlib.contextmanager
def program(*args: object) -> Iterator[Program]:
    pipe, quiet = subprocess.PIPE, subprocess.DEVNULL
    with subprocess.Popen([str(arg) for arg in args], stdin=pipe, stdout=pipe, stderr=quiet, text=True) as process:
        try:
            yield Program(process)
        finally:
            process.kill()


@contextlib.contextmanager
def folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as path:
        yield Path(path)


@contextlib.contextmanager
def gateway(where: Path, config: str) -> Iterator[Gateway]:
    (where / "packgate.toml").write_text(config)
    started = Gateway(where, "run", "packgate.toml")
    try:
        started.wait_ready()
        yield started
    finally:
        started.stop()


def fetch(url: str) -> str:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=WAIT_LIMIT) as reply:
        return str(reply.read().decode())


def cpu_seconds(pid: int) -> float:
    # The id of a process's CPU clock, as clock_getcpuclockid(3) makes it on Linux.
    return time.clock_gettime(~pid << 3 | 2)


def peak_mib(pid: int) -> float:
    peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    assert peak
    return int(peak[1]) / 1024


@dataclass
class Usage:
    cpu: float
    """Per cent of one core."""
    mib: float
    """The peak of resident memory since the process started."""
    rate: float
    """Values a second that arrived."""

    def __str__(self) -> str:
        return f"{self.cpu:.2f}% of a core, {self.mib:.0f} MiB, {self.rate:,.0f} values/s"


def watch(pid: int, seconds: int, count: Callable[[], int], act: Callable[[], object] = int, every: int = 1) -> Usage:
    """Measures a process, calling `act` every so many seconds. `count` gives the values that have arrived so far."""
    values, cpu, began = count(), cpu_seconds(pid), time.monotonic()
    for second in range(1, seconds + 1):
        time.sleep(max(0, began + second - time.monotonic()))
        if second % every == 0:
            act()
    values, cpu, took = count() - values, cpu_seconds(pid) - cpu, time.monotonic() - began
    return Usage(100 * cpu / took, peak_mib(pid), values / took)


class Scraper:
    """Counts the series that have a new value from one scrape to the next."""

    def __init__(self, url: str, prefix: str) -> None:
        self._url, self._prefix, self._changes = url, prefix, 0
        self.series: dict[str, str] = {}

    def scrape(self) -> int:
        lines = (line.split("} ") for line in fetch(self._url).splitlines() if line.startswith(self._prefix))
        before, self.series = self.series, {name: rest.split()[0] for name, rest in lines}
        self._changes += sum(before.get(name, value) != value for name, value in self.series.items())
        return len(self.series)

    def changes(self) -> int:
        return self._changes
