"""docs/guide/install.md, command by command, on three machines; and what an installation holds."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest
import runner

from support.harness import RFS, SOURCE, run, wait_until
from support.installing import hide, install_build, three_machines


def follow(site, *sections, hosts="node1 node2 node3"):
    runner.follow(site, "install", sections, {"init node1 node2 node3": f"init {hosts}"})


def check_serves(site):
    content = os.urandom(2_000_000)
    (site["node1"] / "mnt/rfs/projects/file").write_bytes(content)
    assert (site["node2"] / "mnt/rfs/projects/file").read_bytes() == content
    assert (site["node3"] / "mnt/projects/file").read_bytes() == content
    site["node2"].sh("rfs fsck")


def check_unprivileged(machine):
    for unit in ("rfs-metaserver", "rfs-chunkserver"):
        assert machine.sh(f"stat -c %U /proc/$(cat /run/units/{unit}.pid)").stdout == "rfs\n"
    listening = machine.sh("ss -Hltn").stdout
    assert sorted(re.findall(r":(\d+) ", listening)) == ["7100", "7200"]
    as_user = "setpriv --clear-groups --reuid={0} --regid={1} test {2} /etc/rfs/keys/server.key"
    assert machine.sh(as_user.format("nobody", "nogroup", "-r"), check=False).returncode == 1
    assert machine.sh(as_user.format("rfs", "rfs", "-w"), check=False).returncode == 1


def check_mount_recovers(machine):
    machine.sh("systemctl kill --signal=KILL rfs-mount@mnt-rfs")
    wait_until(lambda: machine.logs().count("mounted /mnt/rfs") == 2, what="the second mount")
    assert machine.sh("findmnt -no TARGET -t fuse.rfs").stdout == "/mnt/rfs\n"


def check_extras(machine):
    units = "rfs-metaserver rfs-chunkserver rfs-metaserver@a rfs-chunkserver@b rfs-mount@mnt-rfs"
    services = " ".join(f"{unit}.service" for unit in units.split())
    verified = machine.sh(f"systemd-analyze verify {services}")
    assert "rfs" not in verified.stdout + verified.stderr

    commands = re.findall(r"^  ([a-z][a-z-]*) ", run(RFS, "--help").stdout, re.MULTILINE)
    pages = ["rfs", "rfs.conf", "mount.rfs", "rfs-metaserver", *(f"rfs-{c}" for c in commands)]
    shown = machine.sh(f"MANWIDTH=200 LC_ALL=C.UTF-8 man --warnings {' '.join(pages)}")
    assert shown.stderr == "" and "--witness HOSTS" in shown.stdout and "dead_after" in shown.stdout

    def complete(*words):
        script = f"""
            . /usr/share/bash-completion/bash_completion; __load_completion rfs
            COMP_WORDS=(rfs {shlex.join(words)}) COMP_CWORD={len(words)}; _rfs; echo "${{COMPREPLY[*]}}"
        """
        return machine.sh(f"bash -c {shlex.quote(script)}").stdout.split()

    assert set(complete("")) >= set(commands)
    assert complete("status", "--w") == ["--wait"]
    assert complete("node", "d") == ["drain"]
    assert "-lrfs" in machine.sh("pkg-config --libs librfs").stdout


@pytest.mark.time_limit(240)
def test_the_guide_with_host_names():
    with three_machines() as site:
        for machine in site.values():
            install_build(machine)
        follow(site, "Configure", "Start", "Mount")
        check_serves(site)
        check_unprivileged(site["node2"])
        check_mount_recovers(site["node2"])
        follow(site, "Upgrade")
        check_serves(site)
        check_extras(site["node1"])
        site["node1"].sh("systemctl stop rfs-mount@mnt-rfs; ! findmnt /mnt/rfs")


def test_the_guide_with_addresses():
    with three_machines(hosts="") as site:
        for machine in site.values():
            install_build(machine)
        (site["node2"] / "etc/rfs/mount-mnt-rfs.env").write_text("OPTIONS=noexec,timeout=0\n")
        hosts = "192.0.2.1 2001:db8::2 '[2001:db8::3]'"
        follow(site, "Configure", "Start", "Mount", hosts=hosts)
        check_serves(site)
        assert "noexec" in site["node2"].sh("findmnt -no OPTIONS /mnt/rfs").stdout


@pytest.mark.long
def test_the_guide_with_packages_over_ipv6():
    """$RFS_PACKAGES may name a folder of packages that are built already."""
    packages = os.environ.get("RFS_PACKAGES")
    if not packages:
        run(SOURCE / "dev", "package", timeout=3000)
    with three_machines("".join(f"2001:db8::{n} node{n}\n" for n in (1, 2, 3))) as site:
        for machine in site.values():
            for package in Path(packages or SOURCE / "build-package").glob("*.deb"):
                shutil.copy(package, machine.home)
            hide(machine, SOURCE)
            machine.sh("rm -f /etc/dpkg/dpkg.cfg.d/*")  # which may leave man pages out
        follow(site, "Packages", "Configure", "Start", "Mount", "Upgrade")
        check_serves(site)
        check_unprivileged(site["node3"])

        machine = site["node1"]
        machine.sh("apt install -y ./librfs1_*.deb ./librfs-dev_*.deb")
        check_extras(machine)
        shutil.copy(SOURCE / "examples/notes.c", machine.home)
        machine.sh("cc notes.c $(pkg-config --cflags --libs librfs) && ./a.out")
        machine.sh("apt purge -y rfs; test ! -e /usr/bin/rfs; test -d /var/lib/rfs/meta-1")


@pytest.mark.long
def test_the_guide_from_a_clone(tmp_path):
    clone = tmp_path / "clone"
    run("git", "clone", f"file://{SOURCE}", clone)
    run("meson", "setup", "-Dtests=disabled", clone / "build", clone)
    run("ninja", "-C", clone / "build", timeout=3000)
    with three_machines() as site:
        for machine in site.values():
            install_build(machine, clone / "build", clone)
        shutil.rmtree(clone)
        follow(site, "Configure", "Start", "Mount")
        check_serves(site)


# ---- rfs init ----


def test_init_gives_each_host_its_daemons(tmp_path):
    roles = ["--meta", "a,B:7", "--witness", "w", "--chunk", "a ::1", "--set", "chunk-2.rack=r"]
    run(RFS, "init", tmp_path / "new", *roles, "--disks", "/d 1,/d2")
    text = (tmp_path / "new/rfs.conf").read_text()
    assert "metaservers = a:7100, b:7, w:7100\ncopies = 2\n" in text
    assert re.findall(r"address = (.*)", text) == [
        "a:7100",
        "b:7",
        "w:7100",
        "a:7200",
        "[::1]:7200",
    ]
    assert text.endswith("disks = /d 1,/d2\nrack = r\n") and text.count("witness = yes") == 1

    again = run(RFS, "init", "-c", tmp_path / "new/rfs.conf", "other", check=False)
    assert "exists already" in again.stderr and (tmp_path / "new/rfs.conf").read_text() == text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "name a host for a metaserver"),
        (["--meta", "a"], "name a host for a chunkserver"),
        (["a", "A"], "A is named twice"),
        (["a;b"], '"a;b" is no host'),
        (["0.0.0.0"], "is no host"),
        (["a:7"], "two daemons on one port"),
        (["a", "--witness", "a"], "different hosts"),
        (["a", "--set", "copys=2"], "the nearest known key is copies"),
        (["a", "--disks", "/d\n[x]"], "one line"),
    ],
)
def test_init_writes_nothing_after_a_wrong_argument(tmp_path, arguments, cause):
    done = run(RFS, "init", "-c", tmp_path / "rfs.conf", *arguments, check=False)
    assert done.returncode != 0 and cause in done.stderr
    assert os.listdir(tmp_path) == []
