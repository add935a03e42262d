"""File data on an encrypted network, with the test as the way to the one chunkserver."""

import contextlib
import os
import socket
import threading

import pytest

from support.harness import KIB, MIB, free_port, wait_until
from support.librfs import Library, md5
from support.wire import COMMAND, MORE, ZMTP_GREETING, Peer, frame

CONTENT = b"".join(b"private line %08d\n" % number for number in range(200_000))


def is_express(stream):
    """ZeroMQ begins with the length of the caller's route, plus one."""
    return stream[8:9] == b"\x12"


class Relay:
    """Keeps what passes: `connections` has a stream to the server and one back for each."""

    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port, self.server_port = self.listener.getsockname()[1], free_port()
        self.connections = []
        self.express_sinks = []  # for each such connection, the sockets to the server and back
        self.bars_express = False
        self.flips = set()  # the directions, 0 or 1, in which one bit of express data is to flip
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                caller = self.listener.accept()[0]
                threading.Thread(target=self._serve, args=[caller], daemon=True).start()

    def _serve(self, caller):
        with caller, contextlib.suppress(OSError):
            first = caller.recv(10, socket.MSG_PEEK)
            if self.bars_express and is_express(first):
                return
            with socket.create_connection(("127.0.0.1", self.server_port)) as server:
                streams = (bytearray(), bytearray())
                self.connections.append(streams)
                if is_express(first):
                    self.express_sinks.append((server, caller))
                back = threading.Thread(target=self._pump, args=[server, caller, streams, 1])
                back.daemon = True
                back.start()
                self._pump(caller, server, streams, 0)
                back.join()

    def _pump(self, source, sink, streams, direction):
        stream = streams[direction]
        with contextlib.suppress(OSError):
            while part := source.recv(64 * KIB):
                start = len(stream)
                stream += part
                if direction in self.flips and is_express(streams[0]) and len(stream) > 200 * KIB:
                    self.flips.discard(direction)
                    stream[-1] ^= 1
                sink.sendall(stream[start:])
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def bytes_by_express(self, direction):
        return sum(len(each[direction]) for each in self.connections if is_express(each[0]))


@pytest.fixture
def relay():
    made = Relay()
    yield made
    made.listener.shutdown(socket.SHUT_RDWR)
    made.listener.close()


@pytest.fixture
def site(relay, make_cluster):
    settings = {
        "encryption": "always",
        "local_reads": "no",
        "chunk-1.address": f"127.0.0.1:{relay.port}",
        "chunk-1.listen": f"127.0.0.1:{relay.server_port}",
    }
    return make_cluster(meta=1, chunk=1, settings=settings)


def write_and_read_elsewhere(site, relay):
    writer, reader = site.mount(), site.mount()
    (writer / "file").write_bytes(CONTENT)
    assert (reader / "file").read_bytes() == CONTENT
    assert not any(b"private line" in stream for each in relay.connections for stream in each)
    return reader


def test_data_takes_express_connections_and_cannot_be_read_there(site, relay):
    write_and_read_elsewhere(site, relay)
    assert relay.bytes_by_express(0) > len(CONTENT)
    assert relay.bytes_by_express(1) > len(CONTENT)


def test_data_stays_with_curve_if_the_second_connection_fails(site, relay):
    relay.bars_express = True
    assert "stays with CURVE" in write_and_read_elsewhere(site, relay).log


def test_a_flipped_bit_ends_the_connection_and_harms_no_file(site, relay):
    relay.flips = {0, 1}
    reader = write_and_read_elsewhere(site, relay)
    assert not relay.flips
    assert "altered or replayed" in site["chunk-1"].log
    assert "altered or replayed" in reader.log


def open_express(relay, opening):
    """Gives a socket that has got through ZeroMQ's handshake."""
    connection = socket.create_connection(("127.0.0.1", relay.server_port), timeout=30)
    connection.sendall(opening)
    heard = b""
    while b"READY" not in heard:
        heard += (part := connection.recv(4096))
        assert part, heard
    return connection


def test_a_recorded_express_connection_is_of_no_use(site, relay):
    mount = site.mount()
    (mount / "file").write_bytes(CONTENT)
    recording = max((each[0] for each in relay.connections), key=len)
    assert is_express(recording)
    mount.unmount()

    opened = len(ZMTP_GREETING) + 2 + recording[len(ZMTP_GREETING) + 1]
    with open_express(relay, recording[:opened]) as again:
        again.sendall(recording[opened:200])
        wait_until(lambda: "it has proved no key" in site["chunk-1"].log)
        with pytest.raises(ConnectionError):
            again.sendall(recording[200:] * 20)


def test_an_express_connection_without_a_key_may_send_no_more_than_a_handshake(site, relay):
    greeting = b"\xff" + bytes(7) + b"\x12" + ZMTP_GREETING[9:]
    ready = b"\x05READY\x0bSocket-Type\0\0\0\x06DEALER\x08Identity\0\0\0\x11\x01" + os.urandom(16)
    stranger = open_express(relay, greeting + frame(ready, COMMAND))
    with stranger, pytest.raises(ConnectionError):
        stranger.sendall(frame(bytes(15 * MIB)) * 4)
    wait_until(lambda: "without proving a key" in site["chunk-1"].log)


def test_frames_that_are_added_on_the_way_cannot_fill_a_mount(site, relay):
    mount = site.mount()
    with open(mount / "file", "wb") as file:
        file.write(CONTENT)
        os.fsync(file.fileno())
    [(_, to_mount)] = relay.express_sinks
    with pytest.raises(OSError):
        for _ in range(256):
            to_mount.sendall(frame(bytes(MIB), MORE))
    assert (mount / "file").write_bytes(CONTENT) == len(CONTENT)


def test_nor_can_they_fill_a_server_that_another_has_called(make_cluster):
    cluster = make_cluster(meta=1, chunk=1)
    key = (cluster.folder / "keys/server.key").read_text()
    with Peer(cluster, "meta-1", key) as peer, pytest.raises(ConnectionError):
        for _ in range(256):
            peer.send(frame(bytes(MIB), MORE))


def test_librfs_cannot_count_frames_and_so_stays_with_curve(site, relay):
    (site.mount() / "file").write_bytes(CONTENT)
    with Library(site.conf) as rfs:
        assert (rfs("fetch", "file", len(CONTENT)), rfs.more) == (0, md5(CONTENT))
    assert relay.bytes_by_express(1) < len(CONTENT) // 10
    assert max(len(back) for _, back in relay.connections) > len(CONTENT) // 10
    assert "second connection" not in rfs.log


def test_a_revoked_key_loses_its_express_connection(site, relay):
    site.rfs("key", "add", "laptop")
    (site.mount("key=laptop") / "file").write_bytes(CONTENT)
    assert relay.bytes_by_express(0) > len(CONTENT)
    site.rfs("key", "revoke", "laptop")
    wait_until(lambda: "cut off a connection: its key has been revoked" in site["chunk-1"].log)
