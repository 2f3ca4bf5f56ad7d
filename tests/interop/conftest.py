"""Fixtures of the interop tests, which drive the built binary with outside programs."""

import asyncio
import inspect

import pytest
from harness import Gateway, WsMachine


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Runs `async def` tests, each in a loop of its own and for five minutes at most."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters}
    asyncio.run(asyncio.wait_for(pyfuncitem.obj(**arguments), 300))
    return True


@pytest.fixture
def packgate(tmp_path):
    """`packgate(config)` runs a configuration in `tmp_path`; `packgate(args=[...])` runs any lasting command."""
    started = []

    def start(config=None, args=("run", "packgate.toml"), folder=tmp_path):
        folder.mkdir(exist_ok=True)
        if config is not None:
            (folder / "packgate.toml").write_text(config)
        started.append(Gateway(folder, *args))
        started[-1].wait_ready()
        return started[-1]

    yield start
    for gateway in started:
        gateway.stop()
        print(gateway.log()[-6000:])
        assert "panicked" not in gateway.log()


@pytest.fixture
def machine():
    filler = WsMachine()
    yield filler
    filler.stop()
