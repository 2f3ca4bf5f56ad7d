"""A real Prometheus with the shipped configuration and rules."""

import contextlib
import json
import re
import shutil
import subprocess
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from harness import ROOT, WAIT_LIMIT, free_port, wait_for

RULES = ROOT / "deploy/prometheus"
DASHBOARDS = sorted((ROOT / "deploy/grafana/provisioning/dashboards/packgate").glob("*.json"))


def fetch(url: str) -> str:
    with urllib.request.urlopen(url, timeout=WAIT_LIMIT) as response:
        return str(response.read().decode())


def fill(query: str, values: dict[str, str]) -> str:
    """Puts in the values of a dashboard's variables."""
    return re.sub(r"\$(\w+)", lambda found: values[found[1]], query)


@contextlib.contextmanager
def running_prometheus(folder: Path, gateway_port: int, interval: str) -> Iterator[Callable[..., Any]]:
    """Scrapes and evaluates once each `interval`. Gives a function that asks a route of its API."""
    address = f"127.0.0.1:{free_port()}"
    config = shutil.copytree(RULES, folder) / "prometheus.yml"
    config.write_text(config.read_text().replace(":9850", f":{gateway_port}").replace("15s", interval))
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]
    server = subprocess.Popen(["prometheus", *flags, "--log.level=warn"], cwd=folder)

    def ask(route: str, **parameters: Any) -> Any:
        return json.loads(fetch(f"http://{address}/api/v1/{route}?{urllib.parse.urlencode(parameters)}"))["data"]

    def is_ready() -> bool:
        try:
            return bool(fetch(f"http://{address}/-/ready"))
        except OSError:
            return False

    try:
        wait_for(is_ready, "Prometheus to start")
        yield ask
    finally:
        server.kill()
        server.wait()
