"""Real clusters for tests: daemons started by `rfs up` in a temporary folder, and real mounts.

The programs come from the build folder named by $RFS_BUILD, or else from ./build. A process is
only ever signalled by the pid in its own pid file.
"""

import contextlib
import ctypes
import json
import os
import pickle
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import traceback
from pathlib import Path
from typing import ClassVar

SOURCE = Path(__file__).resolve().parents[3]
BUILD = Path(os.environ.get("RFS_BUILD", SOURCE / "build")).resolve()
RFS = BUILD / "cli" / "rfs"
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30

CRASH_REPORT = re.compile(r"ERROR: \w+Sanitizer|runtime error:|assertion failed|-CRITICAL \*\*")
MNT_FORCE, MNT_DETACH = 1, 2

libc = ctypes.CDLL(None, use_errno=True)


def program(name):
    """Gives the path of a built program, such as "rfs-metaserver"."""
    for pattern in ("*/", "*/*/"):
        for path in BUILD.glob(pattern + name):
            return path
    raise FileNotFoundError(f"{name} is not built in {BUILD}")


def run(*command, check=True, timeout=120, **options):
    """Runs a command, and gives its CompletedProcess, with stdout and stderr as text."""
    words = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]
    done = subprocess.run(
        words, capture_output=True, errors="replace", timeout=timeout, check=False, **options
    )
    assert not CRASH_REPORT.search(done.stderr), f"{words} crashed:\n{done.stderr}"
    if check:
        assert done.returncode == 0, f"{words} gave {done.returncode}:\n{done.stdout}{done.stderr}"
    return done


def wait_until(condition, timeout=30, what=None, watchful=False):
    """Polls until condition() gives something true, and returns that.

    A condition that runs a command would take half a core, so it is asked less often as the wait
    grows long. With `watchful` it is not: that is for a condition which also asserts.
    """
    began = time.monotonic()
    while True:
        asked = time.monotonic()
        if result := condition():
            return result
        now = time.monotonic()
        assert now < began + timeout, f"waited {timeout} s for {what or condition}"
        rest = 0 if watchful else min(4 * (now - asked), (now - began) / 10, 1)
        time.sleep(max(rest, 0.05))


def outlast(seconds, what):
    """Lets time pass, where time itself is tested: `what` must run out, or be given its chance.

    Nothing may depend on this being long enough for something to get done: wait_until() is for that.
    """
    time.sleep(seconds)


def pace(seconds):
    """Spaces out the steps of a load, which would otherwise take every core."""
    time.sleep(seconds)


class Child:
    """Calls a function in a forked process. result() gives its value, or raises its exception."""

    running: ClassVar[set] = set()  # those that are left are killed after each test

    def __init__(self, function, *arguments):
        reader, writer = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            try:
                os.close(reader)
                with open(writer, "wb") as pipe:
                    pickle.dump(self._outcome(function, arguments), pipe)
            finally:
                os._exit(0)
        os.close(writer)
        self._reader = reader
        Child.running.add(self)

    @staticmethod
    def _outcome(function, arguments):
        try:
            return function(*arguments), None, None
        except BaseException as error:  # noqa: BLE001
            # pytest's own failures are no Exception, and do not survive pickling.
            portable = error if isinstance(error, Exception) else AssertionError(str(error))
            return None, portable, traceback.format_exc()

    def result(self):
        with open(self._reader, "rb", closefd=False) as pipe:
            report = pipe.read()
        status = self._reap()
        assert report, f"the child died with status {status:#x}"
        value, error, trace = pickle.loads(report)
        if error:
            raise error from RuntimeError(trace)
        return value

    def has_ended(self):
        return bool(os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT))

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        self._reap()

    def _reap(self):
        status = os.waitpid(self.pid, 0)[1]
        os.close(self._reader)
        Child.running.remove(self)
        return status


def as_user(uid, function, *arguments, gid=None, groups=()):
    """Calls the function in a process of that user, whose group is by default the same number."""

    def become_and_call():
        os.setgroups(list(groups))
        os.setgid(uid if gid is None else gid)
        os.setuid(uid)
        return function(*arguments)

    return Child(become_and_call).result()


class Process:
    """A background process, known by its pid file and its log."""

    def __init__(self, name, pid_file, log_file):
        self.name, self.pid_file, self.log_file = name, pid_file, log_file
        self.expected_alive = True  # a test fails if such a one is found dead at its end

    @property
    def pid(self):
        return int(self.pid_file.read_text())

    @property
    def log(self):
        return self.log_file.read_text(errors="replace") if self.log_file.exists() else ""

    def alive(self):
        try:
            tasks = list(Path(f"/proc/{self.pid}/task").iterdir())
            states = [(task / "stat").read_text().rpartition(") ") for task in tasks]
        except (OSError, ValueError):
            return self.pid_file.exists() and Path(f"/proc/{self.pid}").exists()
        return any(rest[0] not in "ZX" for _, _, rest in states)

    def memory(self):
        """Gives the resident bytes."""
        pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE")

    def signal(self, number):
        with contextlib.suppress(ProcessLookupError):
            if self.alive():
                os.kill(self.pid, number)

    def freeze(self):
        self.signal(signal.SIGSTOP)

    def thaw(self):
        self.signal(signal.SIGCONT)

    def await_end(self, timeout=30):
        self.expected_alive = False
        wait_until(lambda: not self.alive(), timeout, f"{self.name} to end")
        self.pid_file.unlink(missing_ok=True)  # its number may go to another process

    def kill(self):
        self.signal(signal.SIGKILL)
        self.await_end()

    def stop(self):
        self.signal(signal.SIGTERM)
        self.await_end()


class Daemon(Process):
    """A metaserver, witness or chunkserver. `data` is its data folder."""

    def __init__(self, cluster, name):
        folder = cluster.folder / name
        super().__init__(name, folder / "pid", folder / "log")
        self.cluster, self.data = cluster, folder / "data"

    def start(self, wrapper=(), env=None):
        """Starts this one alone, and does not wait. `wrapper` must exec, as `ip netns exec` does."""
        kind = "rfs-chunkserver" if self.name.startswith("chunk") else "rfs-metaserver"
        with open(self.log_file, "ab") as log:
            self._popen = subprocess.Popen(
                [*wrapper, program(kind), "-c", self.cluster.conf, self.name],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**self.cluster.env, **(env or {})},
                start_new_session=True,
            )
        self.pid_file.write_text(f"{self._popen.pid}\n")
        self.expected_alive = True

    def restart(self):
        self.kill()
        self.start()


class Mount(Process):
    """A client. It stands for its path: `mount / "file"`, os.listdir(mount)."""

    def __init__(self, cluster, name, options):
        super().__init__(name, cluster.root / f"{name}.pid", cluster.root / f"{name}.log")
        self.cluster, self.options, self.path = cluster, options, cluster.root / name
        self.expected_alive = False
        self.path.mkdir()

    def __fspath__(self):
        return str(self.path)

    def __truediv__(self, name):
        return self.path / name

    def mount(self, wrapper=()):
        options = [f"log={self.log_file}", f"pidfile={self.pid_file}", *self.options]
        command = [RFS, "mount", "-c", self.cluster.conf, self.path, "-o", ",".join(options)]
        run(*wrapper, *command, env=self.cluster.env)
        self.expected_alive = True

    def unmount(self):
        run("umount", self.path)
        self.await_end()

    def remount(self):
        """Empties every cache. Does not wait for the old daemon before starting the new one."""
        old_pid_file = self.pid_file.rename(self.pid_file.with_suffix(".old"))
        run("umount", self.path)
        self.mount()
        Process(self.name, old_pid_file, self.log_file).await_end()

    def kill(self):
        """Kills the daemon, fails all calls under way, and unmounts."""
        self.signal(signal.SIGKILL)
        force_unmount(self.path)
        self.await_end()


def force_unmount(path):
    libc.umount2(os.fsencode(path), MNT_FORCE | MNT_DETACH)


class Disk:
    """A filesystem in memory, under one daemon's data, that goes wrong on request."""

    def __init__(self, path):
        self.path = path
        path.mkdir()
        self._process = subprocess.Popen([program("rfs-test-disk"), path])
        wait_until(path.is_mount, what="the test disk")

    def cut_power(self, seed):
        """Seed 0 loses all that is unsynced; others keep torn parts. Kill the daemon first."""
        os.setxattr(self.path, "user.cut", str(seed).encode())

    def set_state(self, state):
        """Writes and syncs are "ok", or "fail", or "hang"; with "lie", syncs save nothing."""
        os.setxattr(self.path, "user.state", state.encode())

    def set_size(self, size):
        os.setxattr(self.path, "user.size", str(size).encode())

    def destroy(self):
        force_unmount(self.path)
        self._process.kill()
        self._process.wait()


class Cluster:
    """`settings` are for `rfs up --set`; `env` is added to every process's environment."""

    def __init__(self, meta=3, chunk=3, witness=0, settings=None, env=None, arguments=()):
        self.root = Path(tempfile.mkdtemp(prefix="rfs-test-")).resolve()
        self.root.chmod(0o755)
        self.folder = self.root / "cluster"
        self.conf = self.folder / "rfs.conf"
        self.env = {**os.environ, **(env or {})}
        self.mounts = []
        self.disks = {}
        self._daemons = {}
        self._first_up = ["--meta", meta, "--chunk", chunk, *arguments]
        self._first_up += ["--witness", witness] if witness else []
        for key, value in (settings or {}).items():
            self._first_up += ["--set", f"{key}={value}"]

    def add_disk(self, name):
        """Puts that daemon's data on a Disk. Call it before the first up()."""
        disk = self.disks[name] = Disk(self.root / f"disk-of-{name}")
        self[name].data = disk.path / "data"
        self._first_up += ["--set", f"{name}.data={self[name].data}"]
        return disk

    def up(self, *arguments, check=True):
        """Makes the cluster, or starts the daemons that are missing; waits until it serves."""
        first = [] if self.conf.exists() else self._first_up
        done = run(RFS, "up", self.folder, *first, *arguments, check=check, env=self.env)
        for daemon in self.daemons:
            daemon.expected_alive = done.returncode == 0
        return done

    def down(self):
        run(RFS, "down", self.folder, env=self.env)
        for daemon in self.daemons:
            daemon.await_end()

    def kill_all(self):
        """Kills every server at the same moment. The mounts stay."""
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for daemon in self.daemons:
                daemon.signal(number)
        for daemon in self.daemons:
            daemon.await_end()

    def __getitem__(self, name):
        """cluster["meta-1"] is that Daemon."""
        if name not in self._daemons:
            self._daemons[name] = Daemon(self, name)
        return self._daemons[name]

    def _named(self, kind):
        names = [path.name for path in self.folder.glob(f"{kind}-*") if path.is_dir()]
        return [self[name] for name in sorted(names, key=lambda name: (len(name), name))]

    @property
    def metaservers(self):
        return self._named("meta")

    @property
    def chunkservers(self):
        return self._named("chunk")

    @property
    def daemons(self):
        return self.metaservers + self._named("witness") + self.chunkservers

    def mount(self, *options, wrapper=()):
        """Adds a client: cluster.mount("ro", "timeout=5")."""
        mount = Mount(self, f"mount-{len(self.mounts) + 1}", options)
        self.mounts.append(mount)
        mount.mount(wrapper)
        return mount

    def rfs(self, *arguments, **options):
        """Runs `rfs` on this cluster, with the options of run()."""
        return run(RFS, *arguments, env={**self.env, "RFS_CONF": str(self.conf)}, **options)

    def status(self):
        return json.loads(self.rfs("status", "--json", check=False).stdout)

    def await_whole(self, seconds=60):
        self.rfs("status", "--wait", seconds, timeout=seconds + 30)

    def fsck(self):
        return self.rfs("fsck")

    def abort(self):
        """Frees whoever hangs in a call on one of the mounts, those made by hand included."""
        for mount in self.mounts:
            mount.expected_alive = mount.expected_alive and not mount.alive()
        for line in Path("/proc/self/mounts").read_text().splitlines():
            path = line.split()[1]
            if path.startswith(f"{self.root}/") and not path.startswith(f"{self.root}/disk-of-"):
                force_unmount(path)

    def problems(self):
        """Describes each process that reported a crash or died unasked."""
        found = []
        for process in self.daemons + self.mounts:
            log = process.log
            if report := CRASH_REPORT.search(log):
                found.append(
                    f"{process.name} crashed:\n{log[max(0, report.start() - 500) :][:6000]}"
                )
            elif process.expected_alive and not process.alive():
                found.append(f"{process.name} died:\n{log[-2000:]}")
        return found

    def log_tails(self, lines=15):
        return "\n".join(
            f"{process.name}: {line}"
            for process in self.daemons + self.mounts
            for line in process.log.splitlines()[-lines:]
        )

    def destroy(self):
        """Ends everything and removes the folder. Returns the problems, those at exit included."""
        problems = self.problems()
        everyone = self.mounts + self.daemons
        try:
            for process in everyone:
                process.thaw()
            for disk in self.disks.values():
                disk.set_state("ok")
            self.abort()
            self._end(self.mounts, signal.SIGCONT)
            self._end(self.daemons, signal.SIGTERM)
            return problems or self.problems()
        finally:
            for process in everyone:
                process.signal(signal.SIGKILL)
            for disk in self.disks.values():
                disk.destroy()
            if os.environ.get("RFS_KEEP"):
                print(f"kept {self.root}")
            else:
                shutil.rmtree(self.root, ignore_errors=True)

    @staticmethod
    def _end(processes, number):
        """Leaks are reported only at an orderly exit, so that gets a short while."""
        for process in processes:
            process.signal(number)
        with contextlib.suppress(AssertionError):
            wait_until(lambda: not any(process.alive() for process in processes), timeout=5)
        for process in processes:
            process.kill()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
