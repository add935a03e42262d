"""A load that notices a failed or doubled call, and a network whose cables can be pulled."""

import contextlib
import itertools
import os
import time

from support.harness import Child, libc, pace, run, wait_until

CLONE_NEWNET = 0x40000000


class Load:
    """Workers that make, fill, move and remove names in ever new directories, so in all partitions.

    A call that took effect twice shows as EEXIST, ENOENT or a repeated line in the worker's log.
    """

    def __init__(self, mount, workers=3, padding=0):
        self.mount, self.padding = mount, " " * padding
        self.notes = mount.cluster.root / f"load-{time.monotonic_ns()}"
        self.notes.mkdir()
        self.tops = [mount / f"{self.notes.name}-{number}" for number in range(workers)]
        self.children = [Child(self._work, top) for top in self.tops]
        self.await_progress()

    def _work(self, top):
        longest = 0

        def timed(function, *arguments):
            nonlocal longest
            began = time.monotonic()
            result = function(*arguments)
            longest = max(longest, time.monotonic() - began)
            return result

        def write(path, flags, text):
            fd = timed(os.open, path, os.O_WRONLY | os.O_CREAT | flags)
            timed(os.write, fd, text.encode())
            if text.endswith("0\n"):
                timed(os.fsync, fd)
            timed(os.close, fd)

        top.mkdir()
        with open(self.notes / top.name, "wb", buffering=0) as progress:
            for step in itertools.count():
                if (self.notes / "stop").exists():
                    return step, longest
                folder = top / f"folder-{step}"
                timed(os.mkdir, folder)
                write(folder / "new", os.O_EXCL, f"{self.padding}{step}\n")
                timed(os.link, folder / "new", folder / "link")
                timed(os.rename, folder / "new", top / f"file-{step}")
                timed(os.unlink, folder / "link")
                timed(os.rmdir, folder)
                write(top / "log", os.O_APPEND, f"{step}\n")
                progress.write(b".")
                pace(0.005)

    def _steps(self):
        notes = [self.notes / top.name for top in self.tops]
        return [path.stat().st_size if path.exists() else 0 for path in notes]

    def await_progress(self, steps=10):
        """Waits until each worker has gone that much further. Raises the error of one that died."""
        goals = [done + steps for done in self._steps()]

        def reached():
            for child in self.children:
                if child.has_ended():
                    child.result()
            return all(done >= goal for done, goal in zip(self._steps(), goals, strict=True))

        wait_until(reached, 60, "the load to go on")

    def finish(self):
        """Stops the workers, checks all that they left, and gives the longest call in seconds."""
        (self.notes / "stop").touch()
        self.results = [child.result() for child in self.children]
        self.check(self.mount)
        return max(longest for _, longest in self.results)

    def check(self, mount):
        for top, (steps, _) in zip(self.tops, self.results, strict=True):
            top = mount / top.name
            assert set(os.listdir(top)) == {"log", *(f"file-{step}" for step in range(steps))}
            assert (top / "log").read_text().split() == [str(step) for step in range(steps)]
            for step in range(steps):
                assert (top / f"file-{step}").read_text() == f"{self.padding}{step}\n"
                assert (top / f"file-{step}").stat().st_nlink == 1


class Network:
    """A switch in a network namespace of its own, into which this process moves meanwhile.

    Each metaserver gets a namespace too, with one cable to the switch.
    """

    METASERVERS = ("meta-1", "meta-2", "meta-3")

    def __init__(self):
        self._prefix = f"rfs-test-{os.getpid()}"
        self._made = []
        self._home = os.open("/proc/self/ns/net", os.O_RDONLY)

    def __enter__(self):
        with open(self._make("switch"), "rb") as switch:
            self._enter(switch.fileno())
        run("ip", "link", "add", "switch", "type", "bridge")
        run("ip", "link", "set", "switch", "up")
        run("ip", "address", "add", "10.0.0.100/24", "dev", "switch")
        for name in self.METASERVERS:
            run("ip", "address", "add", f"{self._host(name)}/32", "dev", "lo")
        return self

    def __exit__(self, *exception):
        self._enter(self._home)
        os.close(self._home)
        for namespace in self._made:
            run("ip", "netns", "delete", namespace)

    @staticmethod
    def _enter(fd):
        assert libc.setns(fd, CLONE_NEWNET) == 0

    def _make(self, name):
        run("ip", "netns", "add", f"{self._prefix}-{name}")
        self._made.append(f"{self._prefix}-{name}")
        run("ip", "-n", self._made[-1], "link", "set", "lo", "up")
        return f"/run/netns/{self._made[-1]}"

    def _host(self, name):
        return f"10.0.0.{self.METASERVERS.index(name) + 1}"

    def inside(self, name):
        """Gives the wrapper that runs a command beside that metaserver."""
        return ["nsenter", f"--net=/run/netns/{self._prefix}-{name}"]

    @property
    def settings(self):
        """For a new Cluster. Its daemons start at the switch; spread() moves them out."""
        addresses = {f"{name}.address": f"{self._host(name)}:7000" for name in self.METASERVERS}
        chunks = {f"chunk-{number}.address": f"10.0.0.100:{7000 + number}" for number in (1, 2, 3)}
        return {**addresses, **chunks, "metaservers": ", ".join(addresses.values())}

    def spread(self, cluster):
        for daemon in cluster.metaservers:
            daemon.kill()
        for daemon in cluster.metaservers:
            name = daemon.name
            self._make(name)
            run("ip", "address", "delete", f"{self._host(name)}/32", "dev", "lo")
            run("ip", "link", "add", name, "type", "veth", "peer", "cable", "netns", self._made[-1])
            run("ip", "link", "set", name, "master", "switch", "up")
            run(*self.inside(name), "ip", "link", "set", "cable", "up")
            run(
                *self.inside(name), "ip", "address", "add", f"{self._host(name)}/24", "dev", "cable"
            )
            daemon.start(wrapper=self.inside(name))
        cluster.await_whole()

    def add_client(self):
        """Gives the wrapper that runs a command on one more machine."""
        self._make("client")
        run("ip", "link", "add", "client", "type", "veth", "peer", "cable", "netns", self._made[-1])
        run("ip", "link", "set", "client", "master", "switch", "up")
        run(*self.inside("client"), "ip", "link", "set", "cable", "up")
        run(*self.inside("client"), "ip", "address", "add", "10.0.0.50/24", "dev", "cable")
        return self.inside("client")

    @contextlib.contextmanager
    def cut_client_from(self, name):
        route = ["ip", "route", "add", "blackhole", self._host(name)]
        run(*self.inside("client"), *route)
        try:
            yield
        finally:
            route[2] = "delete"
            run(*self.inside("client"), *route)

    @contextlib.contextmanager
    def cut(self, name):
        """Packets vanish, and neither side is told."""
        run("ip", "link", "set", name, "nomaster")
        try:
            yield
        finally:
            run("ip", "link", "set", name, "master", "switch")


@contextlib.contextmanager
def killed(daemon, wrapper=()):
    daemon.kill()
    yield
    daemon.start(wrapper)


@contextlib.contextmanager
def stopped(daemon, wrapper=()):
    daemon.stop()
    yield
    daemon.start(wrapper)


@contextlib.contextmanager
def frozen(daemon):
    daemon.freeze()
    try:
        yield
    finally:
        daemon.thaw()


def choose_victim(cluster, leader):
    """Gives the metaserver that leads the voters, or one that does not."""
    name = wait_until(lambda: cluster.status().get("leader"), what="a leader")
    return next(daemon for daemon in cluster.metaservers if (daemon.name == name) == leader)


def server_status(cluster, name):
    status = cluster.status()
    return next(e for e in status["metaservers"] + status["chunkservers"] if e["name"] == name)
