"""Adding, removing and replacing metaservers under a mount, and living without a majority."""

import json
import os
import re
import shutil
import signal
import socket

import pytest

from support.harness import Child, pace, wait_until

QUICK = {"partitions": 128}


def metaservers(cluster):
    return {server["name"]: server for server in cluster.status()["metaservers"]}


def voters(cluster):
    return {name for name, server in metaservers(cluster).items() if server["voter"]}


def await_settled(cluster):
    def settled():
        status = cluster.status()
        return status["whole"] and not status["partitions"]["moving"]

    wait_until(settled, 60, "every partition to be in its place")


def plant(mount, top="tree", count=40):
    for i in range(count):
        (mount / top / str(i)).mkdir(parents=True)
        (mount / top / str(i) / "file").write_text(f"{top} {i}")


def check(mount, top="tree", count=40):
    assert len(os.listdir(mount / top)) == count
    for i in range(count):
        assert (mount / top / str(i) / "file").read_text() == f"{top} {i}"


class Load:
    """Makes directories and files until the block ends; then every one must be there."""

    def __init__(self, cluster, mount):
        self.top, self.stop = mount / "load", cluster.root / "stop"

    def _work(self):
        made = 0
        while not self.stop.exists():
            (self.top / str(made)).mkdir()
            (self.top / str(made) / "file").write_text(str(made))
            made += 1
            pace(0.01)
        return made

    def __enter__(self):
        self.top.mkdir()
        self.child = Child(self._work)

    def __exit__(self, kind, *_):
        self.stop.touch()
        if kind is None:
            made = self.child.result()
            assert made > 0
            for i in range(made):
                assert (self.top / str(i) / "file").read_text() == str(i)


def lose_disk(daemon):
    daemon.kill()
    shutil.rmtree(daemon.data)


def test_status_shows_each_share_and_counts_requests(cluster):
    plant(cluster.mount(), count=200)
    cluster.await_whole()
    status = cluster.status()
    assert status["whole"] and status["leader"] in voters(cluster)
    assert [server["state"] for server in status["chunkservers"]] == ["up"] * 3
    assert sum(server["primaries"] for server in status["metaservers"]) == 1024
    for server in status["metaservers"]:
        assert server["primaries"] <= 1.15 * 1024 / 3 and server["copies"] == 1024
        assert server["requests"]["create"]["served"] > 0

    rows = re.findall(r"^meta-\d .* (\d+)$", cluster.rfs("status", "--count").stdout, re.M)
    assert len(rows) == 3 and all(int(keys) > 50 for keys in rows)

    with open(cluster.conf, "a") as conf:
        conf.write("[chunkserver chunk-9]\naddress = 127.0.0.1:9\ndata = chunk-9\n")
    assert "chunk-9 at 127.0.0.1:9 has never joined" in cluster.rfs("status", check=False).stdout

    for name in ("chunk-2", "meta-3"):
        cluster[name].kill()
        done = cluster.rfs("status", check=False)
        assert done.returncode == 1 and f"Problem: {name} at" in done.stdout


def test_wrong_requests_are_refused_with_the_reason(cluster):
    version = cluster.status()["map_version"]
    for arguments, words in [
        (["status", "--wait", "-1"], "number of seconds"),
        (["node", "frob", "meta-1"], "no action"),
        (["node", "remove"], "takes a server"),
        (["node", "remove", "meta-9"], "no member"),
        (["node", "remove", "meta-1"], "2 metaservers would be left for 3 copies"),
        (["node", "remove", "chunk-1"], "2 chunkservers would be left for 3 copies"),
        (["node", "drain", "meta-1"], "is a metaserver"),
        (["node", "mode", "chunk-1", "sideways"], "none of"),
        (["node", "vote", "meta-1", "perhaps"], "none of"),
        (["rebuild", "--yes"], "no rebuild is needed"),
    ]:
        done = cluster.rfs(*arguments, check=False)
        assert done.returncode != 0 and words in done.stderr, arguments
    assert cluster.status()["map_version"] == version


@pytest.mark.parametrize("count", [1, 2])
def test_a_small_cluster_serves_grows_and_survives_its_founders_disk(make_cluster, count):
    cluster = make_cluster(meta=count, settings=QUICK)
    mount = cluster.mount()
    plant(mount)
    cluster.up("--meta", 3)
    await_settled(cluster)
    assert cluster.status()["partitions"]["copies"] == 3

    lose_disk(cluster["meta-1"])
    cluster.up()
    mount.remount()
    check(mount)


def test_servers_are_added_and_removed_under_load(make_cluster):
    cluster = make_cluster(meta=4, settings=QUICK)
    mount = cluster.mount()
    plant(mount)
    with Load(cluster, mount):
        before = metaservers(cluster)
        cluster.up("--meta", 5)
        cluster.rfs("node", "add", "meta-5")
        await_settled(cluster)
        after = metaservers(cluster)
        assert 0 < after["meta-5"]["copies"] <= 1.15 * 3 * 128 / 5
        assert all(after[name]["copies"] < before[name]["copies"] + 10 for name in before)
        assert len(voters(cluster)) == 5

        for name in (cluster.status()["leader"], None):
            name = name or min(metaservers(cluster))
            assert "is removed" in cluster.rfs("node", "remove", name).stdout
            cluster[name].kill()
        await_settled(cluster)
        assert len(voters(cluster)) == len(metaservers(cluster)) == 3
    check(cluster.mount())
    cluster.fsck()


def test_status_raises_no_alarm_while_partitions_are_handed_over(make_cluster):
    cluster = make_cluster()

    def settled():
        return not json.loads(cluster.rfs("status", "--json").stdout)["partitions"]["moving"]

    for count in (4, 5):
        cluster.up("--meta", count)
        wait_until(settled, timeout=60, what="the moves to end", watchful=True)
    assert all(server["primaries"] for server in cluster.status()["metaservers"])


def test_a_removed_server_stays_out_until_it_is_emptied(make_cluster):
    cluster = make_cluster(meta=4, settings=QUICK)
    cluster["meta-4"].kill()
    cluster.rfs("node", "remove", "meta-4")
    cluster["meta-4"].start()
    wait_until(lambda: "it was removed" in cluster["meta-4"].log)
    assert "empty its data folder" in cluster.rfs("node", "add", "meta-4", check=False).stderr
    cluster.await_whole()

    lose_disk(cluster["meta-4"])
    cluster["meta-4"].start()
    cluster.rfs("node", "add", "meta-4")
    assert metaservers(cluster)["meta-4"]["primaries"] > 0


def test_a_server_that_stays_away_is_replaced_and_takes_its_share_back(make_cluster):
    cluster = make_cluster(meta=4, settings={**QUICK, "replace_after": "1s"})
    mount = cluster.mount()
    plant(mount)
    victim = min(voters(cluster))
    share = metaservers(cluster)[victim]["primaries"]
    cluster[victim].kill()
    wait_until(lambda: metaservers(cluster)[victim]["state"] == "out")
    wait_until(lambda: cluster.status()["partitions"]["short"] == 0)
    assert victim not in voters(cluster) and len(voters(cluster)) == 3

    cluster[victim].start()
    await_settled(cluster)
    assert metaservers(cluster)[victim]["primaries"] == share
    check(cluster.mount())


def test_every_server_in_turn_loses_its_disk_under_load(make_cluster):
    cluster = make_cluster(settings=QUICK)
    mount = cluster.mount()
    plant(mount)
    old_ids = {server["id"] for server in metaservers(cluster).values()}
    with Load(cluster, mount):
        for daemon in cluster.metaservers:
            lose_disk(daemon)
            cluster.up()
    assert not old_ids & {server["id"] for server in metaservers(cluster).values()}
    assert len(voters(cluster)) == 3
    check(cluster.mount())
    cluster.fsck()


def test_a_server_restored_from_an_old_copy_is_refused(make_cluster):
    cluster = make_cluster(settings=QUICK)
    mount, daemon, backup = cluster.mount(), cluster["meta-1"], cluster.root / "backup"
    daemon.stop()
    shutil.copytree(daemon.data, backup)
    cluster.up()
    plant(mount)
    lose_disk(daemon)
    backup.rename(daemon.data)
    daemon.start()
    wait_until(lambda: "old copy" in cluster.rfs("status", check=False).stdout)
    check(cluster.mount())


def test_a_server_keeps_its_id_and_copies_at_a_new_address(make_cluster):
    cluster = make_cluster(settings=QUICK)
    mount = cluster.mount()
    plant(mount)
    before = metaservers(cluster)["meta-2"]
    cluster["meta-2"].stop()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    conf = cluster.conf.read_text()
    cluster.conf.write_text(conf.replace(f"address = {before['address']}", f"address = {address}"))
    cluster["meta-2"].start()
    await_settled(cluster)

    after = metaservers(cluster)["meta-2"]
    assert (after["id"], after["address"]) == (before["id"], address)
    assert after["primaries"] == before["primaries"]
    plant(mount, "more")
    check(mount)


def test_voters_and_witnesses_are_changed(make_cluster):
    cluster = make_cluster(meta=4, settings=QUICK)
    (spare,) = set(metaservers(cluster)) - voters(cluster)
    cluster.rfs("node", "vote", spare, "yes")
    assert spare in voters(cluster) and len(voters(cluster)) == 3
    cluster.rfs("node", "vote", spare, "auto")

    cluster.up("--witness", 1)
    assert len(voters(cluster)) == 5 and metaservers(cluster)["witness-1"]["copies"] == 0
    cluster.rfs("node", "vote", "meta-1", "no")
    assert "meta-1" not in voters(cluster) and "witness-1" in voters(cluster)
    cluster.rfs("node", "remove", "witness-1")
    assert voters(cluster) == {"meta-2", "meta-3", "meta-4"}


def test_without_a_majority_calls_wait_and_status_says_what_is_missing(make_cluster):
    cluster = make_cluster(settings=QUICK)
    mount = cluster.mount()
    cluster["meta-1"].kill()
    cluster["meta-2"].kill()
    done = cluster.rfs("status", check=False)
    assert done.returncode == 1 and "no majority: 1 of 3 voters" in done.stdout
    assert "meta-1" in done.stdout.split("Missing:")[1]

    def interrupted_mkdir():
        signal.alarm(2)
        (mount / "interrupted").mkdir()

    with pytest.raises(AssertionError, match=f"died with status {signal.SIGALRM:#x}"):
        Child(interrupted_mkdir).result()
    waiting = Child((mount / "patient").mkdir)
    cluster["meta-2"].start()
    waiting.result()
    assert (mount / "patient").is_dir()


def test_a_cluster_is_rebuilt_from_one_survivor(make_cluster):
    cluster = make_cluster(settings=QUICK)
    mount = cluster.mount()
    plant(mount)
    (mount / "large").write_bytes(large := os.urandom(1 << 20))
    cluster.kill_all()
    shutil.rmtree(cluster["meta-1"].data)
    shutil.rmtree(cluster["meta-2"].data)
    for daemon in cluster.daemons:
        daemon.start()
    wait_until(lambda: "no majority" in cluster.rfs("status", check=False).stdout)

    done = cluster.rfs("rebuild", check=False)
    assert done.returncode == 1 and "WARNING" in done.stdout and "--yes" in done.stderr
    assert "no majority" in cluster.rfs("status", check=False).stdout
    cluster.rfs("rebuild", "--yes")
    cluster.await_whole()

    assert len(voters(cluster)) == 3
    plant(mount, "after")
    check(cluster.mount())
    assert (cluster.mounts[1] / "large").read_bytes() == large
    cluster.fsck()


def test_a_chunkserver_is_drained_and_removed(make_cluster):
    cluster = make_cluster(chunk=4, settings=QUICK)
    mount = cluster.mount()
    contents = [os.urandom(100_000) for _ in range(20)]
    for i, content in enumerate(contents):
        (mount / str(i)).write_bytes(content)
    assert "safe to switch off" in cluster.rfs("node", "drain", "chunk-1").stdout
    cluster["chunk-1"].kill()
    cluster.rfs("node", "remove", "chunk-1")
    cluster.await_whole()

    cluster["chunk-2"].kill()
    cluster["chunk-3"].kill()
    reader = cluster.mount()
    assert [(reader / str(i)).read_bytes() for i in range(20)] == contents
