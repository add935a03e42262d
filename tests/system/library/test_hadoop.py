"""The Hadoop adapter, on real mounts."""

import collections
import contextlib
import os
import random
import re
import shutil

import pytest

from support import hadoop
from support.hadoop import Hadoop, on_rfs
from support.harness import MIB, wait_until


@pytest.fixture(scope="module")
def jar():
    hadoop.maven()


@pytest.fixture(autouse=True)
def short_lived_jvms(monkeypatch, request):
    if not request.node.get_closest_marker("long"):
        monkeypatch.setenv("JDK_JAVA_OPTIONS", hadoop.SHORT_LIVED)


def run_suites(cluster, *options):
    output = hadoop.maven(
        f"-Drfs.test.mount={cluster.mount().path}",
        f"-Drfs.test.other.mount={cluster.mount().path}",
        *options,
    )
    ran, skipped = re.findall(r"Tests run: (\d+), .* Skipped: (\d+)$", output, re.MULTILINE)[-1]
    cluster.fsck()
    return int(ran), int(skipped)


@pytest.mark.time_limit(900)
def test_the_contract_and_file_context_suites_pass(cluster):
    ran, skipped = run_suites(cluster)
    assert ran > 200
    assert skipped == 0


@pytest.mark.long
def test_they_pass_on_hadoop_3_4(cluster):
    ran, skipped = run_suites(cluster, "-Dhadoop.version=3.4.1")
    assert ran > 200
    assert skipped == 0


@pytest.mark.time_limit(600)
def test_what_a_user_may_not_do_is_denied_as_in_hdfs(jar, cluster, tmp_path):
    mount = cluster.mount()
    (mount / "mixed").mkdir()
    for number in range(20):
        (mount / f"mixed/{number}").touch()
    modes = {"theirs": 0o755, "secret": 0o700, "sticky": 0o1777, "mixed/theirs": 0o755}
    for name, mode in modes.items():
        (mount / name).mkdir()
        (mount / name).chmod(mode)
        (mount / name / "file").write_text("text")
        for path in (mount / name, mount / name / "file"):
            os.chown(path, 2001, 2001)
    (mount / "sticky/mine").write_text("mine")
    without_powers = ("setpriv", "--bounding-set=-all", "--inh-caps=-all")
    tools = Hadoop(tmp_path / "hadoop", on_rfs(mount))
    tools.run("rfs.hadoop.Unprivileged", wrapper=without_powers)
    assert sorted(os.listdir(mount)) == ["mine", "mixed", "secret", "sticky", "theirs"]
    assert len(os.listdir(mount / "mixed")) == 21


@pytest.mark.time_limit(600)
def test_rm_takes_from_a_tree_to_the_trash_but_spares_snapshots(jar, cluster, tmp_path):
    mount = cluster.mount()
    tree = mount / "projects/apollo"
    (tree / "old").mkdir(parents=True)
    (tree / "old/file").write_text("old")
    (tree / "kept").write_text("kept")
    cluster.rfs("tree", "create", tree)
    cluster.rfs("snapshot", "create", tree, "monday")
    tools = Hadoop(tmp_path / "hadoop", on_rfs(mount) | {"fs.trash.interval": 60})

    tools.run("fs", "-rm", "-r", "/projects/apollo/old")
    assert (mount / "user/root/.Trash/Current/projects/apollo/old/file").read_text() == "old"
    with pytest.raises(AssertionError, match="apollo has snapshots"):
        tools.run("fs", "-rm", "-r", "-skipTrash", "/projects", "/projects/apollo")
    assert os.listdir(tree) == ["kept"]


def write_words(folder):
    """Returns the counts."""
    generator = random.Random(1)
    counts = collections.Counter()
    folder.mkdir()
    for number in range(3):
        words = [f"w{generator.randrange(500)}" for _ in range(20000)]
        counts.update(words)
        (folder / f"part {number}").write_text(" ".join(words).replace("w1 ", "w1\n"))
    return counts


def read_counts(folder):
    assert sorted(entry.name for entry in folder.iterdir()) == ["_SUCCESS", "part-r-00000"]
    lines = (folder / "part-r-00000").read_text().splitlines()
    return {word: int(count) for word, count in map(str.split, lines)}


@pytest.mark.time_limit(600)
def test_words_copied_in_with_distcp_are_counted_right(jar, cluster, tmp_path):
    mount = cluster.mount()
    expected = write_words(tmp_path / "words")
    tools = Hadoop(tmp_path / "hadoop", on_rfs(mount))
    tools.run("distcp", (tmp_path / "words").as_uri(), "/in")
    tools.run("wordcount", "/in", "/out")
    assert read_counts(mount / "out") == expected
    assert "/out/part-r-00000" in tools.run("fs", "-ls", "/out")


@pytest.mark.time_limit(600)
def test_distcp_between_trees_skips_just_the_equal_files(jar, cluster, tmp_path):
    mount = cluster.mount()
    write_words(mount / "from")
    shutil.copytree(mount / "from", mount / "to", copy_function=shutil.copy)
    with open(mount / "to/part 1", "r+b") as file:
        file.write(b"!")
    os.utime(mount / "to/part 2", (0, 0))
    before = {file.name: file.stat().st_ino for file in (mount / "to").iterdir()}

    tools = Hadoop(tmp_path / "hadoop", on_rfs(mount))
    tools.run("distcp", "-update", "/from", "/to")
    kept = [name for name, ino in before.items() if (mount / "to" / name).stat().st_ino == ino]
    assert sorted(kept) == ["part 0", "part 2"]
    assert (mount / "to/part 1").read_bytes() == (mount / "from/part 1").read_bytes()


@pytest.mark.long
def test_a_job_runs_on_yarn(jar, cluster, tmp_path):
    mount = cluster.mount()
    expected = write_words(mount / "in")
    with hadoop.yarn(tmp_path / "yarn", on_rfs(mount)) as tools:
        tools.run("wordcount", "/in", "/out")
    assert list((tmp_path / "yarn/logs").glob("application_*/container_*"))
    assert read_counts(mount / "out") == expected


@pytest.mark.long
def test_distcp_brings_files_from_hdfs(jar, cluster, tmp_path):
    mount = cluster.mount()
    write_words(tmp_path / "words")
    with hadoop.hdfs(tmp_path / "hdfs") as tools:
        tools.run("fs", "-put", tmp_path / "words", "/words")
        tools.run("distcp", f"-Dfs.rfs.mount={mount.path}", "-pt", "/words", "rfs:///words")
    for file in (tmp_path / "words").iterdir():
        assert (mount / "words" / file.name).read_bytes() == file.read_bytes()


def sorted_so_far(mount):
    with contextlib.suppress(FileNotFoundError):
        parts = (mount / "sorted/_temporary/0/_temporary").glob("*/part-*")
        return sum(part.stat().st_size for part in parts)
    return 0


@pytest.mark.long
@pytest.mark.parametrize("with_kills", [False, True])
def test_terasort_of_a_gigabyte_validates(jar, cluster, tmp_path, with_kills):
    mount = cluster.mount()
    tools = Hadoop(tmp_path / "hadoop", on_rfs(mount) | {"mapreduce.task.io.sort.mb": 200})
    tools.run("teragen", 10_000_000, "/unsorted")
    with tools.start("terasort", "/unsorted", "/sorted") as sort:
        if with_kills:
            wait_until(lambda: sort.poll() is not None or sorted_so_far(mount) >= 200 * MIB, 3000)
            cluster["meta-1"].kill()
            cluster["chunk-2"].kill()
            assert not (mount / "sorted/_SUCCESS").exists(), "the kills came too late"
    assert sort.returncode == 0
    tools.run("teravalidate", "/sorted", "/report")
    assert (mount / "sorted/part-r-00000").stat().st_size == 1_000_000_000
    # TeraGen's rows are always the same, and so is the sum of their CRCs.
    assert (mount / "report/part-r-00000").read_text() == "checksum\t4c49607ac53602\n"
