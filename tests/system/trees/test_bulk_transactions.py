"""Transactions that make many files, with the programs that do."""

import json
import os
import sys

import pytest

from support.callers import add_key
from support.data import await_use, orphans
from support.harness import SOURCE, run, wait_until
from support.trees import QUICK_REMOVAL, furnish, picture, rfs

DIRECTORIES, FILES = 10, 60
EACH_FILE = ("create", "commit", "setattr", "setxattr", "rename", "lookup", "getattr", "fill")


def txn(folder, script, **options):
    return rfs("txn", "--", "sh", "-ec", script, cwd=folder, **options)


def sent(path, methods):
    lines = dict(line.split() for line in os.getxattr(path, "rfs.counters").decode().splitlines())
    return sum(int(lines.get(f"sent.{method}", 0)) for method in methods)


@pytest.fixture
def source(tmp_path):
    top = tmp_path / "source"
    for directory in (top / f"{d % 3}/dir-{d}" for d in range(DIRECTORIES)):
        directory.mkdir(parents=True)
        for number in range(FILES):
            (directory / f"file-{number}").write_bytes(os.urandom(number * number * 7))
            os.chown(directory / f"file-{number}", number % 3, 77)
    (top / "odds").mkdir()
    furnish(top / "odds")
    run("find", top, "-exec", "touch", "-h", "-d", "@1000.5", "{}", "+")
    run("tar", "--xattrs", "--format=posix", "-cf", tmp_path / "source.tar", "source", cwd=tmp_path)
    return top


@pytest.mark.parametrize(
    "script",
    ["tar --xattrs -xf {}.tar", "cp -a {} .", "rsync -aHX {} ."],
    ids=["tar", "cp", "rsync"],
)
def test_a_tree_is_copied_without_a_request_for_each_file(folder, other_folder, source, script):
    before = sent(folder, EACH_FILE)
    txn(folder, script.format(source))
    assert sent(folder, EACH_FILE) - before < DIRECTORIES * FILES / 2
    assert picture(other_folder / "source") == picture(source)
    assert picture(folder / "source") == picture(source)


def test_git_clones_in_one(folder, other_folder, source):
    git = "git -c user.name=n -c user.email=n@example.com -c safe.directory='*'"
    (source / "odds/pipe").unlink()
    run("sh", "-ec", f"git init -q; git add .; {git} commit -qm first", cwd=source)
    txn(folder, f"{git} clone -q file://{source} clone")
    run("git", "fsck", "--full", cwd=other_folder / "clone")
    assert run("git", "status", "--porcelain", cwd=other_folder / "clone").stdout == ""


GOING_BACK = f"""
mkdir top; cd top; chgrp 79 .; chmod g+s .; setfacl -d -m u:80:rw,o::- .
cp -r {SOURCE}/docs .; mkdir -p a/b; mv ../outside a/; ln ../linked a/b/linked
cp -r {SOURCE}/client a/b; cp -r {SOURCE}/metaserver {SOURCE}/libring .
mv docs/guide ../guide; ln docs/glossary.md ../glossary
for f in docs/reference/*; do echo more >>$f; chmod 640 $f; mv $f a/b/client/view; done
rm -r docs/internals a/b/client/file; mv a/b/client/client.c a/b/client/client.h
mv a/b/client/live ../guide; setfattr -n user.a -v b a/b/client/table.h a/b
cd ..; find . -type f | sort | xargs cat | cksum >../sum; mv ../sum .
find . -exec touch -h -d @1000 {{}} +
"""


def test_it_can_go_back_to_what_it_has_forgotten(make_cluster):
    cluster = make_cluster(settings={"client_cache": "4MiB"})
    mount, other = cluster.mount(), cluster.mount()
    for name in ("plain", "within"):
        (mount / name / "outside").mkdir(parents=True)
        (mount / name / "linked").write_text("linked")
    run("sh", "-ec", GOING_BACK, cwd=mount / "plain")
    txn(mount / "within", GOING_BACK)
    assert picture(other / "within") == picture(other / "plain")
    cluster.fsck()


def test_a_review_says_what_it_leaves_out(make_cluster):
    mount = make_cluster(settings={"client_cache": "4MiB"}).mount()
    (mount / "old").touch()
    script = "mkdir -p top/a/b; mv old top/a/b; cd top; touch $(seq 600)"
    options = {"cwd": mount.path, "input": "y\n", "start_new_session": True}
    shown = rfs("txn", "--review", "--", "sh", "-ec", script, **options).stderr
    assert "moved    old -> top/a/b/old\n" in shown
    assert "added    top/ (not all that is in it is listed)\n" in shown
    assert "1 moved, and more in its new directories." in shown
    assert len(os.listdir(mount / "top")) == 601


@pytest.mark.long
def test_a_new_tree_has_no_limit_on_its_names(folder, other_folder):
    make = "import os\nos.mkdir('top')\nfor f in range(120_000): os.mknod(f'top/{f}')"
    rfs("txn", "--", sys.executable, "-c", make, cwd=folder, timeout=900)
    assert len(os.listdir(other_folder / "top")) == 120_000


def test_what_a_dead_mount_has_sent_is_freed(make_cluster, source):
    cluster = make_cluster(settings=QUICK_REMOVAL)
    mount = cluster.mount()
    script = f"cp -a {source} .; sleep 1; kill -9 {mount.pid}"
    mount.expected_alive = False
    assert txn(mount.path, script, check=False).returncode != 0
    assert orphans(cluster) > 0
    await_use(cluster.chunkservers, 0)
    wait_until(lambda: orphans(cluster) == 0)
    assert json.loads(cluster.rfs("fsck", "--json").stdout)["files"] == 0


def test_a_key_for_a_subtree_works_in_bulk_too(site, source):
    top = site.mounts[0] / "bulk-with-a-key"
    top.mkdir()
    mount = site.mount(f"key={add_key(site, '--subtree', top)}")
    txn(mount.path, f"cp -a {source} .")
    assert sent(mount, ["create"]) < DIRECTORIES * FILES / 2
    assert picture(top / "source") == picture(source)
