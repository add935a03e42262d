"""`rfs node` on whole hosts."""

import os
import re
import shutil

from support.trees import furnish, picture

HOSTS = {f"{kind}-{n}.host": f"node{n}" for kind in ("meta", "chunk") for n in range(1, 5)}


def modes(cluster):
    return {server["name"]: server["mode"] for server in cluster.status()["chunkservers"]}


def test_one_command_retires_a_host_and_no_restore_waits_for_it(make_cluster):
    cluster = make_cluster(meta=4, chunk=4, settings={"partitions": 16, **HOSTS})
    mount, saved = cluster.mount(), cluster.root / "backup"
    furnish(mount.path)
    wanted = picture(mount)
    text = cluster.conf.read_text().replace(
        "[metaserver meta-1]", '# kept\n\n[MetaServer "meta-1"]'
    )
    text = re.sub(r"(?m)^metaservers.*", r"\g<0> # founders", text)
    cluster.conf.write_text(text, encoding="utf-16", newline="\r\n")
    os.chown(cluster.conf, 77, 78)
    cluster.conf.chmod(0o660)
    assert "node1 is retired" in cluster.rfs("node", "retire", "node1").stdout
    for name in ("meta-1", "chunk-1"):
        cluster[name].kill()
        shutil.rmtree(cluster.folder / name)
    cluster.await_whole()
    text, file = cluster.conf.read_text(), cluster.conf.stat()
    assert "node1" not in text and "# kept\n" in text and " # founders\n" in text
    assert (file.st_uid, file.st_gid, file.st_mode & 0o777) == (77, 78, 0o660)

    before = cluster.conf.read_text()
    done = cluster.rfs("node", "retire", "node2", check=False)
    assert "2 chunkservers would be left" in done.stderr and cluster.conf.read_text() == before
    assert set(modes(cluster).values()) == {"read-write"}

    cluster.rfs("backup", saved)
    mount.unmount()
    cluster.kill_all()
    for server in cluster.metaservers:
        shutil.rmtree(server.data)
    cluster.up(check=False)
    assert cluster.rfs("restore", saved).stdout.startswith("Restored.")
    cluster.up()
    mount.mount()
    assert picture(mount) == wanted


def test_a_host_stands_for_its_servers_and_a_typo_for_none(make_cluster):
    hosts = {"meta-1.host": "node1", "chunk-1.host": "node2", "chunk-2.host": "node2"}
    cluster = make_cluster(meta=1, chunk=3, settings={"partitions": 16, **hosts})
    cluster.rfs("node", "mode", "node2", "read-only")
    assert modes(cluster) == {
        "chunk-1": "read-only",
        "chunk-2": "read-only",
        "chunk-3": "read-write",
    }
    assert (
        "only a metaserver" in cluster.rfs("node", "mode", "node1", "draining", check=False).stderr
    )
    assert "spelling" in cluster.rfs("node", "add", "chunk3", check=False, timeout=20).stderr
