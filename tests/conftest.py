import gc
import os
import socket

import pytest
from hypothesis import settings

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--reseed", type=int, default=0, help="shift every seed, to find the tests that pass only by luck"
    )


def pytest_configure(config):
    """Simulated data come from numpy's generator, and the chains' streams from its seed sequence."""
    shift = config.getoption("--reseed")
    if not shift:
        return
    import numpy as np

    default_rng, seed_sequence = np.random.default_rng, np.random.SeedSequence

    def shifted_rng(seed=None):
        return default_rng([shift, *np.ravel(seed)] if isinstance(seed, int | list) else seed)

    class ShiftedSequence(seed_sequence):
        def __init__(self, entropy=None, **more):
            super().__init__([shift, entropy] if isinstance(entropy, int) else entropy, **more)

    np.random.default_rng = shifted_rng
    np.random.SeedSequence = ShiftedSequence


def pytest_collection_modifyitems(config, items):
    if config.getoption("--reseed"):
        items[:] = [item for item in items if not item.get_closest_marker("same_seeds")]


@pytest.fixture(scope="session", autouse=True)
def _manage_memory_as_the_commands_do():
    """The commands collect garbage after each subject, which would scan every module that the tests have imported."""
    from bayesbold.resources import collect_garbage_seldom, reuse_freed_memory

    collect_garbage_seldom()
    reuse_freed_memory()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _compress_quickly():
    """Writing their own images with zlib would take a tenth of the tests' time. Reading is left as it is."""
    from isal import igzip
    from nibabel.openers import ImageOpener

    usual, keys = ImageOpener.compress_ext_map[".gz"]

    def opener(filename, mode="rb", **settings):
        return (
            igzip.IGzipFile(filename, mode, 1, mtime=0) if "w" in mode else usual(filename, mode, **settings)
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(ImageOpener.compress_ext_map, ".gz", (opener, keys))
        yield


@pytest.fixture(scope="session", autouse=True)
def _do_not_wait_for_the_disk():
    """No test cuts the power, and the commands write tens of thousands of files."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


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
