"""Real programs on a mount."""

import random
import sqlite3
from pathlib import Path

import pytest

from support.harness import Child, run

SMALL_AND_LARGE = [
    "/usr/include/linux/netfilter",
    pytest.param("/usr/include", marks=pytest.mark.long),
]


@pytest.mark.parametrize("source", SMALL_AND_LARGE)
def test_a_clone_is_sound(folder, other_folder, tmp_path, source):
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.org"]
    run(*git, "init", "--bare", tmp_path)
    run(*git, "--git-dir", tmp_path, "--work-tree", source, "add", ".", cwd=source)
    run(*git, "--git-dir", tmp_path, "--work-tree", source, "commit", "-m", "All", cwd=source)

    run(*git, "clone", "--no-local", tmp_path, folder / "clone", timeout=None)
    run(*git, "fsck", "--full", cwd=other_folder / "clone", timeout=None)
    assert run(*git, "status", "--porcelain", cwd=other_folder / "clone", timeout=None).stdout == ""


@pytest.mark.parametrize("source", SMALL_AND_LARGE)
def test_a_second_rsync_finds_nothing_to_do(folder, other_folder, source):
    run("rsync", "-aHAX", f"{source}/", folder, timeout=None)
    assert run("rsync", "-aHAXci", f"{source}/", other_folder, timeout=None).stdout == ""


@pytest.mark.parametrize("source", SMALL_AND_LARGE)
def test_tar_sees_no_change_in_a_tree_just_unpacked(folder, tmp_path, source):
    run("tar", "cf", tmp_path / "first.tar", "-C", Path(source).parent, Path(source).name)
    run("tar", "xf", tmp_path / "first.tar", "-C", folder, timeout=None)
    assert run("tar", "cf", tmp_path / "second.tar", "-C", folder, ".", timeout=None).stderr == ""
    run("tar", "df", tmp_path / "first.tar", "-C", folder, timeout=None)


def query(path, text):
    database = sqlite3.connect(path)
    try:
        return database.execute(text).fetchone()[0]
    finally:
        database.close()


def test_a_vacuumed_database_is_sound(folder, other_folder):
    noise = random.Random(1)
    database = sqlite3.connect(folder / "db")
    with database:
        database.execute("create table t (id integer primary key, body blob)")
        rows = ((number, noise.randbytes(500)) for number in range(20_000))
        database.executemany("insert into t values (?, ?)", rows)
    with database:
        database.execute("delete from t where id % 2")
    database.execute("vacuum")
    database.close()
    assert query(other_folder / "db", "pragma integrity_check") == "ok"
    assert query(other_folder / "db", "select count(*) from t") == 10_000


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_eight_writers_of_one_database_lose_no_row(folder, journal):
    def insert(writer):
        database = sqlite3.connect(folder / "db", timeout=100, isolation_level=None)
        for number in range(15):
            database.execute("insert into t values (?, ?)", (writer, number))
        database.close()

    run("sqlite3", folder / "db", f"pragma journal_mode={journal}; create table t (writer, number)")
    for child in [Child(insert, writer) for writer in range(8)]:
        child.result()
    assert query(folder / "db", "select count(*) from (select distinct * from t)") == 8 * 15
    assert query(folder / "db", "pragma integrity_check") == "ok"
