import os

import pytest
from filelock import FileLock
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("IPPC_OSPI_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(autouse=True)
def no_teaching(monkeypatch):
    """Or each session would end with seconds of teaching its domain's policy."""
    monkeypatch.setattr("ippc_ospi.agent.warm_start._TEACHING_SECONDS", (1.0, 0.0))


@pytest.fixture(scope="session", autouse=True)
def kernels(tmp_path_factory):
    """Compile once for all workers, so that no test's clock pays for it."""
    from ippc_ospi.agent import runtime

    if os.environ.get("NUMBA_BOUNDSCHECK"):  # those tests use few of them, and have no clock
        runtime.configure()
        return
    with FileLock(tmp_path_factory.getbasetemp().parent / "kernels.lock"):
        runtime.warm_up()
