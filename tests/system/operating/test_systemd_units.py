"""The systemd units work by default, and keep the data."""

import re
import shlex

from support.harness import Child, wait_until
from support.installing import install_build, three_machines

CONF = """[cluster]
id = 1234
metaservers = 127.0.0.1:7100
copies = 1
partitions = 16
[metaserver meta-1]
address = 127.0.0.1
[chunkserver chunk-1]
address = 127.0.0.1
disks = /mnt/disk/rfs
"""
UNITS = "/usr/local/lib/systemd/system"


def test_default_folders_work_and_daemons_and_jobs_wait_for_their_mounts():
    with three_machines() as site:
        machine = site["node1"]
        install_build(machine)
        unit = machine.sh(f"cat {UNITS}/rfs-chunkserver.service").stdout
        assert not re.search(r"(?m)^(PrivateTmp|ProtectHome|ProtectSystem=(full|strict))", unit)
        machine.sh("rfs init node1; rm -r /var/lib/rfs; install -d -o rfs /mnt/disk")
        (machine / "etc/rfs/rfs.conf").write_text(CONF)
        (machine / "etc/fstab").write_text("none /mnt/disk tmpfs mode=777,nofail 0 0\n")

        waiter = (machine / f"{UNITS}/rfs-mounted@.service").read_text()
        command = re.search(r"ExecStart=(.*)", waiter)[1].replace("$$", "$")
        job = Child(
            machine.sh, f"{command.replace('%f', shlex.quote('/mnt/rfs'))}; touch /mnt/rfs/job"
        )
        start = Child(machine.sh, "systemctl start rfs-metaserver rfs-chunkserver")
        wait_until(lambda: "waiting until /mnt/disk is mounted" in machine.logs())
        assert machine.sh("ls /mnt/disk").stdout == ""
        machine.sh("mount /mnt/disk")
        start.result()
        machine.sh("rfs status --wait 60; systemctl start rfs-mount@mnt-rfs")
        job.result()
        machine.sh("test -f /mnt/rfs/job -a -f /mnt/disk/rfs/disk -a -d /var/lib/rfs/meta-1")
        verified = machine.sh("systemd-analyze verify rfs-mounted@mnt-rfs.service remote-fs.target")
        assert "rfs" not in verified.stdout + verified.stderr
