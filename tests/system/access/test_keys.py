"""Named keys: what a mount sees under one, and what the servers refuse whatever a client sends."""

import contextlib
import errno
import fcntl
import itertools
import json
import os
import shutil
import stat
from errno import EACCES, EPERM, EROFS
from pathlib import Path

import pytest

from support.callers import add_key
from support.calls import acl, error_of
from support.harness import RFS, as_user, run
from support.librfs import Library
from support.wire import METHODS, Peer, Refused

ANN, NOBODY = 2001, 65534
LARGE = os.urandom(100_000)
NOW = {"now": 1}
numbers = itertools.count()


@pytest.fixture
def top(site):
    """A directory of root's, with `in` and `out`, which have a small and a large file each."""
    path = site.mounts[0] / f"top-{next(numbers)}"
    for side in (path / "in", path / "out"):
        (side / "dir").mkdir(parents=True)
        (side / "small").write_text(side.name)
        (side / "large").write_bytes(LARGE)
    return path


def connect(cluster, key, name="meta-1"):
    return Peer(cluster, name, key.read_text())


def client_key(cluster):
    return cluster.folder / "keys" / "client.key"


def ino(path):
    return path.stat().st_ino


def state_of(folder):
    def describe(path):
        found = path.lstat()
        content = path.is_file() and path.read_bytes()
        return *found[:7], found.st_mtime_ns, found.st_ctime_ns, content, os.listxattr(path)

    return {path: describe(path) for path in [folder, *folder.rglob("*")]}


def lock_set(peer, exclusive=False):
    return {"client": peer.client, "life": 1, "ranges": [{"end": 9, "exclusive": exclusive}]}


def reads(peer, side):
    """Gives the errno of each request that reads in that directory."""
    at, large = ino(side), ino(side / "large")
    return {
        "lookup": peer.error_of("lookup", at, directory=at, name="small", with_content=True),
        "list": peer.error_of("list", at, directory=at, with_attrs=True),
        "getattr": peer.error_of("getattr", large, ino=large, with_content=True),
        "getxattrs": peer.error_of("getxattrs", large, ino=large),
        "extents": peer.error_of("extents", large, ino=large, to=len(LARGE)),
        "settle_file": peer.error_of("settle_file", large, ino=large),
        "test_locks": peer.error_of("test_locks", large, ino=large, set=lock_set(peer)),
        "set_locks": peer.error_of("set_locks", large, ino=large, set=lock_set(peer)),
    }


def changes(peer, side):
    """The same for each that changes something there."""
    at, small = ino(side), ino(side / "small")
    run_of_bytes = {"offsets": [0], "sizes": [1], "inline_bytes": "x", "mtime": {}, "ctime": {}}
    move = {"from_directory": at, "from_name": "small", "to_directory": ino(side / "dir")}
    return {
        "create": peer.error_of("create", at, directory=at, name="new", mode=stat.S_IFREG),
        "mkdir": peer.error_of("create", at, directory=at, name="sub", mode=stat.S_IFDIR),
        "fill": peer.error_of("fill", at, directory=at),
        "link": peer.error_of("link", at, directory=at, name="link", ino=small),
        "setattr": peer.error_of("setattr", small, ino=small, set_size=True, size=1),
        "setxattr": peer.error_of("setxattr", small, ino=small, name="user.a", value="b"),
        "commit": peer.error_of("commit", small, ino=small, **run_of_bytes),
        "fallocate": peer.error_of("fallocate", small, ino=small, to=9, grow=True),
        "rename": peer.error_of("rename", at, **move, to_name="moved"),
        "remove": peer.error_of("remove", at, directory=at, name="large"),
    }


def assert_all(results, expected):
    assert results == dict.fromkeys(results, expected)


# ---- The command ----


def test_keys_are_added_listed_and_revoked(site, top):
    inside = f"/{top.name}/in"
    site.rfs("key", "add", "web", "--subtree", inside, "--read-only")
    site.rfs("key", "add", "lab", "--squash-root", "--subtree", top / "in", "-o", site.root / "lab")
    assert site.rfs("key", "add", "plain", "-o", "-").stdout.startswith("rfs-key-1 named ")
    assert stat.S_IMODE((site.folder / "keys" / "web.key").stat().st_mode) == 0o600

    listed = json.loads(site.rfs("key", "list", "--json").stdout)["keys"]
    found = {key["name"]: (key["subtree"], key["read_only"], key["squash_root"]) for key in listed}
    assert found["web"] == (inside, True, False) and found["lab"] == (inside, False, True)
    assert found["plain"] == ("/", False, False)
    assert inside in site.rfs("key", "list").stdout

    for arguments, words in [
        (["add", "web"], "already"),
        (["add", "admin"], "a key's name"),
        (["add", "../up"], "a key's name"),
        (["add", "new", "--subtree", "/missing"], "No such file"),
        (["add", "new", "--subtree", top / "in" / "small"], "Not a directory"),
        (["add", "new", "-o", site.conf], "not replaced"),
        (["revoke", "new"], "no key named new"),
        (["list", "--read-only"], "only `add`"),
        ([], "usage"),
    ]:
        done = site.rfs("key", *arguments, check=False)
        assert done.returncode != 0 and words in done.stderr

    old = (site.folder / "keys" / "web.key").read_text()
    site.rfs("key", "revoke", "web")
    assert "web" not in site.rfs("key", "list").stdout
    site.rfs("key", "add", "web")
    with pytest.raises(Refused, match="revoked"):
        Peer(site, "meta-1", old)


@pytest.mark.parametrize("encryption", [pytest.param("auto", marks=pytest.mark.long), "always"])
def test_revoking_ends_a_mount_and_outlasts_a_restart(make_cluster, encryption):
    cluster = make_cluster(settings={"encryption": encryption})
    doomed, spared = add_key(cluster), add_key(cluster)
    copy = shutil.copy(doomed, cluster.root)
    victim, other = cluster.mount(f"key={doomed}"), cluster.mount(f"key={spared.stem}")
    (victim / "file").write_bytes(LARGE)
    with contextlib.suppress(OSError), open(victim / "file", "r+b", buffering=0) as held:
        assert not cluster.rfs("key", "revoke", doomed.stem).stderr
        error_of(held.write, b"too late")
    assert error_of(os.mkdir, victim / "more") == errno.EKEYREVOKED
    assert (other / "file").read_bytes() == LARGE
    victim.kill()

    cluster.kill_all()
    cluster.up()
    (other / "again").write_bytes(LARGE)
    done = cluster.rfs("mount", victim.path, "-o", f"key={copy}", check=False)
    assert done.returncode != 0 and "revoked" in done.stderr


def test_revoking_closes_open_connections_to_every_daemon(site):
    key = add_key(site)
    with connect(site, key) as meta, connect(site, key, "chunk-1") as chunk:
        assert meta.call("describe_member").self and chunk.call("describe_member").self
        site.rfs("key", "revoke", key.stem)
        for peer in (meta, chunk):
            with pytest.raises(ConnectionError):
                peer.receive()


# ---- One key is not another ----


def test_no_key_passes_for_a_better_one_or_for_another(site):
    named, other = (add_key(site).read_text().split() for _ in range(2))
    client = client_key(site).read_text()
    assert client.split()[2] not in named
    for name in ("meta-1", "chunk-1"):
        for key, role in [
            *((" ".join(named), role) for role in ("client", "admin", "server")),
            *((client, role) for role in ("admin", "server")),
            (" ".join(named[:4] + other[4:]), "named"),
            (" ".join(client.split() + other[4:]), "named"),
        ]:
            with pytest.raises(Refused, match="not this cluster's"):
                Peer(site, name, key, role)


def test_a_client_is_refused_every_method_of_admins_and_servers(site):
    privileged = [name for name, method in METHODS.items() if method.role != "client"]
    for key in (client_key(site), add_key(site)):
        with connect(site, key) as meta, connect(site, key, "chunk-1") as chunk:
            errors = {name: {meta.error_of(name), chunk.error_of(name)} for name in privileged}
        assert all(found <= {EACCES, errno.EOPNOTSUPP} for found in errors.values()), errors
        assert all(EACCES in errors[name] for name in ("change_map", "append", "chunk_delete"))


def test_a_method_with_no_rule_is_refused_to_a_key_with_limits(site):
    for name in ("meta-1", "chunk-1"):
        with connect(site, add_key(site), name) as free:
            assert free.error_of("counters") == 0
        with connect(site, add_key(site, "--read-only"), name) as limited:
            assert limited.error_of("counters") == EACCES


def test_a_key_cannot_speak_for_the_clients_of_another(site):
    with connect(site, add_key(site)) as peer:
        for key in (client_key(site), add_key(site)):
            with connect(site, key) as victim:
                victim.call("heartbeat", client=victim.client, life=1)
                theirs = {"client": victim.client}
                for method in ("heartbeat", "goodbye", "recalled", "withdraw_ticket"):
                    assert peer.error_of(method, **theirs) == EACCES
                for method in ("cancel", "seal", "commit", "set_locks"):
                    assert peer.error_of(method, 1, theirs) == EACCES
                assert not victim.call("heartbeat", client=victim.client, life=1).expired


def test_a_key_file_that_others_can_read_is_refused(site, tmp_path):
    shutil.copy(site.conf, tmp_path)
    keys = Path(shutil.copytree(site.folder / "keys", tmp_path / "keys"))
    named = Path(shutil.copy(add_key(site), tmp_path))
    for key, command in [
        (keys / "admin.key", ["status"]),
        (keys / "client.key", ["mount", keys]),
        (named, ["mount", keys, "-o", f"key={named}"]),
    ]:
        key.chmod(0o604)
        done = run(RFS, *command, "-c", tmp_path / "rfs.conf", check=False)
        assert done.returncode != 0 and f"{key} is open to other users" in done.stderr


# ---- A subtree ----


def test_a_subtree_key_reaches_nothing_outside(site, top):
    key = add_key(site, "--subtree", top / "in")
    before = state_of(top / "out")
    inside, outside = ino(top / "in"), ino(top / "out")
    with connect(site, key) as peer:
        assert_all(reads(peer, top / "out"), EACCES)
        assert_all(changes(peer, top / "out"), EACCES)
        for above in (1, ino(top)):
            assert peer.error_of("list", above, directory=above) == EACCES
        assert peer.error_of("lookup", inside, directory=inside, name="..") != 0
        assert peer.error_of("fetch", path=f"/{top.name}/out/small") == EACCES

        secret = ino(top / "out" / "small")
        assert peer.error_of("link", inside, directory=inside, name="in", ino=secret) == EACCES
        out = {"from_directory": inside, "from_name": "small", "to_directory": outside}
        assert peer.error_of("rename", inside, **out, to_name="small", exchange=True) == EACCES
        waiting = {"set": {**lock_set(peer), "ranges": []}, "ticket": 1, "awaited": {"end": 9}}
        assert peer.error_of("set_locks", secret, ino=secret, **waiting) == EACCES

        assert_all(reads(peer, top / "in"), 0)
        assert_all(changes(peer, top / "in"), 0)
    assert state_of(top / "out") == before


def grant_for(peer, path):
    (grant,) = peer.call("extents", ino(path), ino=ino(path), to=len(LARGE)).slices
    return {"server": grant.servers[0], "slice": grant.id, "token": grant.token}


def test_a_subtree_keys_tokens_open_only_its_own_slices(site, top):
    key = add_key(site, "--subtree", top / "in")
    with connect(site, client_key(site)) as trusted:
        theirs = grant_for(trusted, top / "out" / "large")
    with connect(site, key) as meta, connect(site, key, "chunk-1") as chunk:
        own = grant_for(meta, top / "in" / "large")
        assert LARGE[:100] in chunk.call("chunk_read", **own, size=100).data
        assert chunk.error_of("chunk_read", **{**own, "slice": theirs["slice"]}, size=9) == EACCES
        assert chunk.error_of("chunk_locate", **own) == EACCES

        mine = ino(top / "in" / "small")
        theft = {"offsets": [0], "sizes": [9], "slice": theirs["slice"], "mtime": {}, "ctime": {}}
        assert meta.error_of("commit", mine, ino=mine, **theft) == errno.EIDRM


@pytest.mark.parametrize("limit", ["--subtree", "--squash-root"])
def test_a_token_opens_only_the_parts_that_were_shared(site, top, limit):
    key = add_key(site, limit, *([top / "in"] if limit == "--subtree" else []))
    parts, shared = [(10_001, 20_000), (50_003, 9_000), (59_003, 7)], top / "in" / "shared"
    (top / "out" / "large").chmod(0o600)
    shared.touch()
    for offset, size in parts:
        run(RFS, "yank", top / "out" / "large", offset, size, top / "clip")
        run(RFS, "append", top / "clip", shared)
        (top / "clip").unlink()
    wanted = b"".join(LARGE[offset:][:size] for offset, size in parts)

    with connect(site, key) as meta, connect(site, key, "chunk-1") as chunk:
        for at, (offset, size) in ((0, parts[0]), (20_000, (50_003, 9_007))):
            reply = meta.call("extents", ino(shared), ino=ino(shared), to=1 << 20, **{"from": at})
            (grant,), start = reply.slices, reply.extents[0].slice_offset
            own = {"server": grant.servers[0], "slice": grant.id, "token": grant.token}
            data = chunk.call("chunk_read", **own, offset=start, size=size).data
            assert LARGE[offset:][:16] in data and LARGE[offset + size - 16 :][:16] in data
            assert LARGE[offset - 8 :][:8] not in data and LARGE[offset + size :][:8] not in data
            for method in ("chunk_read", "chunk_sum"):
                assert chunk.error_of(method, **own, offset=start - 1, size=1) == EACCES
                assert chunk.error_of(method, **own, offset=start, size=size + 1) == EACCES

    mount = site.mount(f"key={key}")
    seen = mount / "shared" if limit == "--subtree" else mount / top.name / "in/shared"
    assert seen.read_bytes() == wanted
    assert os.getxattr(seen, "user.rfs.sum") == os.getxattr(shared, "user.rfs.sum")


def test_a_mount_with_a_subtree_key_sees_it_as_the_root(site, top):
    key = add_key(site, "--subtree", top / "in")
    mount = site.mount(f"key={key}")
    assert sorted(os.listdir(mount)) == ["dir", "large", "small"]
    assert (mount / "large").read_bytes() == LARGE and os.statvfs(mount).f_blocks
    (mount / "dir" / "deep").mkdir()
    (mount / "dir" / "deep" / "new").write_bytes(LARGE)
    (mount / "dir" / "deep" / "new").rename(mount / "new")
    os.link(mount / "new", mount / "dir" / "link")
    with open(mount / "new", "r+b") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        os.fsync(file.fileno())
    assert (top / "in" / "dir" / "link").read_bytes() == LARGE
    (top / "in" / "small").unlink()
    assert not (mount / "small").exists()
    assert os.listdir(site.mount(f"key={key}", "subdir=/dir/deep")) == []

    with Library(site.conf, mount.path) as rfs:
        assert rfs.connected == 0 and rfs("fetch", "/large", len(LARGE)) >= 0


def test_librfs_works_with_a_limited_key_as_the_machines_client_key(site, top, tmp_path):
    (top / "in" / "escape").symlink_to(f"/{top.name}/out/small")
    (top / "in" / "private").touch(0o600)
    (tmp_path / "keys").mkdir()
    key = add_key(site, "--subtree", top / "in", "--squash-root")
    shutil.copy(key, tmp_path / "keys" / "client.key")
    with Library(shutil.copy(site.conf, tmp_path)) as rfs:
        assert rfs("fetch", "/../large", len(LARGE)) >= 0
        assert rfs("fetch", "../out/small", 9) == rfs("fetch", "escape", 9) == -errno.ENOENT
        assert rfs("fetch", "private", 9) == rfs("create", "new", 0o666, "") == -EACCES


# ---- Reading only ----


def test_a_read_only_key_changes_nothing(site, top):
    key = add_key(site, "--read-only")
    before, large = state_of(top), ino(top / "in" / "large")
    with connect(site, key) as peer:
        assert_all(reads(peer, top / "in"), 0)
        assert peer.call("fetch", path=f"/{top.name}/in/small").attr.content == b"in"
        assert_all(changes(peer, top / "in"), EROFS)
        assert peer.error_of("allocate", large, count=1) == peer.error_of("seal", large) == EROFS
        assert peer.error_of("set_locks", large, ino=large, set=lock_set(peer, True)) == EROFS
    assert state_of(top) == before

    with connect(site, client_key(site)) as trusted:
        (grant,) = trusted.call("allocate", large, count=1).slices
    write = {"slice": grant.id, "token": grant.token, "chain": grant.servers, "data": b"junk"}
    for holder, expected in ((key, EACCES), (client_key(site), errno.EBADMSG)):
        with connect(site, holder, "chunk-1") as chunk:
            assert chunk.error_of("chunk_write", **write) == expected


def test_a_mount_with_a_read_only_key_is_read_only_whatever_its_files_say(site, top):
    key = add_key(site, "--read-only")
    seen = site.mount(f"key={key}", "rw") / top.name / "in"
    assert (seen / "large").read_bytes() == LARGE
    assert error_of(open, seen / "small", "w") == EROFS

    key.write_text(key.read_text().replace(" ro ", " rw "))
    seen = site.mount(f"key={key}") / top.name / "in"
    assert error_of(os.mkdir, seen / "new") == error_of((seen / "small").write_text, "x") == EROFS
    assert (top / "in" / "small").read_text() == "in"


# ---- Root squashed ----


def test_a_squashed_key_cannot_touch_what_is_roots(site, top):
    side = top / "in"
    before = state_of(side)
    at, small, large = ino(side), ino(side / "small"), ino(side / "large")
    with connect(site, add_key(site, "--squash-root")) as peer:
        assert_all(reads(peer, side), 0)
        assert_all(changes(peer, side), EACCES)
        assert peer.error_of("setattr", small, ino=small, set_mode=True, mode=0o666) == EPERM
        assert peer.error_of("setattr", small, ino=small, set_uid=True, uid=ANN) == EPERM
        assert state_of(side) == before

        for name in ("small", "large"):
            (side / name).chmod(0o640)
        entries = peer.call("list", at, directory=at, with_attrs=True, with_content=True).entries
        entries.append(peer.call("lookup", at, directory=at, name="small", with_content=True).entry)
        attrs = [entry.attr for entry in entries if entry.attr]
        attrs.append(peer.call("getattr", large, ino=large, with_content=True))
        assert len(attrs) >= 4 and not any(attr.content or attr.layout for attr in attrs)
        assert peer.error_of("getattr", small, ino=small, with_content=True) == EACCES
        assert peer.error_of("extents", large, ino=large, to=9) == EACCES
        assert peer.error_of("fetch", path=f"/{top.name}/in/small") == EACCES

        os.setxattr(side / "large", "system.posix_acl_access", acl(6, 0, 0, (ANN, 4), mask=4))
        assert peer.error_of("extents", large, ino=large, to=9) == 0
        side.chmod(0o711)
        assert peer.error_of("list", at, directory=at) == EACCES
        assert not peer.call("lookup", at, directory=at, name="none", listing_below=99).listing


def test_a_squashed_key_makes_nothing_that_confers_root(site, top):
    side = top / "in"
    side.chmod(0o3777)
    (side / "small").chmod(0o4777)
    at, setuid = ino(side), ino(side / "small")
    with connect(site, add_key(site, "--squash-root")) as peer:
        new = peer.call("create", at, directory=at, name="new", mode=stat.S_IFREG | 0o6755)
        mine = new.entries[0].ino
        peer.call("setattr", mine, ino=mine, set_mode=True, mode=0o2755)
        found = (side / "new").stat()
        assert (found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)) == (NOBODY, 0, 0o755)

        write = {"offsets": [0], "sizes": [1], "inline_bytes": "x", "mtime": {}, "ctime": {}}
        over = {"from_directory": at, "from_name": "new", "to_directory": at, "to_name": "large"}
        errors = {
            "chown": peer.error_of("setattr", mine, ino=mine, set_uid=True),
            "at close": peer.error_of("commit", mine, ino=mine, **write, rights={"set_uid": True}),
            "setcap": peer.error_of("setxattr", mine, ino=mine, name="security.capability"),
            "device": peer.error_of("create", at, directory=at, name="b", mode=stat.S_IFBLK),
            "setuid": peer.error_of("commit", setuid, ino=setuid, **write),
            "sticky": peer.error_of("remove", at, directory=at, name="large"),
            "replace": peer.error_of("rename", at, **over),
        }
        assert_all(errors, EPERM)
        peer.call("remove", at, directory=at, name="new")


def test_root_is_nobody_on_a_squashed_mount_and_other_users_are_themselves(site, top):
    (top / "in").chmod(0o1777)
    (top / "in" / "small").chmod(0o600)
    seen = site.mount(f"key={add_key(site, '--squash-root')}") / top.name / "in"
    (seen / "roots").write_bytes(LARGE)
    (seen / "roots").chmod(0o600)
    assert (seen / "roots").read_bytes() == LARGE
    assert (top / "in" / "roots").stat()[4:6] == (NOBODY, NOBODY)

    def furnish():
        (seen / "anns").mkdir()
        (seen / "anns" / "file").write_bytes(LARGE)
        (seen / "anns" / "file").chmod(0o600)
        (seen / "note").write_text("hers")
        return (seen / "anns" / "file").read_bytes()

    assert as_user(ANN, furnish) == LARGE and (top / "in" / "anns").stat().st_uid == ANN
    assert (seen / "note").read_text() == "hers"
    for expected, *call in [
        (EACCES, open, seen / "small"),
        (EACCES, open, seen / "large", "a"),
        (EACCES, open, seen / "anns" / "file"),
        (EACCES, os.truncate, seen / "note", 0),
        (EACCES, os.mkdir, seen / "dir" / "new"),
        (EACCES, os.mkdir, seen / "anns" / "new"),
        (EACCES, os.rename, seen / "roots", seen / "anns" / "new"),
        (EACCES, os.setxattr, seen / "note", "user.a", b""),
        (EPERM, os.unlink, seen / "note"),
        (EPERM, os.rename, seen / "roots", seen / "note"),
        (EPERM, os.chmod, seen / "note", 0o666),
        (EPERM, os.utime, seen / "note", (1, 1)),
        (EPERM, os.chown, seen / "roots", 0, 0),
        (EPERM, os.chown, seen / "roots", -1, ANN),
    ]:
        assert error_of(*call) == expected, call
    (seen / "roots").unlink()
