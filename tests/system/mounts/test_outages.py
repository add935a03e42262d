"""What programs on a mount see of servers, and of a daemon, that come and go."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from support.calls import opened
from support.failures import Load
from support.harness import MIB, Child, libc, outlast, pace, run, wait_until


def test_a_recall_leaves_mounts_on_files_and_running_programs_alone(folder, other_folder, tmp_path):
    (tmp_path / "outside").write_text("outside")
    (folder / "covered").write_text("inside")
    shutil.copy("/bin/sleep", folder / "sleep")
    run("mount", "--bind", tmp_path / "outside", folder / "covered")
    program = subprocess.Popen([folder / "sleep", "100"])
    try:
        for name in ("covered", "sleep"):
            (folder / name).stat()
            (other_folder / name).rename(other_folder / "away")
            (other_folder / "away").rename(other_folder / name)
        assert os.readlink(f"/proc/{program.pid}/exe") == str(folder / "sleep")
        assert (folder / "covered").read_text() == "outside"
    finally:
        program.kill()
        program.wait()
        run("umount", folder / "covered", check=False)


def test_a_restart_leaves_mounts_on_files_alone(cluster, tmp_path):
    mount = cluster.mount()
    (tmp_path / "outside").write_text("outside")
    (mount / "covered").write_text("inside")
    run("mount", "--bind", tmp_path / "outside", mount / "covered")

    def keep_reading():
        while not (tmp_path / "done").exists():
            assert (mount / "covered").read_text() == "outside"
            pace(0.01)

    reader = Child(keep_reading)
    for server in cluster.metaservers:
        server.stop()
        cluster.up()
    (tmp_path / "done").touch()
    reader.result()


def test_only_a_fatal_signal_ends_a_wait_for_servers(make_cluster, tmp_path):
    cluster = make_cluster(meta=1, chunk=1)
    mount = cluster.mount()
    for name in "abc":  # in one directory, the others would wait for the kernel's lock on it
        (mount / name).mkdir()
    cluster["meta-1"].freeze()

    def make_under_a_timer(name):
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.siginterrupt(signal.SIGALRM, False)
        signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
        return libc.mkdir(os.fsencode(mount / name / "new"), 0o777)

    patient, killed, ended = [Child(make_under_a_timer, name) for name in "abc"]
    outlast(4, "a failover")
    killed.kill()
    os.kill(ended.pid, signal.SIGTERM)
    with pytest.raises(AssertionError, match="died with status 0xf"):
        ended.result()
    cluster["meta-1"].thaw()
    assert patient.result() == 0


def test_a_killed_daemon_leaves_nothing_hanging(make_cluster):
    cluster = make_cluster(meta=1, chunk=1, settings={"local_reads": "no"})
    mount, other = cluster.mount(), cluster.mount()
    (other / "file").write_bytes(os.urandom(MIB))
    cluster["chunk-1"].freeze()

    def read():
        with opened(mount / "file", os.O_RDONLY) as fd:
            os.read(fd, MIB)

    reader = Child(read)
    wait_until(lambda: "folio" in Path(f"/proc/{reader.pid}/wchan").read_text())
    os.truncate(other / "file", 10)
    tasks = Path(f"/proc/{mount.pid}/task")
    wait_until(
        lambda: any("folio" in path.read_text() for path in tasks.glob("*/wchan")),
        what="the daemon to wait for the reader's page",
    )

    mount.signal(signal.SIGKILL)
    mount.await_end(timeout=10)
    with pytest.raises(OSError):
        reader.result()
    run("umount", mount.path, timeout=10)


def test_mounts_can_be_unmounted_while_the_cluster_is_down(make_cluster):
    cluster = make_cluster(meta=1, chunk=1)
    idle, used = cluster.mount(), cluster.mount()
    (used / "file").write_text("closed")
    cluster.kill_all()
    for mount in (idle, used):
        run("umount", mount.path, timeout=20)
        mount.await_end()


def test_outage_within_the_timeout_is_only_a_pause(cluster):
    load = Load(cluster.mount())
    for outage in (cluster.down, cluster.kill_all):
        outage()
        outlast(1, "the load's first tries")
        cluster.up()
        load.await_progress()
    load.finish()
    cluster.fsck()


def test_outage_past_the_timeout_fails_calls_and_needs_no_remount(cluster):
    mount = cluster.mount("timeout=3")
    (mount / "before").write_bytes(b"b" * MIB)
    cluster.kill_all()
    with pytest.raises(OSError):
        (mount / "during").write_bytes(b"d" * MIB)
    cluster.up()
    (mount / "after").write_bytes(b"a" * MIB)
    assert (mount / "before").read_bytes() == b"b" * MIB
    assert (mount / "after").read_bytes() == b"a" * MIB
