"""A directory that one mount moves is at its new place on all, whatever uses it there."""

import contextlib
import itertools
import os
import random

import pytest

from support.calls import opened
from support.harness import Child, wait_until


def make(top, *paths):
    for path in paths:
        (top / path).mkdir(parents=True)


@pytest.mark.parametrize("in_use", [False, True])
@pytest.mark.parametrize("goal", ["done", "todo"])
def test_mounts_pass_a_directory_on(folder, other_folder, goal, in_use):
    make(folder, "todo/job", "doing", "done")
    (folder / "todo/job/input").touch()
    assert os.listdir(other_folder / "todo/job") == ["input"]
    with opened(other_folder / "todo/job/input") if in_use else contextlib.nullcontext():
        (folder / "todo/job").rename(folder / "doing/job")
        (other_folder / "doing/job").rename(other_folder / goal / "job")
    assert os.listdir(folder / goal / "job") == ["input"]


def keep_renaming(top, number):
    here, there = top / f"left/{number}", top / f"right/{number}"
    here.touch()
    while True:
        here.rename(there)
        here, there = there, here


@pytest.mark.parametrize("renamers", [1, 3])
def test_files_below_a_moved_directory_open_while_others_rename(folder, other_folder, renamers):
    make(folder, "0/job", "1", "2", "left", "right")
    (folder / "0/job/input").touch()
    with opened(other_folder / "0/job/input"):
        children = [Child(keep_renaming, other_folder, number) for number in range(renamers)]
        for here, there in itertools.pairwise("0120120120"):
            (folder / here / "job").rename(folder / there / "job")
            os.close(os.open(other_folder / there / "job/input", os.O_RDONLY))
    for child in children:
        child.kill()


@pytest.mark.long
def test_workers_on_two_mounts_race_to_move_directories(shared_cluster, folder):
    make(folder, "a/0", "a/1", "a/2", "b", "c")
    mount = shared_cluster.mount()

    def work(top, seed):
        draw = random.Random(seed)
        for _ in range(60):
            (here, there), job = draw.sample("abc", 2), draw.choice("012")
            with contextlib.suppress(FileNotFoundError):
                os.listdir(top / here / job)
                (top / here / job).rename(top / there / job)

    tops = [folder, mount / folder.name] * 2
    for child in [Child(work, top, seed) for seed, top in enumerate(tops)]:
        child.result()
    mount.unmount()
    assert sorted(path.name for path in folder.glob("*/*")) == ["0", "1", "2"]


def test_dot_dot_follows_at_once(folder, other_folder):
    make(folder, "0/job/deep", "1", "2")

    def work():
        os.chdir(other_folder / "0/job/deep")
        for here, there in itertools.pairwise("012012"):
            (folder / here / "job").rename(folder / there / "job")
            assert os.stat("../..").st_ino == (folder / there).stat().st_ino

    Child(work).result()


@pytest.mark.parametrize("old_path_is_tried", [False, True])
def test_the_working_directory_follows_without_being_used(folder, other_folder, old_path_is_tried):
    make(folder, "a/job/deep", "b")

    def is_in(path):
        with contextlib.suppress(FileNotFoundError):
            return os.getcwd() == str(other_folder / path / "deep")

    def work():
        os.chdir(other_folder / "a/job/deep")
        for here, there in itertools.pairwise(["a/job", "b/job", "b/new", "a/job", "b/job"]):
            (folder / here).rename(folder / there)
            if old_path_is_tried:
                assert not (other_folder / here).exists()
            wait_until(lambda there=there: is_in(there), 10, f"getcwd to name {there}")

    Child(work).result()
