"""Processes with chosen ids, capabilities and user namespaces, and mounts made by hand."""

import contextlib
import ctypes
import itertools
import json
import os
from dataclasses import dataclass
from pathlib import Path

from support.harness import Child, libc, run

CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH, CAP_FOWNER, CAP_NET_RAW, CAP_SYS_ADMIN = 1, 2, 3, 13, 21
SET_KEEPCAPS, CAPBSET_DROP, CAP_AMBIENT, AMBIENT_RAISE = 8, 24, 47, 2
CAPABILITY_VERSION, CLONE_NEWUSER = 0x20080522, 0x10000000
_key_numbers = itertools.count()


def _check(result):
    assert result == 0, os.strerror(ctypes.get_errno())


def _prctl(*words):
    return libc.prctl(*(ctypes.c_ulong(word) for word in (*words, 0, 0, 0, 0)[:5]))


@dataclass(frozen=True)
class Caller:
    """With `namespace`, it is root of a user namespace that has these ids, the first as its 0."""

    uid: int
    groups: tuple = ()
    capabilities: tuple | None = None  # None leaves those that the user usually has
    namespace: tuple = ()

    def call(self, function, *arguments):
        """Calls the function in such a process. Programs that it runs are the same."""

        def become_and_call():
            os.setgroups(list(self.groups))
            if self.namespace:
                self._enter_namespace()
            else:
                self._take_ids()
            return function(*arguments)

        return Child(become_and_call).result()

    def _take_ids(self):
        if self.capabilities is not None:
            _check(_prctl(SET_KEEPCAPS, 1))
            for capability in set(range(64)) - set(self.capabilities):
                _prctl(CAPBSET_DROP, capability)
        os.setgid(self.uid)
        os.setuid(self.uid)
        if self.capabilities is not None:
            mask = sum(1 << capability for capability in self.capabilities)
            header = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION, 0)
            _check(libc.capset(header, (ctypes.c_uint32 * 6)(mask, mask, mask)))
            for capability in self.capabilities:
                _check(_prctl(CAP_AMBIENT, AMBIENT_RAISE, capability))

    def _enter_namespace(self):
        reader, writer = os.pipe()
        pid = os.getpid()

        def write_maps():
            os.close(writer)
            os.read(reader, 1)
            lines = "".join(f"{inside} {id} 1\n" for inside, id in enumerate(self.namespace))
            for name in ("uid_map", "gid_map"):
                with open(f"/proc/{pid}/{name}", "w") as file:
                    file.write(lines)

        outside = Child(write_maps)
        _check(libc.unshare(CLONE_NEWUSER))
        os.close(writer)
        outside.result()
        os.setgid(0)
        os.setuid(0)


@contextlib.contextmanager
def bound(source, target, read_only=False):
    """A bind mount of a file or directory."""
    run("mount", "--bind", source, target)
    try:
        if read_only:
            run("mount", "-i", "-o", "remount,bind,ro", target)
        yield target
    finally:
        run("umount", "-i", "--lazy", target, check=False)


def add_key(cluster, *limits):
    """Gives the file of a new key with these options of `rfs key add`."""
    done = cluster.rfs("key", "add", f"key-{next(_key_numbers)}", "--json", *limits)
    assert not done.stderr
    return Path(json.loads(done.stdout)["file"])
