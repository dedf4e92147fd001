import os
import socket

import pytest
from hypothesis import settings

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    from benchmarks.real_data import DATA as folder

    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; run `make data`, or set BAYESBOLD_DATA")
    return folder


@pytest.fixture
def study(tmp_path):
    from tests.support.datasets import Study

    return Study(tmp_path)


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    """Only this machine's loopback can be reached."""
    look_up = socket.getaddrinfo

    def local_only(host, *more, **named):
        if host not in (None, "", "localhost", "127.0.0.1", "::1", socket.gethostname()):
            raise OSError(f"the tests reach no network, and {host} was asked for")
        return look_up(host, *more, **named)

    monkeypatch.setattr(socket, "getaddrinfo", local_only)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("BAYESBOLD_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which BAYESBOLD_NO_SKIPS forbids: {report.longrepr[2]}"
    return report
