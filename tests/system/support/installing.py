"""Three machines, and the build at hand installed on them."""

import contextlib
import shlex
import tempfile
from pathlib import Path

from support.harness import BUILD, SOURCE
from support.machines import machines

NODES = ("node1", "node2", "node3")
# A name for IPv4, one for IPv6, and one for both.
HOSTS = "192.0.2.1 node1\n2001:db8::2 node2\n192.0.2.3 node3\n2001:db8::3 node3\n"


@contextlib.contextmanager
def three_machines(hosts=HOSTS):
    with machines(Path(tempfile.mkdtemp(prefix="rfs-test-")), NODES, hosts) as site:
        yield site


def hide(machine, *folders):
    for folder in sorted(folders, reverse=True):
        machine.sh(f"mount -t tmpfs none {shlex.quote(str(folder))}")


def install_build(machine, build=BUILD, source=SOURCE):
    machine.sh(f"meson install --quiet --no-rebuild -C {shlex.quote(str(build))}")
    hide(machine, build, source)
