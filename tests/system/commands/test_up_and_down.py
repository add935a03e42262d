"""`rfs up`, `down` and `mount`, the installed programs, and their help."""

import json
import os
import re
import shutil
import subprocess

from support.harness import BUILD, RFS, program, run, wait_until


def pids(cluster):
    return {daemon.name: daemon.pid for daemon in cluster.daemons}


def test_up_again_starts_what_is_missing_and_adds_more(make_cluster):
    cluster = make_cluster(arguments=["--racks", 2])
    first_conf, before = cluster.conf.read_text(), pids(cluster)
    assert all(daemon.data.is_dir() for daemon in cluster.daemons)

    cluster["meta-2"].signal(9)  # its pid file stays, and it may not have ended yet
    cluster["chunk-1"].kill()
    with subprocess.Popen(["sleep", "300"]) as bystander:
        try:
            cluster["chunk-1"].pid_file.write_text(f"{bystander.pid}\n")
            cluster.up("--meta", 4, "--chunk", 2)
            assert bystander.poll() is None
            after = pids(cluster)
        finally:
            bystander.kill()

    assert bystander.pid not in after.values()
    assert {name for name in after if after[name] != before.get(name)} == {
        "meta-2",
        "chunk-1",
        "meta-4",
    }
    conf = cluster.conf.read_text()
    assert conf.startswith(first_conf), "ports and founders must stay"
    assert conf.endswith("rack = rack-2\n")
    cluster.rfs("status")


def test_up_does_not_wait_for_daemons_that_were_removed(make_cluster):
    cluster = make_cluster(meta=4, chunk=4)
    for name in ("meta-4", "chunk-4"):
        cluster.rfs("node", "remove", name)
    cluster.down()
    said = cluster.up("--wait", 30).stdout
    assert "meta-4 was removed" in said and "chunk-4 was removed" in said


def test_down_and_up_bring_the_files_and_the_mount_back(make_cluster):
    cluster = make_cluster(start=False)
    cluster.folder = cluster.root / "a cluster, naïve"
    cluster.conf = cluster.folder / "rfs.conf"
    mount = cluster.root / "mnt"
    content = os.urandom(300_000)
    cluster.up("--mount", mount)
    (mount / "file").write_bytes(content)

    with open(mount / "file", "rb"):
        refused = run(RFS, "down", cluster.folder, check=False)
    assert refused.returncode == 1 and "a program is using it" in refused.stderr
    assert all(daemon.alive() for daemon in cluster.daemons)

    cluster.down()
    assert not os.path.ismount(mount)
    cluster.down()
    cluster.up("--mount", mount)
    cluster.up("--mount", mount)
    assert (mount / "file").read_bytes() == content

    client = cluster["mount-1"]
    client.signal(9)
    wait_until(lambda: not client.alive())
    cluster.kill_all()
    cluster.up()
    assert (mount / "file").read_bytes() == content
    cluster.down()
    assert not client.alive() and os.listdir(mount) == []


def test_the_installed_programs_run_from_a_destdir(make_cluster):
    cluster = make_cluster(start=False)
    destdir, mount = cluster.root / "destdir", cluster.root / "mnt"
    run("meson", "install", "-C", BUILD, "--no-rebuild", "--destdir", destdir)
    (rfs,) = destdir.glob("**/bin/rfs")
    said = run(rfs, "up", cluster.folder, "--meta", 1, "--chunk", 1, "--mount", mount).stdout
    assert "1 copy of file data" in said
    (mount / "file").write_bytes(b"x" * 100_000)
    for name in ("meta-1", "chunk-1", "mount-1"):
        assert os.readlink(f"/proc/{cluster[name].pid}/exe").startswith(str(destdir))
    run(rfs, "down", cluster.folder)
    for daemon in cluster.daemons:
        daemon.await_end(timeout=0)


def test_the_man_pages_are_among_what_an_uninstall_removes(tmp_path):
    """Other tests install too, so this reads the plan and not the log of the last install."""
    run("meson", "install", "-C", BUILD, "--no-rebuild", "--destdir", tmp_path)
    planned = json.loads(run("meson", "introspect", "--installed", BUILD).stdout).values()
    pages = list(tmp_path.glob("**/man/man?/*"))
    assert {"rfs.1", "rfs-up.1", "rfs.conf.5", "mount.rfs.8"} <= {page.name for page in pages}
    assert all(f"/{page.parent.relative_to(tmp_path)}" in planned for page in pages)


def test_wrong_arguments_of_up_make_no_cluster(tmp_path):
    for arguments, cause in [
        (["--meta", "0"], "--meta takes a number from 1"),
        (["--chunk", "three"], "--chunk takes a number"),
        (["--metas", "3"], "Unknown option --metas"),
        (["--set", "copys=2"], "the nearest known key is copies"),
        (["--set", "chunk-4.rack=r"], "there is no daemon named chunk-4"),
        (["--set", "lease=45s"], "client_timeout must be at least"),
    ]:
        done = run(RFS, "up", tmp_path, *arguments, check=False)
        assert done.returncode != 0 and cause in done.stderr
        assert os.listdir(tmp_path) == []
    assert "holds no cluster" in run(RFS, "down", tmp_path, check=False).stderr


def test_up_makes_no_new_cluster_over_one_that_lost_its_conf(make_cluster):
    cluster = make_cluster(meta=1, chunk=1)
    cluster.down()
    shutil.move(cluster.conf, cluster.root / "kept")
    assert "but no rfs.conf" in cluster.up(check=False).stderr
    assert not cluster.conf.exists()


def test_every_command_has_help_with_an_example():
    names = re.findall(r"^  (\w+) ", run(RFS, "--help").stdout, re.MULTILINE)
    assert {"up", "down", "mount", "status", "fsck"} <= set(names)
    for name in names:
        assert f"Example:\n  rfs {name}" in run(RFS, name, "--help").stdout
    for daemon in ("rfs-metaserver", "rfs-chunkserver"):
        assert "Example:" in run(program(daemon), "--help").stdout
    assert run(RFS, "nonsense", check=False).returncode == 2
