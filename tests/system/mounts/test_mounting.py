"""Mounting, its options and refusals; and restarts of everything."""

import errno
import json
import os
import random
import shutil
import signal

import pytest

from support.calls import refused
from support.harness import KIB, MIB, Child, program, run


def flags_of(path):
    return set(
        run("findmnt", "--noheadings", "--output", "OPTIONS", path).stdout.strip().split(",")
    )


def test_mount_options_take_effect(shared_cluster, folder):
    shutil.copy("/bin/true", folder)
    mount = shared_cluster.mount("defaults,_netdev,nofail,noatime,nosuid,nodev,noexec")
    assert flags_of(mount) >= {"rw", "noatime", "nosuid", "nodev", "noexec"}
    assert not os.access(mount / folder.name / "true", os.X_OK)
    mount.unmount()


@pytest.mark.parametrize("mode", ["rw", "ro"])
def test_mount_reads_a_line_of_fstab(shared_cluster, folder, tmp_path, mode):
    """In a mount namespace of its own, where /sbin has mount.rfs."""
    for name in ("sbin", "mount"):
        (tmp_path / name).mkdir()
    (tmp_path / "sbin/mount.rfs").symlink_to(program("mount.rfs"))
    options = f"defaults,_netdev,nofail,noatime,nosuid,nodev,x-systemd.automount,{mode}"
    (tmp_path / "fstab").write_text(f"{shared_cluster.conf} {tmp_path}/mount rfs {options} 0 0\n")
    script = f"""
        mount --bind sbin /sbin && mount --fstab fstab --all || exit
        findmnt --noheadings --output SOURCE,FSTYPE,VFS-OPTIONS "$PWD/mount"
        touch mount/{folder.name}/file
        umount mount
    """
    found = run("unshare", "--mount", "sh", "-c", script, cwd=tmp_path).stdout.split()
    assert found == [str(shared_cluster.conf), "fuse.rfs", f"{mode},nosuid,nodev,noatime"]
    assert (folder / "file").exists() == (mode == "rw")


@pytest.mark.parametrize(
    ("where", "option", "cause"),
    [
        (".", "noatme", "noatme"),
        (".", "timeout=soon", "soon"),
        (".", "log=/missing/log", "/missing/log"),
        ("missing", "rw", "No such file or directory"),
        ("file", "rw", "Not a directory"),
    ],
)
def test_a_refused_mount_names_the_cause(shared_cluster, tmp_path, where, option, cause):
    (tmp_path / "file").touch()
    done = shared_cluster.rfs("mount", tmp_path / where, "-o", option, check=False)
    assert done.returncode != 0
    assert cause in done.stderr


def test_a_missing_fuse_device_is_named(shared_cluster, tmp_path):
    without_devices = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs none /dev && exec "$@"',
        "-",
    ]
    done = run(*without_devices, program("rfs-fuse"), shared_cluster.conf, tmp_path, check=False)
    assert done.returncode != 0
    assert "/dev/fuse is missing" in done.stderr


def test_sigterm_saves_open_files_and_unmounts(shared_cluster, folder):
    mount = shared_cluster.mount()
    fd = os.open(mount / folder.name / "file", os.O_WRONLY | os.O_CREAT)
    os.write(fd, b"buffered")
    mount.stop()
    with refused(errno.ENOTCONN):
        os.close(fd)
    assert not os.path.ismount(mount)
    assert (folder / "file").read_bytes() == b"buffered"


def test_signals_do_not_interrupt_calls_that_are_making_progress(folder):
    def work():
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
        for number in range(100):
            os.mkdir(folder / str(number))  # Python does not retry this one
        signal.setitimer(signal.ITIMER_REAL, 0)

    Child(work).result()


def test_without_servers_calls_wait_for_a_fatal_signal_or_the_timeout(cluster):
    patient, hasty = cluster.mount(), cluster.mount("timeout=1")
    cluster.kill_all()

    def interrupted():
        signal.alarm(1)
        (patient / "interrupted").mkdir()

    child = Child(interrupted)
    with refused(errno.ETIMEDOUT):
        (hasty / "late").mkdir()
    (cluster.root / "new").mkdir()
    done = cluster.rfs("mount", cluster.root / "new", "-o", "timeout=1", check=False)
    assert done.returncode != 0
    assert "127.0.0.1" in done.stderr
    with pytest.raises(AssertionError, match=f"died with status {signal.SIGALRM:#x}"):
        child.result()

    cluster.up()
    for mount in (patient, hasty):
        (mount / mount.name).write_text("works again")


def build_tree(top):
    draw = random.Random(1)
    for number, size in enumerate([0, 10, 4 * KIB, 50 * KIB, 3 * MIB] * 4):
        directory = top / f"directory-{number}"
        directory.mkdir()
        (directory / "file").write_bytes(draw.randbytes(size))
        os.setxattr(directory / "file", "user.note", draw.randbytes(9))
        os.chown(directory / "file", number, number)
        (directory / "symlink").symlink_to("file")
        os.link(directory / "file", top / f"link-{number}")
        if number % 2:
            directory.rename(top / f"directory-{number - 1}/moved")


def snapshot(top):
    def describe(path):
        found = path.lstat()
        content = path.is_file() and (path.read_bytes(), os.getxattr(path, "user.note"))
        times = found.st_mtime_ns, found.st_ctime_ns
        return found.st_ino, found.st_mode, found.st_nlink, found.st_uid, times, content

    return {path: describe(path) for path in top.rglob("*")}


@pytest.mark.parametrize("how", ["down", "kill"])
def test_everything_comes_back_after_a_stop_of_every_process(cluster, how):
    mount = cluster.mount()
    build_tree(mount.path)
    before = snapshot(mount.path)
    if how == "down":
        mount.unmount()
        cluster.down()
    else:
        cluster.kill_all()
        mount.kill()

    cluster.up()
    mount.mount()
    assert snapshot(mount.path) == before
    (mount / "new").mkdir()
    assert (mount / "new").stat().st_ino not in {each[0] for each in before.values()}
    cluster.fsck()


def holds(daemon, marker):
    return any(marker in path.read_bytes() for path in daemon.data.rglob("*") if path.is_file())


def test_every_byte_is_on_three_servers_when_close_returns(cluster):
    mount = cluster.mount()
    small, large = random.Random(1).randbytes(100), random.Random(2).randbytes(MIB)
    (mount / "small").write_bytes(small)
    (mount / "large").write_bytes(large)
    cluster.kill_all()
    assert [holds(daemon, small) for daemon in cluster.metaservers] == [True] * 3
    for marker in (large[:100], large[-100:]):
        assert [holds(daemon, marker) for daemon in cluster.chunkservers] == [True] * 3


def test_directories_spread_over_all_metaservers(cluster):
    mount = cluster.mount()

    def keys():
        status = json.loads(cluster.rfs("status", "--json", "--count").stdout)
        return [server["keys"] for server in status["metaservers"]]

    before = keys()
    for number in range(150):
        (mount / str(number)).mkdir()
    assert all(now - then >= 25 for now, then in zip(keys(), before, strict=True))


def test_a_subdirectory_is_a_mount_like_any_other(shared_cluster, folder):
    top = folder / "a, b"
    (top / "inner").mkdir(parents=True)
    mount = shared_cluster.mount(f"subdir=/{folder.name}/a\\, b")
    assert os.listdir(mount) == ["inner"] and os.stat(mount).st_ino == top.stat().st_ino

    (mount / "inner/file").write_text("text")
    os.rename(mount / "inner/file", mount / "file")
    os.link(mount / "file", mount / "link")
    assert sorted(os.listdir(top)) == ["file", "inner", "link"]

    # The other mount's changes reach what the kernel has cached of the root.
    assert (mount / "file").exists() and os.stat(mount).st_mode & 0o777 == 0o755
    (top / "file").unlink()
    top.chmod(0o700)
    assert not (mount / "file").exists() and os.stat(mount).st_mode & 0o777 == 0o700
    top.rename(folder / "moved")
    assert (mount / "link").read_text() == "text"
    mount.unmount()


@pytest.mark.parametrize(("name", "cause"), [("none", "No such file"), ("file", "Not a directory")])
def test_a_wrong_subdirectory_is_named(shared_cluster, folder, tmp_path, name, cause):
    (folder / "file").touch()
    source = f"{shared_cluster.conf}:/{folder.name}/{name}"
    done = run(program("rfs-fuse"), source, tmp_path, check=False)
    assert done.returncode == 1 and f"/{folder.name}/{name}: {cause}" in done.stderr


def test_a_new_mount_replaces_a_dead_one(shared_cluster, folder):
    mount = shared_cluster.mount()
    mount.signal(signal.SIGKILL)
    mount.await_end()
    with refused(errno.ENOTCONN):
        os.statvfs(mount)
    mount.mount()
    assert (mount / folder.name).is_dir()
    mount.unmount()
    assert not os.path.ismount(mount)


def test_a_timeout_of_zero_outwaits_that_of_the_configuration(make_cluster):
    cluster = make_cluster(meta=1, chunk=1, settings={"call_timeout": "3s"})
    patient, hasty = cluster.mount("timeout=0"), cluster.mount()
    cluster["meta-1"].stop()
    waiting = Child(os.mkdir, patient / "made")
    for _ in range(2):
        with pytest.raises(OSError):
            os.mkdir(hasty / "lost")
    cluster["meta-1"].start()
    waiting.result()
    assert (hasty / "made").is_dir()
