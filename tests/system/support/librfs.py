"""Calls librfs, through the program that librfs.c makes."""

import hashlib
import os
import subprocess

import pytest

from support.harness import program


class Library:
    """A process that is connected. Calling it gives the result; `more` is the rest of the line."""

    def __init__(self, conf, *settings):
        self.process = subprocess.Popen(
            [program("rfs-test-librfs"), *settings],
            env={**os.environ, "RFS_CONF": str(conf)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        self.connected = self.answer()

    def answer(self):
        line = self.process.stdout.readline()
        assert line, self.process.stderr.read()
        result, _, more = line.partition(" ")
        self.more = more.strip()
        return int(result)

    def send(self, *words):
        print(*words, sep="\t", file=self.process.stdin, flush=True)

    def __call__(self, *words):
        self.send(*words)
        return self.answer()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if failure:
            self.process.kill()
        _, self.log = self.process.communicate(timeout=60)
        assert failure or self.process.returncode == 0, self.log


either_way = pytest.mark.parametrize("rfs", ["key", "mount"], indirect=True)


def md5(data):
    return hashlib.md5(data).hexdigest()
