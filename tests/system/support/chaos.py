"""Kinds of work for a chaos run on two mounts, each with the oracle that judges what it left.

A worker notes outside the cluster each step that has returned. Its one step after the last note may
or may not have happened. `cut` says that a power cut may have taken what no fsync covered.
"""

import errno
import fcntl
import itertools
import mmap
import os
import random

from support.calls import opened
from support.harness import KIB, Child, pace


def record(*words, size=64):
    """A line that tells if any byte of it is wrong."""
    head = " ".join(map(str, (*words, size)))
    return f"{head} {random.Random(head).randbytes(size // 2).hex()}\n".encode()


def words_of(line):
    *words, size, _ = line.decode().split(" ")
    assert line == record(*words, size=int(size)), f"a garbled record: {line[:80]!r}"
    return [int(word) for word in words]


def draw_size(draw):
    return draw.choice([20, 1000, 6 * KIB, 200 * KIB])


class Work:
    """One worker on each mount. `tops` is their folder, as each mount shows it."""

    def __init__(self, mounts, name, notes, seed):
        self.tops = [mount / name for mount in mounts]
        self.notes, self.seed = notes / name, f"{seed} {name}"
        self.notes.mkdir()
        self.tops[0].mkdir()
        self.prepare(self.tops[0])
        for path in [self.tops[0], *self.tops[0].rglob("*")]:
            with opened(path, os.O_RDONLY) as fd:
                os.fsync(fd)
        for me in range(len(mounts)):
            (self.notes / str(me)).touch()
        self.children = {me: Child(self._work, me) for me in range(len(mounts))}

    def prepare(self, top):
        pass

    def _work(self, me):
        draw = random.Random(f"{self.seed} {me}")
        with open(self.notes / str(me), "ab", buffering=0) as notes:
            for step in itertools.count():
                if (self.notes / "stop").exists():
                    return
                self.step(self.tops[me], me, step, draw)
                notes.write(b".")
                pace(0.02)

    def done(self, me):
        return (self.notes / str(me)).stat().st_size

    def reap(self, may_fail, wait=False):
        """Raises a worker's error, but for EIO on the mounts that may have lost a lock."""
        for me, child in list(self.children.items()):
            if wait or child.has_ended():
                del self.children[me]
                try:
                    child.result()
                except OSError as error:
                    if me not in may_fail or error.errno != errno.EIO:
                        raise

    def check_log(self, path):
        """Each worker's steps are there whole, once and in order."""
        found = [words_of(line) for line in path.read_bytes().splitlines(keepends=True)]
        for me in range(len(self.tops)):
            steps = [step for who, step in found if who == me]
            assert steps == list(range(len(steps))), f"{path}: worker {me} left {steps}"
            assert len(steps) - self.done(me) in (0, 1), f"{path}: of {self.done(me)}: {steps}"


class Appends(Work):
    def prepare(self, top):
        (top / "log").touch()

    def step(self, top, me, step, draw):
        with opened(top / "log", os.O_WRONLY | os.O_APPEND | os.O_DSYNC) as fd:
            os.write(fd, record(me, step, size=draw.choice([20, 6 * KIB])))

    def check(self, top, cut):
        self.check_log(top / "log")


class Guarded(Work):
    """A lock on one file guards the end of another, in another directory."""

    def prepare(self, top):
        (top / "data").mkdir()
        (top / "data/log").touch()
        (top / "lock").touch()

    def step(self, top, me, step, draw):
        with opened(top / "lock") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            with opened(top / "data/log") as fd:
                os.pwrite(fd, record(me, step), os.fstat(fd).st_size)
                pace(0.02)
                os.fsync(fd)

    def check(self, top, cut):
        self.check_log(top / "data/log")


class Replacements(Work):
    """Each renames versions over its own file with no fsync, and reads the other's."""

    def prepare(self, top):
        (top / "drafts").mkdir()
        for me in range(len(self.tops)):
            (top / str(me)).write_bytes(record(me, -1))

    def step(self, top, me, step, draw):
        draft = top / draw.choice([".", "drafts"]) / f"draft-{me}-{step}"
        draft.write_bytes(record(me, step, size=draw_size(draw)))
        draft.rename(top / str(me))
        self.read(top, 1 - me, cut=False, may_be_gone=(self.notes / f"away-{me}").exists)

    def read(self, top, who, cut, may_be_gone=lambda: False):
        least = -1 if cut else self.done(who) - 1
        with open(top / str(who), "rb") as file:
            try:
                owner, step = words_of(file.read())
            except OSError as error:  # a replaced file that only an absent mount had open is freed
                if error.errno == errno.ESTALE and may_be_gone() and self.done(who) > least + 1:
                    return
                raise
        assert owner == who and step >= least, f"{top}/{who} has step {step}, after {least}"

    def check(self, top, cut):
        for who in range(len(self.tops)):
            self.read(top, who, cut)


class Jobs(Work):
    """Directories are made on one mount and moved on by the other, which has looked inside."""

    STAGES = ("new", "todo", "doing", "done")

    def prepare(self, top):
        for stage in self.STAGES:
            (top / stage).mkdir()

    def step(self, top, me, step, draw):
        job = f"{me}-{step}"
        (top / "new" / job).mkdir()
        with opened(top / "new" / job / "input") as fd:
            os.write(fd, record(me, step, size=draw_size(draw)))
            os.fsync(fd)
        (top / "new" / job).rename(top / "todo" / job)
        for job in os.listdir(top / "todo"):
            if not job.startswith(f"{me}-"):
                self.read(top / "todo" / job)
                (top / "todo" / job).rename(top / "doing" / job)
        for job in os.listdir(top / "doing"):
            if job.startswith(f"{me}-"):
                self.read(top / "doing" / job)
                (top / "doing" / job).rename(top / "done" / job)

    @staticmethod
    def read(job):
        assert words_of((job / "input").read_bytes()) == [int(n) for n in job.name.split("-")]

    def check(self, top, cut):
        jobs = [job for stage in self.STAGES[1:] for job in (top / stage).iterdir()]
        names = {job.name for job in jobs}
        assert len(names) == len(jobs)
        assert names >= {f"{me}-{n}" for me in range(len(self.tops)) for n in range(self.done(me))}
        for job in jobs:
            self.read(job)


class Edits(Work):
    """Each keeps one descriptor and one mapping through all faults, and edits through both."""

    SIZE = 256 * KIB

    def prepare(self, top):
        for me in range(len(self.tops)):
            (top / str(me)).write_bytes(bytes(self.SIZE))

    def edit(self, me, step):
        draw = random.Random(f"{self.seed} {me} {step}")
        data = draw.randbytes(draw.choice([1, 500, 5000, 70000]))
        return draw.randrange(self.SIZE - len(data)), data

    def step(self, top, me, step, draw):
        if step == 0:
            self.fd, self.model = os.open(top / str(me), os.O_RDWR), bytearray(self.SIZE)
            self.mapping = mmap.mmap(self.fd, self.SIZE) if me == 0 else None
        offset, data = self.edit(me, step)
        if self.mapping and draw.random() < 0.5:
            self.mapping[offset : offset + len(data)] = data
        else:
            os.pwrite(self.fd, data, offset)
        self.model[offset : offset + len(data)] = data
        os.fsync(self.fd)
        assert os.pread(self.fd, self.SIZE, 0) == self.model, f"step {step} does not read back"

    def check(self, top, cut):
        for me in range(len(self.tops)):
            model, found = bytearray(self.SIZE), bytearray((top / str(me)).read_bytes())
            for step in range(self.done(me)):
                offset, data = self.edit(me, step)
                model[offset : offset + len(data)] = data
            offset, data = self.edit(me, self.done(me))
            for at, byte in enumerate(data, offset):
                model[at] = byte if found[at] == byte else model[at]
            assert found == model, f"{top}/{me} is not as its {self.done(me)} edits left it"
