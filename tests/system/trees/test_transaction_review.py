"""`rfs txn --review`: the list of changes, and the question."""

import os
import pty
import signal
import subprocess
import sys

import pytest

from support.harness import RFS, run, wait_until
from support.trees import picture

PROMPT = b"Commit? [y/n] "


def review(folder, script, answer="y\n", *options):
    """Runs it without a terminal. Gives the status, and the lines with paths from `folder`."""
    command = [RFS, "txn", "--review", *options, "--", "sh", "-ec", script]
    done = run(*command, cwd=folder, input=answer, start_new_session=True, check=False)
    return done.returncode, done.stderr.replace(f"{folder.name}/", "").splitlines()


class Asked:
    """Runs it at a terminal, with `data` on its standard input, up to the question."""

    def __init__(self, folder, script, *options, data=b""):
        self.terminal, far_end = pty.openpty()
        name = os.ttyname(far_end)
        self.process = subprocess.Popen(
            [RFS, "txn", "--review", *options, "--", "sh", "-ec", script],
            cwd=folder,
            stdin=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=lambda: os.open(name, os.O_RDWR),
            pass_fds=[far_end],
        )
        os.close(far_end)
        self.process.stdin.write(data)
        self.process.stdin.close()
        self.shown = self.await_question()

    def await_question(self):
        shown = b""
        while not shown.endswith(PROMPT):
            shown += os.read(self.terminal, 65536)
        return shown.decode()

    def type(self, keys):
        os.write(self.terminal, keys)

    def finish(self, keys=b""):
        self.type(keys)
        status = self.process.wait(60)
        os.close(self.terminal)
        return status


def test_each_kind_of_change_is_listed_and_only_a_yes_commits(folder, other_folder):
    setup = "mkdir -p d/e gone kind; for f in a b c e f g h d/e/in gone/in; do echo 1 >$f; done"
    run("sh", "-ec", setup, cwd=folder)
    script = """
        echo 22 >>a; chmod 600 a; sed -i s/1/2/ b; ln c c2; rm -r gone; mv e f
        mkdir -p new/sub; touch new/sub/file; mv d new/sub/; chown 7:8 new/sub/d/e/in
        touch -d @5 g; setfattr -n user.x -v 1 g; rmdir kind; ln -s a kind
        cat h; mv h h2; mv h2 h; touch passing; rm passing; chmod 711 .
    """
    before, mode = picture(other_folder), folder.stat().st_mode & 0o7777
    for answer in ("n\n", "", "\n", "yes please\n", "y\0\n", "y" * 1000):
        status, lines = review(folder, script, answer)
        assert status == 1
        assert "nothing was changed" in lines[-1]
    assert picture(other_folder) == before

    status, lines = review(folder, script, " Yes")
    assert lines[:-2] == [
        f"changed   (mode {mode:o} -> 711)",
        "changed  a (content, size 2 -> 5, mode 644 -> 600)",
        "replaced b",
        "linked   c2 = c",
        "moved    d/ -> new/sub/d/",
        "moved    e -> f",
        "removed  f",
        "changed  g (times, xattrs)",
        "removed  gone/",
        "removed  gone/in",
        "added    kind",
        "removed  kind/",
        "added    new/",
        "added    new/sub/",
        "changed  new/sub/d/e/in (owner 0 -> 7, group 0 -> 8)",
        "added    new/sub/file",
    ]
    assert lines[-2].endswith(": 4 added, 1 replaced, 4 changed, 2 moved, 1 linked, 4 removed.")
    assert status == 0
    assert (other_folder / "new/sub/d/e/in").stat().st_uid == 7


def test_nothing_is_asked_if_nothing_has_changed_or_the_command_fails(folder):
    assert review(folder, "ls; touch x; rm x", "") == (0, ["There are no changes."])
    assert review(folder, "touch x; exit 3") == (3, [])
    assert os.listdir(folder) == []


def test_no_name_can_forge_a_line(folder):
    names = [b"\x1b[2J", b'"', b"a -> b", b"c\nremoved d", b"\xff\\", "é".encode()]
    make = f"import os\nfor name in {names!r}: os.mknod(name)"
    (folder / "make.py").write_text(make)
    assert review(folder, f"{sys.executable} -I make.py")[1][:-2] == [
        r"added    \x1b[2J",
        r"added    \x22",
        r"added    \xff\x5c",
        r'added    "a -> b"',
        r'added    "c\x0aremoved d"',
        r"added    é",
    ]


def test_thousands_of_changes_are_all_listed(folder):
    status, lines = review(folder, "seq -f 'a-rather-long-name-%04g' 2000 | xargs touch")
    assert lines[:-2] == [f"added    a-rather-long-name-{n:04}" for n in range(1, 2001)]
    assert (status, len(os.listdir(folder))) == (0, 2000)


def test_a_command_that_uses_up_its_input_leaves_the_question_to_the_terminal(folder):
    status, lines = review(folder, "cat >file")
    assert status == 1
    assert "without a terminal" in lines[-1]

    asked = Asked(folder, "cat >file", data=b"data")
    assert f"added    {folder.name}/file" in asked.shown
    for unclear in (b"\n", b"maybe\n"):
        asked.type(unclear)
        asked.await_question()
    assert asked.finish(b"y\n") == 0
    assert (folder / "file").read_text() == "data"


@pytest.mark.parametrize(
    ("keys", "status"), [(b"n\n", 1), (b"\x04", 1), (b"\x03", 128 + signal.SIGINT)]
)
def test_a_no_the_end_and_an_interrupt_commit_nothing(folder, keys, status):
    assert Asked(folder, "touch file", data=b"y\n").finish(keys) == status
    assert os.listdir(folder) == []


def test_a_signal_ends_the_question(folder):
    asked = Asked(folder, "touch file")
    asked.process.terminate()
    assert asked.finish() == 128 + signal.SIGTERM
    assert os.listdir(folder) == []


def test_a_process_that_is_left_behind_adds_nothing_to_the_list(folder, tmp_path):
    os.mkfifo(tmp_path / "go")
    late = f"read go <{tmp_path}/go; touch late || touch {tmp_path}/refused"
    asked = Asked(folder, f"touch listed; ({late}) &")
    (tmp_path / "go").write_text("\n")
    wait_until((tmp_path / "refused").exists)
    assert asked.finish(b"y\n") == 0
    assert os.listdir(folder) == ["listed"]


def test_after_a_conflict_the_new_changes_are_shown(folder, other_folder):
    (folder / "name").write_text("first")
    asked = Asked(folder, 'touch "$(cat name)"', "--retries", "1")
    (other_folder / "name").write_text("second")
    asked.type(b"y\n")
    assert "/second" in asked.await_question()
    assert asked.finish(b"y\n") == 0
    assert sorted(os.listdir(folder)) == ["name", "second"]
