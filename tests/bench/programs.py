"""The rows that fsbench lacks: git, tar, a Python import, and creates through librfs.

Each function measures in a cluster's folder, checks the outcome, and gives {row: (figure, unit)}.
"""

import io
import os
import random
import shutil
import subprocess
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from systems import BUILD

PACKAGE = Path("/usr/lib/python3/dist-packages/sympy")
TIME_LIMIT_S = 300
GIT_ENV = {**os.environ, "GIT_CONFIG_GLOBAL": "/dev/null", "GIT_CONFIG_NOSYSTEM": "1"}


class WrongOutcome(Exception):
    pass


def timed(*command, **options):
    """Gives the milliseconds and the output. Earlier writes are flushed first, as fsbench does."""
    os.sync()
    start = time.monotonic()
    done = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, timeout=TIME_LIMIT_S, **options
    )
    return (time.monotonic() - start) * 1000, done.stdout


def source_tree(files):
    """Gives the same paths and texts each time: 12 files to a directory, of 10 KiB on average."""
    chance = random.Random(1)
    words = ["".join(chance.choices("etaoinshrdlu_", k=chance.randint(2, 9))) for _ in range(3000)]
    lines = [" ".join(chance.choices(words, k=6)).encode() + b";\n" for _ in range(20000)]
    directory = []
    for number in range(files):
        if number % 12 == 0:
            directory = [*directory[: chance.randint(0, 5)], f"d{number}"]
        length = 1 + int(chance.lognormvariate(4.8, 1.2))
        yield "/".join([*directory, f"file{number}.c"]), b"".join(chance.choices(lines, k=length))


def generated_repository(files):
    path = BUILD / "tests" / "bench" / f"repository-{files}.git"
    if not path.exists():
        draft = path.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        stream = [b"commit refs/heads/main\ncommitter Bench <> 1500000000 +0000\ndata 0\n"]
        for name, text in source_tree(files):
            stream.append(b"M 644 inline %s\ndata %d\n%s\n" % (name.encode(), len(text), text))
        timed("git", "init", "-q", "--bare", "-b", "main", draft, env=GIT_ENV)
        importer = ["git", "-C", draft, "fast-import", "--quiet"]
        subprocess.run(importer, input=b"".join(stream), env=GIT_ENV, check=True)
        draft.rename(path)
    return path


def local_repository(source, scratch):
    """Fetches it once, so that no run waits for a network."""
    path = scratch / "repository.git"
    subprocess.run(["git", "clone", "-q", "--bare", source, path], check=True)
    return path


def git(folder, options):
    clone = folder / "m1" / "clone"
    cloning, _ = timed("git", "clone", "-q", "--no-local", options.repository, clone, env=GIT_ENV)
    looking, changes = timed("git", "-C", clone, "status", "--porcelain", env=GIT_ENV)
    if changes:
        raise WrongOutcome(f"the new clone has changes: {changes[:200]}")
    return {"git-clone": (cloning, "ms"), "git-status": (looking, "ms")}


def generated_archive(files):
    path = BUILD / "tests" / "bench" / f"sources-{files}.tar"
    if not path.exists():
        with tarfile.open(path.with_suffix(".draft"), "w") as archive:
            for name, text in source_tree(files):
                entry = tarfile.TarInfo(f"sources/{name}")
                entry.size, entry.mtime = len(text), 1500000000
                archive.addfile(entry, io.BytesIO(text))
        path.with_suffix(".draft").rename(path)
    return path


def bulk_tar(folder, options):
    """RFS unpacks it in a transaction, and a peer in the only way that it has."""
    archive = generated_archive(1000 if options.quick else 10000)
    wrapper = [BUILD / "cli" / "rfs", "txn", "--"] if (folder / "rfs").exists() else []
    took, _ = timed(*wrapper, "tar", "xf", archive, cwd=folder / "m1")
    with tarfile.open(archive) as contents:
        entries = contents.getmembers()
        for entry in entries[::50]:
            if (folder / "m2" / entry.name).read_bytes() != contents.extractfile(entry).read():
                raise WrongOutcome(f"{entry.name} differs on the other mount")
    found = sum(len(names) for _, _, names in os.walk(folder / "m2" / "sources"))
    if found != len(entries):
        raise WrongOutcome(f"the other mount shows {found} of {len(entries)} files")
    return {"bulk-tar": (took, "ms")}


def copy_package(source, target):
    """Keeps the times, on which the compiled files depend. Leaves the package's tests out."""

    def copy(path):
        shutil.copyfile(source / path, target / path)
        times = (source / path).stat()
        os.utime(target / path, ns=(times.st_atime_ns, times.st_mtime_ns))

    files = []
    for directory, below, names in os.walk(source):
        below[:] = [name for name in below if name not in ("tests", "benchmarks")]
        relative = Path(directory).relative_to(source)
        (target / relative).mkdir(parents=True)
        files += [relative / name for name in names]
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(copy, files))


def python_import(folder, options):
    name = options.package.name
    copy_package(options.package, folder / "m1" / "site" / name)
    site = folder / "m2" / "site"
    script = f"import sys; sys.path.insert(0, sys.argv[1]); import {name}; print({name}.__file__)"
    took, origin = timed("/usr/bin/python3", "-IB", "-c", script, site)
    if not origin.startswith(str(site)):
        raise WrongOutcome(f"{name} came from {origin}")
    return {"python-import": (took, "ms")}


def librfs_create(folder, options):
    def load(verb):
        program = ["nsenter", f"--net={folder}/net", BUILD / "tests" / "bench" / "rfs-load"]
        arguments = [verb, "/librfs", "8", "0", "400000", "1" if options.quick else "3"]
        env = {**os.environ, "RFS_CONF": str(folder / "rfs" / "rfs.conf")}
        return map(float, timed(*program, *arguments, env=env)[1].split())

    load("mkdir")
    made, seconds = load("create")
    seen = sum(len(os.listdir(directory)) for directory in (folder / "m2" / "librfs").iterdir())
    if seen != made:
        raise WrongOutcome(f"the mount shows {seen} of {made:.0f} files")
    return {"librfs-create": (made / seconds, "files/s")}


# The word on the command line, its function, and the rows that it gives.
PROGRAMS = {
    "git": (git, ("git-clone", "git-status")),
    "bulk-tar": (bulk_tar, ("bulk-tar",)),
    "python-import": (python_import, ("python-import",)),
    "librfs-create": (librfs_create, ("librfs-create",)),
}
