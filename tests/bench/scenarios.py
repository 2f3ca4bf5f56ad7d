"""The benchmarks. Each prints what it measured, and whether that meets its target."""

import contextlib
import functools
import json
import os
import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import year_report
from harness import BINARY, free_port, wait_for
from processes import HERE, RIG, Scraper, Usage, fetch, folder, gateway, peak_mib, program, watch

SECONDS = int(os.environ.get("BENCH_SECONDS", 30))
SETTLE = 5
HTTP = '[http]\nlisten = "127.0.0.1:0"\n'
MODBUS = '[modbus]\nlisten = "127.0.0.1:0"\n'
OPCUA = '[opcua]\nlisten = "127.0.0.1:0"\nallow_insecure = true\n'
EVERYTHING = f'data_dir = "data"\n{HTTP}{MODBUS}{OPCUA}'
WS_SERVER = 'ws_server = { listen = "127.0.0.1:0" }\n'


def judge(target: str, figure: str, met: bool) -> None:
    print(f"  {'met ' if met else 'MISS'} {target}: {figure}")


def modbus_machines(ports: list[int], registers: int) -> str:
    bound = "".join(f'T{tag} = {{ address = {tag}, type = "u16" }}\n' for tag in range(registers))
    section = '[[machine]]\nname = "m{}"\nprotocol = "modbus"\naddress = "127.0.0.1:{}"\n[machine.registers]\n'
    return "".join(section.format(n, port) + bound for n, port in enumerate(ports))


def ws_machines(where: Path, ports: list[int], tags: int, keys: str) -> str:
    """Machines with a state, a counter and changing values, `tags` in all; each has its own description."""
    standard = {100: "WS_Cur_Mode", 200: "WS_Cur_Prog", 300: "WS_Cur_State", 10000: "WS_Not_Of_Fail_Code"}
    numbers = range(30100, 30100 + tags - 5)
    names = standard | {50005: "WS_Tot_Bottles"} | {number: f"EX_Value_{number}" for number in numbers}
    points = "".join(f'<Tag number="{n}" name="{name}" type="Unsigned32" access="R"/>\n' for n, name in names.items())
    members = [f'<Member number="{number}"/>' for number in numbers]
    hundreds = ("".join(members[100 * n : 100 * n + 100]) for n in range(len(members) // 100))
    lists = "".join(f'<List number="{60001 + n}">{hundred}</List>\n' for n, hundred in enumerate(hundreds))
    config = ""
    for n, port in enumerate(ports):
        body = f'<Machine name="m{n}" serial="S{n}"/><Tags>{points}</Tags><Lists>{lists}</Lists>'
        (where / f"m{n}.xml").write_text(f"<PDAConf>{body}</PDAConf>")
        config += f'[[machine]]\nname = "m{n}"\naddress = "127.0.0.1:{port}"\ndescription = "m{n}.xml"\n{keys}\n'
    return config


def opcua() -> None:
    """10 Modbus devices, 10,000 changing values a second, to one OPC UA subscriber"""

    def subscribed(pid: int, url: str) -> Usage:
        with program("node", HERE / "subscriber.mjs", url, 10, 1000) as subscriber:
            subscriber.wait_ready()
            time.sleep(4 * SETTLE)
            return watch(pid, SECONDS, subscriber.count)

    with program(RIG, "modbus", 10) as rig, folder() as where:
        ports = rig.numbers()
        with gateway(where, OPCUA + modbus_machines(ports, 1000)) as running:
            ours = subscribed(running.process.pid, running.address("opcua"))
        with program("node", HERE / "bridge.mjs", port := free_port(), 1000, *ports) as bridge:
            bridge.wait_ready()
            theirs = subscribed(bridge.process.pid, f"opc.tcp://127.0.0.1:{port}")
    print(f"  packgate: {ours}\n  our own node-opcua and jsmodbus bridge: {theirs}")
    judge("all values arrive", f"{ours.rate:,.0f} a second", ours.rate > 9_600)
    judge("at most 25% of its CPU", f"{ours.cpu / theirs.cpu:.0%}", ours.cpu <= theirs.cpu / 4)
    judge("at most 33% of its memory", f"{ours.mib / theirs.mib:.0%}", ours.mib <= theirs.mib / 3)


def collectd_config(where: Path, ports: list[int], registers: int, port: int) -> Path:
    data = '<Data "T{0}">\nRegisterBase {0}\nRegisterType Uint16\nType gauge\nInstance "T{0}"\n</Data>\n'
    collect = "".join(f'Collect "T{tag}"\n' for tag in range(registers))
    host = '<Host "m{}">\nAddress "127.0.0.1"\nPort "{}"\n<Slave 1>\n{}</Slave>\n</Host>\n'
    path = where / "collectd.conf"
    path.write_text(
        f'Hostname "bench"\nFQDNLookup false\nInterval 1\nBaseDir "{where}"\n'
        "LoadPlugin modbus\nLoadPlugin write_prometheus\n"
        f'<Plugin write_prometheus>\nHost "127.0.0.1"\nPort "{port}"\n</Plugin>\n<Plugin modbus>\n'
        + "".join(data.format(tag) for tag in range(registers))
        + "".join(host.format(n, device, collect) for n, device in enumerate(ports))
        + "</Plugin>\n"
    )
    return path


def prometheus() -> None:
    """10 Modbus devices to a Prometheus scrape each second"""

    def scraped(pid: int, url: str, prefix: str, registers: int) -> Usage:
        scraper = Scraper(url, prefix)
        # Half a second off the polls, so that jitter does not make a scrape miss one.
        time.sleep(SETTLE + 0.5)
        for _ in range(120):
            with contextlib.suppress(OSError):
                if scraper.scrape() == 10 * registers:
                    break
            time.sleep(1)
        return watch(pid, SECONDS, scraper.changes, scraper.scrape)

    for registers in (100, 1000):
        with program(RIG, "modbus", 10) as rig, folder() as where:
            ports = rig.numbers()
            with gateway(where, HTTP + modbus_machines(ports, registers)) as running:
                ours = scraped(running.process.pid, running.address("metrics"), "ws_tag_value", registers)
            config = collectd_config(where, ports, registers, port := free_port())
            with program("/usr/sbin/collectd", "-f", "-C", config) as collectd:
                theirs = scraped(collectd.process.pid, f"http://127.0.0.1:{port}/metrics", "collectd_modbus", registers)
        print(f"  packgate: {ours}\n  collectd: {theirs}")
        met = ours.cpu <= theirs.cpu / 4 and ours.rate > 9.6 * registers
        judge(f"{10 * registers:,} values a second on at most 25% of its CPU", f"{ours.cpu / theirs.cpu:.0%}", met)


def polling() -> None:
    """WS polling with one request in flight, against a bare 8-byte ping-pong; five rounds in turn"""
    ours, bare, seconds = [], [], max(1, SECONDS // 10)
    with program(RIG, "ws", 1) as rig, folder() as where:
        ports = rig.numbers()
        for _ in range(5):
            with gateway(where, HTTP + ws_machines(where, ports, 1000, 'poll = "1ms"')) as running:
                running.wait_online("m0")
                ours.append(watch(running.process.pid, seconds, rig.count))
            with program(RIG, "ping-pong", ports[0]) as client:
                client.line()
                bare.append(watch(client.process.pid, seconds, rig.count))
    for name, rounds in (("packgate", ours), ("ping-pong", bare)):
        rounds.sort(key=lambda usage: usage.rate)
        print(f"  {name}: {rounds[2]} (from {rounds[0].rate:,.0f} to {rounds[-1].rate:,.0f})")
    judge("at least 85% of its rate", f"{ours[2].rate / bare[2].rate:.0%}", ours[2].rate >= 0.85 * bare[2].rate)


def total(metrics: str, name: str) -> float:
    values = re.findall(rf"^{name}{{.*}} (.*)$", metrics, re.M)
    assert values, name
    return sum(map(float, values))


def plant() -> None:
    """100 WS machines of 1,000 tags each second, with every output, the history, and a scrape every 15 s"""
    for keys in ("pipeline = 64", "pipeline = 256", "pipeline = 64\nlists = true"):
        with program(RIG, "ws", 100) as rig, folder() as where:
            with gateway(where, EVERYTHING + ws_machines(where, rig.numbers(), 1000, WS_SERVER + keys)) as running:
                time.sleep(SETTLE)
                scraper = Scraper(running.address("metrics"), "ws_tag_value")
                usage = watch(running.process.pid, max(SECONDS, 30), rig.count, scraper.scrape, every=15)
                overruns = total(fetch(running.address("metrics")), "packgate_overruns_total")
        print(f"  {keys.splitlines()[-1]}: {usage}; a scrape holds {len(scraper.series):,} tags")
        judge("no overrun, and every tag published", f"{overruns:g}", overruns == 0 and len(scraper.series) == 100_000)
        judge("under 150 MiB", f"{usage.mib:.0f} MiB", usage.mib < 150)
        judge("under 15% of a core", f"{usage.cpu:.1f}%", usage.cpu < 15)


def all_online(health: str, machines: int) -> bool:
    return bool(json.loads(fetch(health))["online"] == machines)


def start_up(machines: int, tags: int, keys: str) -> tuple[float, float]:
    """Seconds from the start until all machines are up, and the peak of memory in MiB; the median of three."""
    runs = []
    with program(RIG, "ws", machines) as rig, folder() as where:
        config = EVERYTHING + ws_machines(where, rig.numbers(), tags, keys)
        # The first start ever also makes the certificate's key, which takes a random time.
        with gateway(where, EVERYTHING):
            pass
        for _ in range(3):
            began = time.monotonic()
            with gateway(where, config) as running:
                health = running.address("web").rstrip("/") + "/healthz"
                wait_for(functools.partial(all_online, health, machines))
                took = time.monotonic() - began
                time.sleep(2)
                assert Scraper(running.address("metrics"), "ws_tag_value").scrape() == machines * tags
                runs.append((took, peak_mib(running.process.pid)))
    seconds, mib = (statistics.median(column) for column in zip(*runs, strict=True))
    print(f"  {machines} machines of {tags:,} tags: up in {seconds:.2f} s, {mib:.0f} MiB")
    return seconds, mib


def scale() -> None:
    """Start-up time and memory, with every output and the history"""
    by_machines = [start_up(machines, 30, WS_SERVER) for machines in (50, 250, 500)]
    judge("500 machines up within 2 s", f"{by_machines[-1][0]:.2f} s", by_machines[-1][0] < 2)
    by_tags = [start_up(1, tags, WS_SERVER + "pipeline = 64") for tags in (1000, 5000, 10_000)]
    for what, (small, _, large) in (("machines", by_machines), ("tags", by_tags)):
        growth = [after / before for before, after in zip(small, large, strict=True)]
        figure = f"{growth[0]:.1f} times the time, {growth[1]:.1f} times the memory"
        judge(f"ten times the {what} cost at most ten times as much", figure, max(growth) <= 10)


def latency() -> None:
    """From a machine's reply until a client that keeps asking has read the new state; 2,000 changes each"""
    with program(RIG, "latency", 2000) as rig, folder() as where:
        keys = WS_SERVER + 'state_poll = "5ms"\ntimeout = "10s"'
        with gateway(where, EVERYTHING + ws_machines(where, rig.numbers(), 30, keys)) as running:
            rig.tell(f"{running.port('modbus')} {running.port('ws:m0')}")
            for output in ("Modbus", "WS"):
                times = sorted(rig.numbers())
                median, p99 = times[len(times) // 2], times[len(times) * 99 // 100]
                judge(
                    f"{output}, 99th percentile under 1 ms", f"{p99} µs (median {median}, most {times[-1]})", p99 < 1000
                )


def report() -> None:
    """A year's report of a line of 10 machines"""
    seconds = year_report.measure(str(BINARY))
    print(" ", seconds)
    judge("under a second", f"{seconds['year_seconds']:.3f} s", seconds["year_seconds"] < 1)


def main() -> None:
    benchmarks: list[Callable[[], None]] = [opcua, prometheus, polling, plant, scale, latency, report]
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(by_name)}")
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{os.cpu_count()} cores of {model[1] if model else 'an unknown processor'}, load {os.getloadavg()[0]:.1f}")
    for name in sys.argv[1:] or by_name:
        print(f"\n{name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
