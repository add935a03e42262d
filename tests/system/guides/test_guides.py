"""Each page of docs/guide works as it is written, on the cluster that the install guide makes.

The runner checks the output that a page shows. A test adds what the page assumes, and checks what it
says but does not show. To save time the tests share the machines, so each leaves the cluster whole.
"""

import contextlib
import json
import os
import shlex
import tempfile
from pathlib import Path

import pytest
from runner import GUIDES, follow

from support import hadoop
from support.harness import BUILD, RFS, SOURCE, run, wait_until
from support.installing import NODES
from support.machines import machines

ALL_NODES = (*NODES, "node4")
HOSTS = "".join(f"192.0.2.{number} {name}\n" for number, name in enumerate(ALL_NODES, 1))
SANITIZING_CC = """
printf '#!/bin/sh\\nexec /usr/bin/cc -fsanitize=address,undefined "$@"\\n' >/usr/local/bin/cc
chmod +x /usr/local/bin/cc
"""


@contextlib.contextmanager
def installed_cluster():
    """test_install.py follows that guide to the letter. To save time, the build is staged only
    once here, and the cluster has fewer partitions to move and check."""
    folder = Path(tempfile.mkdtemp(prefix="rfs-test-"))
    with machines(folder, ALL_NODES, HOSTS) as site:
        run("meson", "install", "--quiet", "--no-rebuild", "-C", BUILD, "--destdir", folder)
        finish = shlex.quote(str(SOURCE / "packaging/finish-install"))
        for machine in site.values():
            machine.sh(f"cp -r {shlex.quote(str(folder))}/usr/local /usr")
            machine.sh(f"MESON_INSTALL_PREFIX=/usr/local {finish} /usr/local/bin")
        if "libasan" in run("ldd", RFS).stdout:
            site["node1"].sh(SANITIZING_CC)
        smaller = {"rfs init": "rfs init --set partitions=64"}
        follow(site, "install", ("Configure", "Start", "Mount"), smaller)
        yield site


@pytest.fixture(scope="module")
def slot():
    with contextlib.ExitStack() as stack:
        yield stack, {}


@pytest.fixture
def site(slot, request):
    """After a failure the machines are in no known state, so the next test gets new ones."""
    stack, shared = slot
    if not shared:
        shared.update(stack.enter_context(installed_cluster()))
    failures = request.session.testsfailed
    yield shared
    if request.session.testsfailed > failures:
        shared.clear()
        stack.close()


def output(site, script, node="node1"):
    return site[node].sh(script).stdout


def status(site):
    return json.loads(output(site, "rfs status --json --wait 60"))


def write_witness(site, name):
    """Gives a function which checks that a new file is still there, on another mount."""
    content = os.urandom(300_000)
    (site["node1"] / "mnt/rfs" / name).write_bytes(content)
    site["node1"].sh(f"sync /mnt/rfs/{name}")

    def check():
        assert (site["node2"] / "mnt/rfs" / name).read_bytes() == content

    return check


def test_every_guide_has_a_test():
    for page in GUIDES.glob("*.md"):
        if page.stem != "install":  # test_install.py
            assert f"test_the_guide_to_{page.stem.replace('-', '_')}" in globals(), page


def test_the_guide_to_one_machine(site):
    site["node1"].sh("mount -t tmpfs none /srv")
    follow(site, "one-machine")
    assert "chunk-4" in output(site, "cat /srv/rfs/rfs.conf")
    site["node1"].sh("! findmnt /mnt/trial")


def test_the_guide_to_mounts(site):
    follow(site, "mounts")
    assert output(site, "cat /mnt/projects/plan", "node3") == "draft\n"
    site["node1"].sh("! findmnt /mnt/work")


def test_the_guide_to_copies(site):
    follow(site, "copies")
    assert json.loads(output(site, "rfs copies --json /mnt/rfs/spill", "node2"))["lazy"]
    assert not json.loads(output(site, "rfs tune --json"))["repair_rate"]["tuned"]


def test_the_guide_to_monitoring(site):
    def fetch(url):
        program = "import sys, urllib.request as r; print(r.urlopen(sys.argv[1]).read().decode())"
        return site["node1"].sh(f'python3 -c "{program}" "{url}"', check=False).stdout

    site["node1"].sh("groupadd -f prometheus")
    status(site)
    follow(site, "monitoring")
    for url, expected in {
        "http://127.0.0.1:7080/": "<title>",
        "http://node1:8080/api/status?token=$(cat /etc/rfs/web.token)": "whole",
        "http://127.0.0.1:7081/metrics?token=$(cat /etc/rfs/metrics.token)": "rfs_whole 1",
    }.items():
        wait_until(lambda url=url, expected=expected: expected in fetch(url), what=url)


def test_the_guide_to_keys(site):
    follow(site, "keys")
    assert json.loads(output(site, "rfs key list --json")) == {"keys": []}


def test_the_guide_to_files(site):
    site["node1"].sh("mkdir dataset; printf 123456789 >dataset/part-0; echo more >dataset/part-1")
    follow(site, "files")
    assert not (site["node2"] / "mnt/rfs/dataset").exists()


def test_the_guide_to_trees(site):
    site["node1"].sh("id ada || useradd ada")
    follow(site, "trees")
    site["node2"].sh("head -c 3M /dev/zero >/mnt/rfs/apollo/big")


def test_the_guide_to_snapshots(site):
    follow(site, "snapshots")
    listed = json.loads(output(site, "rfs snapshot list /mnt/rfs/app --json", "node2"))
    assert listed["schedules"] == [{"every_seconds": 86400, "keep": 7}]
    assert "before-upgrade" not in [snapshot["name"] for snapshot in listed["snapshots"]]
    kept = output(site, "cat /mnt/rfs/app/.snapshots/before-restore-*/app.conf")
    assert kept == "version = 2\n"


def test_the_guide_to_slices(site):
    follow(site, "slices")
    site["node2"].sh("cd /mnt/rfs/edit; cmp base.img vm-2.img; cmp -i 512KiB base.img vm-1.img")


def test_the_guide_to_transactions(site):
    follow(site, "transactions")
    assert output(site, "cat /mnt/rfs/site/count", "node2") == "2\n"


def test_the_guide_to_librfs(site):
    follow(site, "librfs")
    assert output(site, "cat /mnt/rfs/many/199", "node2") == "text\n"


def test_the_guide_to_simulator(site):
    follow(site, "simulator")
    assert "<svg" in output(site, "cat failover.svg")
    assert "seed 7: ok" in output(site, "cat seed-7.log")
    assert "failed calls   0\n" in output(site, "rfs-sim scenario failover.txt")


@pytest.mark.time_limit(240)
def test_the_guide_to_operating(site):
    check = write_witness(site, "through-operating")

    def lose_a_disk():
        site["node4"].sh("rm -r /mnt/disk2")

    follow(site, "operating", before={"Replace a chunkserver's disk": lose_a_disk})
    assert [len(status(site)[kind]) for kind in ("metaservers", "chunkservers")] == [3, 3]
    assert "node4" not in output(site, "cat /etc/rfs/rfs.conf", "node3")
    check()


@pytest.mark.time_limit(240)
def test_the_guide_to_recovery(site):
    check = write_witness(site, "through-recovery")

    def lose_metaservers(*nodes):
        """All at once, so that none of them can hand anything over."""
        for node in nodes:
            site[node].sh("kill -STOP $(cat /run/units/rfs-metaserver.pid)")
        for node in nodes:
            site[node].sh("""
                pid=$(cat /run/units/rfs-metaserver.pid)
                kill -KILL $(awk '$1 == "PPid:" { print $2 }' /proc/$pid/status) $pid
                rm -r /var/lib/rfs/meta-* /run/units/rfs-metaserver.ready
                rm /run/units/rfs-metaserver.notify
            """)

    def lose_the_majority():
        lose_metaservers("node2", "node3")
        wait_until(
            lambda: "survives" in site["node1"].sh("rfs rebuild", check=False).stdout,
            what="the survivor to notice",
        )

    failures = {
        "Replace a metaserver's disk": lambda: lose_metaservers("node3"),
        "Rebuild after losing the majority": lose_the_majority,
    }
    follow(site, "recovery", before=failures)
    check()


@pytest.mark.time_limit(240)
def test_the_guide_to_backup(site):
    check = write_witness(site, "before-the-backup")
    later = site["node1"] / "mnt/rfs/after-the-backup"
    follow(site, "backup", before={"Restore a backup": later.touch})
    check()
    assert not later.exists()
    listed = json.loads(output(site, "rfs backup list --json"))
    assert [backup["name"] for backup in listed["backups"]] == ["tuesday"]


@pytest.mark.long
def test_the_guide_to_hadoop(site):
    """The machines have no network, so Maven fetches beforehand. A local folder stands in for HDFS,
    from which test_hadoop.py copies."""
    hadoop.maven()
    home = site["node1"].home
    (home / "subprojects").symlink_to(SOURCE / "subprojects")
    site["node1"].sh("mkdir hdfs; echo old >hdfs/file; touch -d @1000000000 hdfs/file")
    replace = {
        "mvn ": "mvn --offline ",
        "hadoop distcp": "HADOOP_CONF_DIR=$PWD subprojects/hadoop/hadoop distcp",
        "hdfs://namenode/data": f"file://{home}/hdfs",
    }
    follow(site, "hadoop", replace=replace)
    assert output(site, "stat -c %Y /mnt/rfs/data/file", "node2") == "1000000000\n"
