"""Bytes that files share: through the commands, and through copy_file_range."""

import os
import random

from support.calls import opened
from support.data import await_use, disk_use
from support.harness import KIB, MIB, Child, as_user, run
from support.trees import QUICK_REMOVAL, refusal, rfs

ALICE = 5001


def test_a_yank_past_the_end_says_so(folder):
    (folder / "source").write_bytes(b"12345")
    assert "which has 5 bytes" in refusal("yank", folder / "source", 5, 10, folder / "none")
    assert not (folder / "none").exists()
    assert "after 2 bytes" in rfs("yank", folder / "source", 3, 10, folder / "short").stderr
    assert (folder / "short").read_bytes() == b"45"


def test_each_command_works_at_odd_offsets(folder, other_folder):
    data = os.urandom(3 * MIB + 17)
    (folder / "elsewhere").mkdir()
    source, clip, target = folder / "source", folder / "elsewhere/clip", folder / "target"
    source.write_bytes(data)
    target.write_bytes(b"start")
    rfs("yank", source, 12_345, "1MiB", clip)
    piece = data[12_345:][:MIB]
    source.write_bytes(b"overwritten")
    rfs("paste", clip, target, 3)
    rfs("append", source, clip, target)
    rfs("punch", target, 10, 99_999)
    wanted = bytearray(b"sta" + piece + b"overwritten" + piece)
    wanted[10:100_009] = bytes(99_999)
    rfs("concat", target, source, target, folder / "all")
    rfs("copy", folder / "all", folder / "elsewhere/copy")
    for path in (source, clip, target, folder / "all"):
        path.unlink()
    assert (other_folder / "elsewhere/copy").read_bytes() == wanted + b"overwritten" + wanted


def test_random_ranges_match_a_model(folder, other_folder):
    dice = random.Random(1)
    paths = [folder / f"{n}/file" for n in range(4)]
    models = [bytearray(dice.randbytes(size)) for size in (100, 70_000, 300_000, 1_000_000)]
    for path, model in zip(paths, models, strict=True):
        path.parent.mkdir()
        path.write_bytes(model)
    for _ in range(150):
        a, b = dice.sample(range(4), 2)
        start, size = dice.randrange(len(models[a])), dice.choice([1, 5000, 200_000])
        to = dice.randrange(len(models[b]) + 3000)
        with opened(paths[a]) as source, opened(paths[b]) as target:
            if dice.random() < 0.25:
                part = dice.randbytes(size)
                os.pwrite(target, part, to)
            else:
                part = models[a][start:][: os.copy_file_range(source, target, size, start, to)]
                assert len(part) == min(size, len(models[a]) - start)
        models[b] += bytes(max(0, to - len(models[b])))
        models[b][to : to + len(part)] = part
    for number, model in enumerate(models):
        assert paths[number].read_bytes() == model
        assert (other_folder / f"{number}/file").read_bytes() == model


def test_a_file_of_very_many_pieces_is_shared_whole(folder, other_folder):
    with opened(folder / "comb") as fd:
        for number in range(5000):
            os.pwrite(fd, b"%8d" % number, number * 100)
    (folder / "sub").mkdir()
    for _ in range(2):
        rfs("append", folder / "comb", folder / "sub/twice")
    rfs("paste", folder / "comb", folder / "sub/twice", 0)
    assert (other_folder / "sub/twice").read_bytes() == 2 * (folder / "comb").read_bytes()


def test_appends_from_two_mounts_stay_whole(folder, other_folder):
    def append(top, letter):
        (top / letter).write_bytes(letter.encode() * 5000)
        for _ in range(10):
            rfs("append", top / letter, top / "log")

    for child in [Child(append, folder, "a"), Child(append, other_folder, "b")]:
        child.result()
    log = (folder / "log").read_bytes()
    records = sorted(log[at : at + 5000] for at in range(0, len(log), 5000))
    assert records == [b"a" * 5000] * 10 + [b"b" * 5000] * 10


def test_sharing_gives_no_access_that_a_user_lacks(folder):
    for name, mode in (("secret", 0o600), ("public", 0o644), ("program", 0o4777)):
        (folder / name).write_bytes(os.urandom(100 * KIB))
        (folder / name).chmod(mode)
    assert "denied" in refusal("copy", folder / "secret", folder / "loot", user=ALICE)
    assert "denied" in refusal("paste", folder / "program", folder / "public", 0, user=ALICE)
    assert "denied" in refusal("punch", folder / "public", 0, 1, user=ALICE)
    rfs("copy", folder / "public", folder / "mine", user=ALICE)
    assert as_user(ALICE, (folder / "mine").read_bytes) == (folder / "public").read_bytes()
    rfs("paste", folder / "public", folder / "program", 0, user=ALICE)
    assert (folder / "program").stat().st_mode & 0o7777 == 0o777


def test_mistakes_are_named(folder, other_folder):
    (folder / "file").write_bytes(bytes(100))
    assert "exists" in refusal("copy", folder / "file", folder / "file")
    assert "over itself" in refusal("paste", folder / "file", folder / "file", 50)
    assert "same mount" in refusal("copy", folder / "file", other_folder / "new")
    assert "No such file" in refusal("concat", folder / "file", folder / "absent", folder / "new")
    assert os.listdir(folder) == ["file"]


def test_cp_takes_no_space_and_the_bytes_live_until_their_last_user_is_gone(make_cluster):
    cluster = make_cluster(settings=QUICK_REMOVAL)
    mount, data = cluster.mount(), os.urandom(40 * MIB)
    (mount / "first").write_bytes(data)
    previous = mount / "first"
    for name in ("a", "b", "c"):
        (mount / name).mkdir()
        run("cp", previous, mount / name / "copy")
        previous.unlink()
        previous = mount / name / "copy"
    assert max(map(disk_use, cluster.chunkservers)) < 42 * MIB
    cluster["meta-1"].restart()
    cluster.await_whole()
    cluster.fsck()
    mount.remount()
    assert previous.read_bytes() == data
    previous.unlink()
    await_use(cluster.chunkservers, 0)
    cluster.fsck()
