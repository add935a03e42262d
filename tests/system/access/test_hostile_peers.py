"""Whatever a peer sends, or fails to read, a daemon lives and stays within docs/reference/limits.md."""

import contextlib
import errno
import os
import random
import resource
import socket
from pathlib import Path

import pytest

from support.harness import KIB, MIB, wait_until
from support.wire import LONG, MORE, Connection, Peer, frame, pack, port_of

# The bounds of docs/reference/limits.md.
CONNECTION, REQUEST = 64 * KIB, 32 * KIB
UNREAD, DECODING, UNDER_WAY, UNSENT = 256 * MIB, 96 * MIB, 256 * MIB, 512 * MIB
SLACK = 32 * MIB

DAEMONS = ["meta-1", "chunk-1"]
each_daemon = pytest.mark.parametrize(
    "name", ["meta-1", pytest.param("chunk-1", marks=pytest.mark.long)]
)
# The sanitizer would keep what has been freed, and so hide what the daemon itself keeps.
NO_QUARANTINE = {"ASAN_OPTIONS": os.environ.get("ASAN_OPTIONS", "") + ":quarantine_size_mb=1"}


@pytest.fixture
def small(make_cluster):
    """Two daemons and a mount, which must serve as before when the test is over."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    cluster = make_cluster(meta=1, chunk=1, env=NO_QUARANTINE)
    cluster.key = (cluster.folder / "keys" / "client.key").read_text()
    mount = cluster.mount()
    content = os.urandom(MIB)
    (mount / "kept").write_bytes(content)
    yield cluster
    (mount / "new").write_bytes(content)
    assert (cluster.mount() / "kept").read_bytes() == content


def peak(daemon):
    status = Path(f"/proc/{daemon.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * KIB


@contextlib.contextmanager
def grows_less_than(daemon, bound):
    """The kernel keeps the peak, so no moment is missed. A sanitizer adds up to half."""
    sanitized = "libasan" in Path(f"/proc/{daemon.pid}/maps").read_text()
    Path(f"/proc/{daemon.pid}/clear_refs").write_text("5")
    before = peak(daemon)
    with contextlib.ExitStack() as connections:
        yield connections.enter_context
        growth = peak(daemon) - before
    print(f"{daemon.name} grew by {growth / MIB:.0f} MiB, of {bound / MIB:.0f} allowed")
    assert growth < (bound + SLACK) * (1.5 if sanitized else 1)


def assert_cut_off(connection, piece, times):
    with pytest.raises(ConnectionError):
        for _ in range(times):
            connection.send(piece)
        while True:
            connection.receive()


def test_garbage_from_a_key_holder_earns_errors_and_takes_no_memory(small):
    noise = random.Random(1)
    for name in DAEMONS:
        with grows_less_than(small[name], 0), Peer(small, name, small.key) as peer:
            for _ in range(300):
                junk = noise.randbytes(noise.randrange(2000))
                peer.send(frame(junk) + frame(junk, MORE) + frame(junk))
                for method in ("lookup", "commit", "heartbeat", "chunk_write", "chunk_read"):
                    peer.send(peer.request(method, junk[:40], {}, junk))
                    assert peer.answer().error
            assert_cut_off(peer, noise.randbytes(100_000), 1000)


def test_unknown_fields_are_not_stored_with_a_lock(small):
    """One numbered 0 could not be read again, and large ones would fill the file's lock table."""
    ino = (small.mounts[0] / "kept").stat().st_ino
    with Peer(small, "meta-1", small.key) as peer:
        locks = pack("LockSet", {"client": peer.client, "life": 1, "ranges": [{"end": 1}]})
        body = {"ino": ino, "set": locks + b"\x82\x00\x00"}
        assert peer.error_of("set_locks", ino, **body) == errno.EBADMSG
        padded = locks + (b"\xfa\x01\x7f" + bytes(127)) * 10
        assert peer.error_of("set_locks", ino, ino=ino, set=padded) == errno.EINVAL
        assert peer.call("set_locks", ino, ino=ino, set=locks).granted


def test_an_oversized_frame_ends_its_connection(small):
    for name in DAEMONS:
        with grows_less_than(small[name], 0) as keep:
            for size in (17 * MIB, 1 << 40, (1 << 64) - 1):
                for peer in (keep(Connection(small, name)), keep(Peer(small, name, small.key))):
                    assert_cut_off(peer, bytes([LONG]) + size.to_bytes(8, "big"), 1)


@each_daemon
def test_a_message_of_endless_frames_ends_its_connection(small, name):
    pieces = [frame(b"", MORE) * 500_000, frame(bytes(40), MORE) * 25_000, frame(bytes(MIB), MORE)]
    with grows_less_than(small[name], 0) as keep:
        for piece in pieces:
            assert_cut_off(keep(Connection(small, name)), piece, 100)
    wait_until(lambda: "more than a handshake" in small[name].log)
    for piece in pieces:
        with grows_less_than(small[name], UNREAD) as keep:
            assert_cut_off(keep(Peer(small, name, small.key)), piece, 400)
    wait_until(lambda: "took too much memory" in small[name].log)


def test_many_messages_that_are_never_finished_take_bounded_memory(small):
    almost = frame(bytes(16 * MIB))[:-1]
    with grows_less_than(small["chunk-1"], UNREAD + 16 * MIB) as keep:
        for _ in range(40):
            with contextlib.suppress(ConnectionError):
                keep(Peer(small, "chunk-1", small.key)).send(almost)


def test_a_request_that_decodes_to_far_more_is_refused(small):
    empty_ranges = b"\x32\x00" * 8_000_000
    body = b"\x12\x80\xc8\xd0\x07" + empty_ranges  # a LockSet of 16,000,000 bytes
    with grows_less_than(small["meta-1"], DECODING), Peer(small, "meta-1", small.key) as peer:
        peer.send(peer.request("test_locks", body, {}))
        assert peer.answer().error == errno.E2BIG


@each_daemon
def test_a_thousand_idle_connections_of_each_kind_keep_nobody_out(small, name):
    with grows_less_than(small[name], 3000 * CONNECTION) as keep:
        for _ in range(1000):
            keep(socket.create_connection(("127.0.0.1", port_of(small, name))))
            keep(Connection(small, name))
            peer = keep(Peer(small, name, small.key))
        assert peer.call("describe_member").self.name == name.encode()
        (small.mount() / "meanwhile").write_bytes(bytes(MIB))


@pytest.mark.long
def test_strangers_give_way_to_those_with_a_key(small):
    with grows_less_than(small["meta-1"], 4096 * CONNECTION) as keep:
        early = keep(Peer(small, "meta-1", small.key))
        strangers = [keep(Connection(small, "meta-1")) for _ in range(4200)]
        assert_cut_off(strangers[0], b"", 0)
        for peer in (early, keep(Peer(small, "meta-1", small.key))):
            assert peer.call("get_map").version


def read_request(cluster):
    ino = (cluster.mounts[0] / "kept").stat().st_ino
    with Peer(cluster, "meta-1", cluster.key) as peer:
        (grant,) = peer.call("extents", ino, ino=ino, to=MIB).slices
    return {"server": grant.servers[0], "slice": grant.id, "token": grant.token, "size": MIB}


def served(peer, method):
    counters = peer.call("counters").counters
    return sum(counter.served or 0 for counter in counters if counter.method == method.encode())


@pytest.mark.parametrize(("readers", "bound"), [(1, 128 * MIB), (12, UNSENT)])
def test_clients_that_never_read_take_bounded_memory(small, readers, bound):
    request = read_request(small)
    with grows_less_than(small["chunk-1"], bound + 64 * MIB) as keep:
        watcher = keep(Peer(small, "chunk-1", small.key))
        for _ in range(readers):
            peer = keep(Peer(small, "chunk-1", small.key))
            for _ in range(10 if readers == 1 else 2):
                before = served(watcher, "chunk_read")
                peer.send(b"".join(peer.request("chunk_read", request) for _ in range(50)))
                wait_until(lambda n=before: served(watcher, "chunk_read") >= n + 50)
    assert ("does not read its replies" in small["chunk-1"].log) == (readers > 1)


def test_a_flood_of_reads_takes_its_turns(small):
    request = read_request(small)
    with grows_less_than(small["chunk-1"], UNDER_WAY + 128 * MIB) as keep:
        peer, watcher = (keep(Peer(small, "chunk-1", small.key)) for _ in range(2))
        before = served(watcher, "chunk_read")
        peer.send(b"".join(peer.request("chunk_read", request) for _ in range(2000)))
        wait_until(lambda: served(watcher, "chunk_read") >= before + 2000)


@pytest.mark.parametrize(("count", "size"), [(20_000, 0), (800, MIB)])
def test_a_flood_of_requests_that_wait_takes_bounded_memory(small, count, size):
    """Each waits for a map that will never be."""
    route, data = {"map_version": 1 << 60}, bytes(size)
    bound = UNDER_WAY + 64 * MIB if size else 8192 * REQUEST
    with grows_less_than(small["meta-1"], bound), Peer(small, "meta-1", small.key) as peer:
        requests = (peer.request("getattr", {"ino": 1}, route, data) for _ in range(count))
        for piece in requests if size else [b"".join(requests)]:
            peer.send(piece)
        errors = {peer.answer().error for _ in range(count)}
    assert errno.EREMCHG in errors and errors <= {errno.EREMCHG, errno.EUSERS}
