"""Daemons run by hand from one rfs.conf, off loopback, in namespaces with a hosts file of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support.harness import RFS, run, wait_until

ISOLATE = """
ip link set lo up
for last in 1 2 3; do ip address add 192.0.2.$last/32 dev lo; done
ip address add 2001:db8::4/128 dev lo nodad
mount --bind "$0/hosts" /etc/hosts
mount --bind "$0/nsswitch.conf" /etc/nsswitch.conf
echo ready
exec cat
"""

# Prints the security mechanism that a ZeroMQ port announces.
MECHANISM = r"""
import socket, sys
connection = socket.create_connection((sys.argv[1], sys.argv[2]))
connection.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
print(connection.makefile("rb").read(32)[12:].rstrip(b"\0").decode())
"""

# Writes a file through a new mount, and says which of its parts the network showed.
EAVESDROP = r"""
import os, socket, subprocess, sys
rfs, conf, mount = sys.argv[1:]
tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
tap.setsockopt(socket.SOL_SOCKET, 33, 256 << 20)  # SO_RCVBUFFORCE
tap.bind(("lo", 0))
subprocess.run([rfs, "mount", "-c", conf, mount], check=True)
with open(f"{mount}/private-name", "wb") as file:
    file.write(b"private-content" * 2000)
subprocess.run(["umount", mount], check=True)
tap.setblocking(False)
heard = []
try:
    while True:
        heard.append(tap.recv(100_000))
except BlockingIOError:
    heard = b"".join(heard)
assert len(heard) > 90_000
print(*(part for part in ("name", "content") if f"private-{part}".encode() in heard))
"""

SECTIONS = """
metaservers = first:7100, 192.0.2.2:7100, late:7101
[metaserver meta-1]
address = first:7100
listen = 192.0.2.1:7100
core = {core}
[metaserver meta-2]
address = 192.0.2.2:7100
[metaserver meta-3]
address = late:7101
[chunkserver chunk-1]
address = first:7201
[chunkserver chunk-2]
address = [2001:db8::4]:7202
[chunkserver chunk-3]
address = late:7203
"""


@pytest.fixture
def site(make_cluster):
    """A cluster that is not started yet; `enter` is the wrapper that leads into its network."""
    cluster = make_cluster(start=False)
    (cluster.root / "hosts").write_text("192.0.2.1 first\n")
    (cluster.root / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
    head = run(RFS, "keygen", cluster.folder / "keys").stdout
    cluster.conf.write_text(head + SECTIONS.format(core=min(os.sched_getaffinity(0))))
    for kind in ("meta", "chunk"):
        for number in (1, 2, 3):
            (cluster.folder / f"{kind}-{number}").mkdir()

    command = ["unshare", "--net", "--mount", "sh", "-ec", ISOLATE, cluster.root]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"ready\n"
        cluster.enter = ["nsenter", f"--target={holder.pid}", "--net", "--mount"]
        cluster.inside = Path(f"/proc/{holder.pid}/root{cluster.root}")
        yield cluster
        run(*cluster.enter, "umount", "--lazy", cluster.root / "mnt", check=False)


def await_whole(site):
    run(*site.enter, RFS, "status", "-c", site.conf, "--wait", 60)


def test_any_start_order_works_even_with_a_name_that_resolves_late(site):
    for daemon in site.chunkservers:
        daemon.start(site.enter)
    (site.root / "mnt").mkdir()
    mount = [RFS, "mount", "-c", site.conf, site.root / "mnt", "-o", "timeout=60"]
    with subprocess.Popen([*site.enter, *mount]) as mounting:
        wait_until(lambda: "late:7101: its name does not resolve" in site["chunk-1"].log)
        for daemon in site.metaservers:
            daemon.start(site.enter)
        wait_until(lambda: "late:7101: its name does not resolve" in site["meta-1"].log)
        with open(site.root / "hosts", "a") as hosts:
            hosts.write("192.0.2.3 late\n")
    assert mounting.returncode == 0
    await_whole(site)
    wait_until(lambda: "reached late:7101" in site["meta-1"].log)

    content = os.urandom(3_000_000)
    (site.inside / "mnt" / "file").write_bytes(content)
    assert (site.inside / "mnt" / "file").read_bytes() == content
    run(*site.enter, RFS, "fsck", "-c", site.conf)
    assert len(os.sched_getaffinity(site["meta-1"].pid)) == 1


@pytest.mark.parametrize(("setting", "mechanism"), [("auto", "CURVE"), ("never", "NULL")])
def test_connections_off_loopback_are_encrypted_unless_that_is_turned_off(site, setting, mechanism):
    text = site.conf.read_text()
    site.conf.write_text(text.replace("[cluster]", f"[cluster]\nencryption = {setting}"))
    (site.root / "hosts").write_text("192.0.2.1 first\n192.0.2.3 late\n")
    for daemon in site.daemons:
        daemon.start(site.enter)
    await_whole(site)
    for address in (("192.0.2.2", 7100), ("2001:db8::4", 7202)):
        announced = run(*site.enter, sys.executable, "-c", MECHANISM, *address).stdout
        assert announced.strip() == mechanism

    (site.root / "mnt").mkdir()
    heard = run(*site.enter, sys.executable, "-c", EAVESDROP, RFS, site.conf, site.root / "mnt")
    assert heard.stdout.split() == ([] if setting == "auto" else ["name", "content"])
