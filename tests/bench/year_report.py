"""How long `packgate report` takes for a year of a 10-machine line.

    PACKGATE=target/release/packgate python3 tests/bench/year_report.py

The history gets what a gateway would have recorded: a count for each minute, and a line stop every ten minutes.
The gateway then sums it up by the hour, as it does all along in service, and the report is timed.
"""

import json
import os
import random
import socket
import sqlite3
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

MACHINES = 10
LEAD = 3
DAYS = 365
CYCLE = 600  # seconds from one line stop to the next
SPEED = 15  # items a second
MICRO = 1_000_000
SHIFTS = {"early": ("06:00", "14:00"), "late": ("14:00", "22:00"), "night": ("22:00", "06:00")}

Stop = tuple[int, int, int, int]  # the start of its cycle, the machine that failed, its fault code, seconds


def configuration(port: int) -> str:
    shifts = (f'[[report.shift]]\nname = "{name}"\nstart = "{a}"\nend = "{b}"\n' for name, (a, b) in SHIFTS.items())
    machines = (f'[[machine]]\nname = "m{n}"\nline = "line"\naddress = "127.0.0.1:{port}"\n' for n in range(MACHINES))
    head = f'data_dir = "data"\n[[line]]\nname = "line"\nlead = "m{LEAD}"\n[report]\ntime_zone = "Europe/Berlin"\n'
    return head + "".join(shifts) + "".join(machines)


def standstill(machine: int, stop: Stop) -> tuple[int, int]:
    """A stop takes ten seconds to reach each further machine."""
    cycle, culprit, _, seconds = stop
    start = cycle + 240 + 10 * abs(machine - culprit)
    return start, start + seconds


def states(machine: int, stops: list[Stop]) -> Iterator[tuple[int | None, ...]]:
    running = stops[0][0]
    for stop in stops:
        (start, end), (_, culprit, code, _) = standstill(machine, stop), stop
        standing: tuple[int | None, ...]
        if machine == culprit:
            standing, leaving = (11, 1024, 0, 0, code), (12, 65536, 0, 0, None)
        else:
            standing = (5, 16, 1, 0, 0) if machine < culprit else (5, 8, 0, 1, 0)
            leaving = (14, 262144, 0, 0, None)
        yield running * MICRO, start * MICRO, 6, 128, 0, 0, None
        yield start * MICRO, (end - 1) * MICRO, *standing
        yield (end - 1) * MICRO, end * MICRO, *leaving
        running = end
    yield running * MICRO, (stops[-1][0] + CYCLE) * MICRO, 6, 128, 0, 0, None


def counts(machine: int, stops: list[Stop]) -> Iterator[tuple[int, ...]]:
    for stop in stops:
        start, end = standstill(machine, stop)
        for minute in range(stop[0], stop[0] + CYCLE, 60):
            made = SPEED * (60 - max(0, min(end, minute + 60) - max(start, minute)))
            yield minute * MICRO, (minute + 60) * MICRO, made, made // 100


def fill(database: sqlite3.Connection, stops: list[Stop]) -> None:
    first, last = stops[0][0] * MICRO, (stops[-1][0] + CYCLE) * MICRO
    with database:
        for name, machine in database.execute("SELECT name, id FROM machines ORDER BY id").fetchall():
            place = int(name[1:])
            insert = f"INSERT INTO states VALUES ({machine}, ?, ?, ?, ?, 1, 8, 1, ?, ?, nullif(?, 0))"
            database.executemany(insert, states(place, stops))
            database.executemany(
                f"INSERT INTO counts VALUES ({machine}, ?, ?, ?, ?, NULL, 1000, 0)", counts(place, stops)
            )
        database.execute("UPDATE machines SET first_seen = ?, merged = ?", (first, last))


def run_gateway(binary: str, config: Path, until: Callable[[], bool]) -> None:
    command = [binary, "run", str(config)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as gateway:
        try:
            if gateway.stdout is None or gateway.stdout.readline() != "ready\n":
                raise RuntimeError("the gateway did not start")
            deadline = time.monotonic() + 1800
            while not until():
                if time.monotonic() > deadline or gateway.poll() is not None:
                    raise RuntimeError("the gateway did not sum up the history")
                time.sleep(0.5)
        finally:
            gateway.terminate()


def time_report(command: list[str], processed: int) -> float:
    """The median of five runs, each from the start of the process to its end."""
    seconds = []
    for _ in range(5):
        began = time.perf_counter()
        output = subprocess.run(command, check=True, capture_output=True).stdout
        seconds.append(time.perf_counter() - began)
    report = json.loads(output)
    if report["processed"] != processed or any(cause["machine"] is None for cause in report["causes"]):
        raise RuntimeError(
            f"the report is wrong: {report['processed']} processed, not {processed}, or a cause is unknown"
        )
    return round(statistics.median(seconds), 3)


def measure(binary: str) -> dict[str, float]:
    # The ends of the period are not on the hour, which is the harder case.
    end = int(time.time()) // 3600 * 3600 - 3600 - CYCLE
    start = end - DAYS * 86400
    chance = random.Random(1)
    stops = [
        (cycle, chance.randrange(MACHINES), chance.randint(1, 30), chance.randint(10, 120))
        for cycle in range(start, end, CYCLE)
    ]
    with tempfile.TemporaryDirectory() as folder, socket.socket() as nobody:
        # Bound but not listening, so that the machines are down.
        nobody.bind(("127.0.0.1", 0))
        config, file = Path(folder, "packgate.toml"), Path(folder, "data", "history.sqlite")
        config.write_text(configuration(nobody.getsockname()[1]))
        run_gateway(binary, config, until=lambda: True)
        with closing(sqlite3.connect(file)) as database:
            fill(database, stops)
            began = time.perf_counter()
            summed = "SELECT count(*) FROM subjects WHERE summed >= ?"
            run_gateway(binary, config, lambda: database.execute(summed, [end * MICRO]).fetchone()[0] > MACHINES)
            summing = time.perf_counter() - began
        period = [datetime.fromtimestamp(moment, UTC).isoformat() for moment in (start, end)]
        command = [binary, "report", str(config), "--line", "line", "--json", "--from", period[0], "--to", period[1]]
        processed = sum(made for _, _, made, _ in counts(LEAD, stops))
        return {
            "year_seconds": time_report(command, processed),
            "year_by_month_seconds": time_report([*command, "--by", "month"], processed),
            "year_by_shift_seconds": time_report([*command, "--by", "shift"], processed),
            "summing_up_seconds": round(summing, 1),
            "file_mib": round(file.stat().st_size / 2**20),
        }


if __name__ == "__main__":
    print(json.dumps(measure(os.environ["PACKGATE"]), indent=2))
