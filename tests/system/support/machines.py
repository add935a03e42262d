"""Machines for installing on: each has its own network, name and processes, and a private layer
over /usr, /etc and /var. Nothing that is done on one outlives it."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

from support.harness import CRASH_REPORT, run

BOOT = """
# Its copies of other tests' mounts would keep their daemons from ending.
awk '$3 ~ /^fuse(\\.|$)/ { print $2 }' /proc/self/mounts | xargs -rn 1 umount -lci || true
for folder in usr etc var; do
    mkdir $folder $folder.work
    mount -t overlay -o "lowerdir=/$folder,upperdir=$PWD/$folder,workdir=$PWD/$folder.work" none /$folder
done
mount -t tmpfs -o mode=755 none /run
mount -t tmpfs -o mode=755 none /mnt
rm -rf /etc/rfs /var/lib/rfs /etc/hosts
printf 'passwd: files\\ngroup: files\\nshadow: files\\nhosts: files\\n' >/etc/nsswitch.conf
cp ../hosts /etc/hosts
install "$2" /usr/local/sbin/systemctl
hostname "$1"
echo ready
read -r _
"""
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin"


class Machine:
    def __init__(self, folder, name, namespace):
        self.name, self.home = name, folder / name / "home"
        self.home.mkdir(parents=True)
        enter = ["nsenter", f"--net=/run/netns/{namespace}"]
        isolate = ["unshare", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc"]
        boot = ["sh", "-ec", BOOT, "-", name, Path(__file__).with_name("systemctl.py")]
        self._holder = subprocess.Popen(
            [*enter, *isolate, *boot],
            cwd=folder / name,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._holder.stdout.readline() == b"ready\n"
        pid = self._holder.pid
        self._init = int(Path(f"/proc/{pid}/task/{pid}/children").read_text())

    def __truediv__(self, path):
        """A path on it, as seen from outside."""
        return Path(f"/proc/{self._init}/root") / str(path).lstrip("/")

    def sh(self, script, **options):
        enter = ["nsenter", f"--target={self._init}", "--net", "--mount", "--uts", "--pid"]
        command = ["sh", "-ec", f'cd "$HOME"\n{script}']
        return run(*enter, *command, env={"PATH": PATH, "HOME": str(self.home)}, **options)

    def logs(self):
        return "".join(path.read_text() for path in sorted((self / "run/units").glob("*.log")))

    def switch_off(self):
        """The end of its first process kills all the others."""
        self._holder.communicate(timeout=30)


def plug_in(switch, namespace, number):
    run("ip", "-n", switch, "link", "add", f"port{number}", "type", "veth",
        "peer", "cable", "netns", namespace)  # fmt: skip
    run("ip", "-n", switch, "link", "set", f"port{number}", "master", "switch", "up")
    for command in (
        f"address add 192.0.2.{number}/24 dev cable",
        f"address add 2001:db8::{number}/64 dev cable nodad",
        "link set cable up",
        "link set lo up",
    ):
        run("ip", "-n", namespace, *command.split())


@contextlib.contextmanager
def machines(folder, names, hosts):
    """Gives {name: Machine}. The Nth has 192.0.2.N and 2001:db8::N, and `hosts` as its /etc/hosts."""
    (folder / "hosts").write_text(f"127.0.0.1 localhost\n{hosts}")
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, folder)

        def make_namespace(name):
            namespace = f"rfs-install-{os.getpid()}-{name}"
            run("ip", "netns", "add", namespace)
            stack.callback(run, "ip", "netns", "delete", namespace)
            return namespace

        switch = make_namespace("switch")
        run(
            "ip", "-n", switch, "link", "add", "switch", "up", "type", "bridge", "mcast_snooping", 0
        )
        made = {}
        for number, name in enumerate(names, 1):
            namespace = make_namespace(name)
            plug_in(switch, namespace, number)
            made[name] = Machine(folder, name, namespace)
            stack.callback(made[name].switch_off)
        try:
            yield made
        finally:
            logs = "".join(f"---- {name}\n{machine.logs()}" for name, machine in made.items())
            print(logs)
        assert not CRASH_REPORT.search(logs)
