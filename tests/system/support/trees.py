"""What the tests of trees, slices, snapshots and transactions share."""

import hashlib
import json
import os
import stat

from support.harness import RFS, as_user, run

# A server that has just started frees nothing until every client could have spoken.
QUICK_REMOVAL = {"client_timeout": "5s"}


def rfs(*arguments, user=None, groups=(), **options):
    """Runs `rfs` with no configuration and no key, as root or as that user."""
    if user is None:
        return run(RFS, *arguments, **options)
    with open(RFS, "rb") as program:  # the user may have no way to the build folder
        fd = program.fileno()
        return as_user(
            user,
            lambda: run(f"/proc/self/fd/{fd}", *arguments, pass_fds=[fd], **options),
            groups=groups,
        )


def refusal(*arguments, **options):
    """Gives what a command says that must fail."""
    done = rfs(*arguments, check=False, **options)
    assert done.returncode != 0, f"{arguments} should have failed"
    return done.stderr


def report(*arguments, **options):
    return json.loads(rfs(*arguments, "--json", **options).stdout)


def picture(top):
    """Gives all that a user can tell of a directory, by path, but for inode numbers and ctimes."""
    found, first_names = {}, {}
    for folder, directories, files in os.walk(top):
        directories.sort()
        for path in [folder, *(os.path.join(folder, name) for name in sorted(directories + files))]:
            name, inode = os.path.relpath(path, top), os.lstat(path)
            facts = [inode.st_mode, inode.st_uid, inode.st_gid, inode.st_mtime_ns]
            if stat.S_ISLNK(inode.st_mode):
                facts.append(os.readlink(path))
            else:
                facts.append({key: os.getxattr(path, key) for key in os.listxattr(path)})
            if stat.S_ISREG(inode.st_mode):
                with open(path, "rb") as file:
                    facts.append(hashlib.file_digest(file, "sha1").hexdigest())
                facts += [inode.st_size, first_names.setdefault(inode.st_ino, name)]
            found[name] = facts
    return found


def furnish(top):
    """Fills a directory with one of everything."""
    (top / "sub/deep").mkdir(parents=True)
    (top / "empty").mkdir()
    (top / "inline").write_bytes(b"a few bytes")
    (top / "nothing").touch()
    (top / "sub/large").write_bytes(os.urandom(3_000_000))
    (top / "sub/deep/odd \n<name>").write_bytes(os.urandom(70_000))
    with open(top / "sparse", "wb") as file:
        file.write(b"head")
        file.seek(5_000_000)
        file.write(b"tail")
    os.link(top / "sub/large", top / "sub/deep/second-name")
    os.symlink("sub/large", top / "symlink")
    os.mkfifo(top / "pipe")
    os.setxattr(top / "inline", "user.colour", b"blue")
    os.chown(top / "nothing", 1234, 4321)
    os.chmod(top / "sub/deep", 0o750)


def snapshot_names(tree):
    return [snapshot["name"] for snapshot in report("snapshot", "list", tree)["snapshots"]]
