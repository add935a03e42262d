"""Seeded faults under checked work on two real mounts: what the simulator cannot run.

The seed fixes the faults and each worker's steps, though not their timing.
"""

import contextlib
import random
import shutil

import pytest

from support.chaos import Appends, Edits, Guarded, Jobs, Replacements
from support.failures import frozen, killed, stopped
from support.harness import outlast, wait_until
from support.power import DAEMONS, cut_power

CLIENT_TIMEOUT_S = 3
SETTINGS = {"client_timeout": f"{CLIENT_TIMEOUT_S}s", "dead_after": "2s", "sync_period": "3s"}


class Round:
    def __init__(self, cluster, seed, with_locks):
        self.cluster, self.draw = cluster, random.Random(seed)
        self.may_fail = set()  # the mounts from which a lock may have been taken
        self.with_locks = with_locks
        kinds = [Appends, Replacements, Jobs, Edits, *([Guarded] if with_locks else [])]
        self.works = [
            kind(cluster.mounts, f"{seed}-{kind.__name__}", cluster.root, seed) for kind in kinds
        ]
        self.await_progress()

    def await_progress(self, mounts=(0, 1), steps=3):
        goals = [(work, me, work.done(me) + steps) for work in self.works for me in mounts]

        def reached():
            for work in self.works:
                work.reap(self.may_fail)
            return all(me not in work.children or work.done(me) >= n for work, me, n in goals)

        wait_until(reached, 90, "the work to go on")

    # ---- Faults ----

    def lose_a_server(self):
        with self.draw.choice([killed, stopped, frozen])(self.draw.choice(self.cluster.daemons)):
            self.await_progress()

    def lose_one_of_each(self):
        with contextlib.ExitStack() as faults:
            for daemons in (self.cluster.metaservers, self.cluster.chunkservers):
                faults.enter_context(self.draw.choice([killed, frozen])(self.draw.choice(daemons)))
            self.await_progress()

    def empty_a_server_as_soon_as_all_is_well(self):
        self.cluster.await_whole(120)
        daemon = self.draw.choice(self.cluster.daemons)
        with killed(daemon):
            shutil.rmtree(daemon.data)
            daemon.data.mkdir()

    def kill_all_servers(self):
        self.cluster.kill_all()
        self.cluster.up("--wait", 120)

    def freeze_a_mount_past_its_timeout(self):
        if self.with_locks:
            self.may_fail.add(1)
        for work in self.works:
            (work.notes / "away-1").touch()
        with frozen(self.cluster.mounts[1]):
            outlast(CLIENT_TIMEOUT_S + 1, "client_timeout")
            self.await_progress(mounts=[0])

    FAULTS = (
        lose_a_server,
        lose_one_of_each,
        empty_a_server_as_soon_as_all_is_well,
        kill_all_servers,
        freeze_a_mount_past_its_timeout,
    )

    def strike(self, count):
        for fault in self.draw.sample(self.FAULTS, count):
            print(fault.__name__)
            fault(self)
            self.await_progress()
            self.cluster.await_whole(120)

    # ---- Endings ----

    def finish(self):
        for work in self.works:
            (work.notes / "stop").touch()
        for work in self.works:
            work.reap(self.may_fail, wait=True)
        self.check(cut=False)

    def cut_the_power(self):
        first, second = self.cluster.mounts
        second.freeze()
        cut_power(self.cluster, first, seed=self.draw.randrange(4))
        second.kill()
        for work in self.works:
            for child in work.children.values():
                child.kill()
        self.cluster.up("--wait", 120)
        first.mount()
        second.mount()
        self.check(cut=True)

    def check(self, cut):
        for work in self.works:
            for top in work.tops:
                work.check(top, cut)
        self.cluster.await_whole(120)
        self.cluster.fsck()


@pytest.mark.time_limit(600)
@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(n, marks=pytest.mark.long) for n in range(2, 22))]
)
def test_every_promise_holds_through_seeded_faults(make_cluster, seed):
    cluster = make_cluster(start=False, chunk=4, settings=SETTINGS)
    for name in [*DAEMONS, "chunk-4"]:
        cluster.add_disk(name)
    cluster.up()
    cluster.mount()
    cluster.mount()

    first = Round(cluster, f"{seed}a", with_locks=seed % 2 == 1)
    first.strike(5)
    first.finish()

    second = Round(cluster, f"{seed}b", with_locks=seed % 2 == 0)
    second.strike(0 if seed == 1 else 3)
    second.cut_the_power()
    first.check(cut=True)
