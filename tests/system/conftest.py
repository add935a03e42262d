"""Fixtures, time limits and the `long` marker. The tests need root and /dev/fuse.

RFS_KEEP=1 keeps each cluster's folder, with its logs.
"""

import faulthandler
import os
import signal
import tempfile
import threading
from pathlib import Path

import pytest

from support.failures import Network
from support.harness import Child, Cluster
from support.trees import rfs

TIME_LIMIT_S = 120
clusters = []  # those that exist now


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the full-size tests")


def pytest_configure(config):
    config.addinivalue_line("markers", "long: a full-size run, only with --long")
    config.addinivalue_line("markers", f"time_limit(seconds): instead of {TIME_LIMIT_S}")
    if os.geteuid() != 0 or not os.path.exists("/dev/fuse"):
        raise pytest.UsageError("the system tests need root and /dev/fuse")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up too
    os.umask(0o022)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("long")])
        items[:] = [item for item in items if not item.get_closest_marker("long")]


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_call(item):
    """A call that hangs on a mount ignores signals, so the connections are aborted as well."""
    marker = item.get_closest_marker("time_limit")
    default = TIME_LIMIT_S * (30 if item.get_closest_marker("long") else 1)
    limit = marker.args[0] if marker else default

    def expire():
        faulthandler.dump_traceback(file=2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR2)
        for cluster in clusters:
            cluster.abort()

    signal.signal(signal.SIGUSR2, lambda *_: pytest.fail(f"still running after {limit} s"))
    timer = threading.Timer(limit, expire)
    timer.start()
    yield
    timer.cancel()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed:
        for cluster in clusters:
            report.sections.append((f"logs of {cluster.root}", cluster.log_tails()))


def kill_children():
    for child in list(Child.running):
        child.kill()


def destroy(doomed):
    for cluster in doomed:
        cluster.abort()
    kill_children()
    problems = []
    for cluster in doomed:
        clusters.remove(cluster)
        problems += cluster.destroy()
    assert not problems, "\n".join(problems)


@pytest.fixture
def make_cluster():
    """Gives a function that takes Cluster's arguments, and starts one unless start=False."""
    made = []

    def make(start=True, **options):
        cluster = Cluster(**options)
        made.append(cluster)
        clusters.append(cluster)
        if start:
            cluster.up()
        return cluster

    yield make
    destroy(made)


@pytest.fixture
def cluster(make_cluster):
    """Three metaservers and three chunkservers of this test's own, with no mount yet."""
    return make_cluster()


@pytest.fixture(scope="module")
def shared_slot():
    slot = []
    yield slot
    try:
        for cluster in slot:
            cluster.fsck()
    finally:
        destroy(slot)


def share(slot, mounts, **options):
    cluster = Cluster(**options)
    slot.append(cluster)
    clusters.append(cluster)
    cluster.up()
    for _ in range(mounts):
        cluster.mount()
    return cluster


@pytest.fixture(scope="module")
def site(shared_slot):
    """Instead of shared_cluster: one mount, and one metaserver, which has every partition."""
    return share(shared_slot, mounts=1, meta=1, chunk=1)


@pytest.fixture
def shared_cluster(shared_slot):
    """A cluster with two mounts, for all the tests of a file that harm no server."""
    if not shared_slot:
        share(shared_slot, mounts=2)
    cluster = shared_slot[0]
    yield cluster
    if cluster.problems() or not all(os.path.ismount(mount) for mount in cluster.mounts[:2]):
        destroy([shared_slot.pop()])
    kill_children()


@pytest.fixture
def folder(shared_cluster):
    """A new directory, open to all users, on the shared cluster's first mount."""
    path = Path(tempfile.mkdtemp(dir=shared_cluster.mounts[0]))
    path.chmod(0o777)
    return path


@pytest.fixture
def other_folder(shared_cluster, folder):
    """The same directory on the second mount."""
    return shared_cluster.mounts[1] / folder.name


@pytest.fixture
def network():
    with Network() as network:
        yield network


@pytest.fixture
def tree(folder):
    """A new tree on the shared cluster."""
    rfs("tree", "create", folder / "tree")
    return folder / "tree"
