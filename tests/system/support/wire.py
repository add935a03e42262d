"""A peer that speaks the wire protocol itself, so that none of the client's own checks apply.

It reads the methods and schemas from the sources, and only dials a test cluster's loopback ports.
"""

import ctypes
import functools
import hashlib
import os
import re
import socket
from types import SimpleNamespace

from support.harness import SOURCE

SOURCES = SOURCE / "libring"
ROLES = {"named": 0, "client": 1, "admin": 2, "server": 3}

# ZMTP 3.0 with no encryption, as a DEALER whose routing id of 16 bytes is to follow.
ZMTP_GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
ZMTP_READY = b"\x05READY\x0bSocket-Type\0\0\0\x06DEALER\x08Identity\0\0\0\x10"
MORE, LONG, COMMAND = 1, 2, 4

_xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits
_xxh3.restype = ctypes.c_uint64


def xxh3(content):
    return _xxh3(content, ctypes.c_size_t(len(content))).to_bytes(8, "big")


def port_of(cluster, name):
    return int(re.search(rf"{name}\]\naddress = .*:(\d+)", cluster.conf.read_text())[1])


def _read_schemas():
    schemas = {}
    for path in SOURCES.rglob("*.proto"):
        text = re.sub(r"//.*", "", path.read_text())
        for name, body in re.findall(r"(?ms)^message (\w+) \{(\}|.*?^\})", text):
            fields = re.findall(r"(repeated )?(\w+) (\w+) = (\d+);", body)
            schemas[name] = {field: (int(n), kind, bool(many)) for many, kind, field, n in fields}
    return schemas


def _read_methods():
    pattern = r"RPC_METHOD\((\w+), (\d+), (\w+), (\w+),\s+\.role = ROLE_(\w+)"
    return {
        name: SimpleNamespace(
            number=int(number),
            request=request.title().replace("_", ""),
            reply=reply.title().replace("_", ""),
            role=role.lower(),
        )
        for path in SOURCES.glob("format/*.c")
        for name, number, request, reply, role in re.findall(pattern, path.read_text())
    }


SCHEMAS, METHODS = _read_schemas(), _read_methods()


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def pack(schema, fields):
    packed = b""
    for name, given in fields.items():
        number, kind, many = SCHEMAS[schema][name]
        for value in given if many else [given]:
            if kind.endswith("fixed64"):
                packed += varint(number << 3 | 1) + value.to_bytes(8, "little")
            elif isinstance(value, int):
                packed += varint(number << 3) + varint(value * 2 if kind == "sint64" else value)
            else:
                content = pack(kind, value) if isinstance(value, dict) else os.fsencode(value)
                packed += varint(number << 3 | 2) + varint(len(content)) + content
    return packed


def _take_varint(packed, at):
    number = shift = 0
    while True:
        number |= (packed[at] & 127) << shift
        at, shift = at + 1, shift + 7
        if packed[at - 1] < 128:
            return number, at


def _unpack_run(kind, packed):
    """Gives the numbers of a repeated field."""
    if kind.endswith("fixed64"):
        return [int.from_bytes(packed[at : at + 8], "little") for at in range(0, len(packed), 8)]
    numbers, at = [], 0
    while at < len(packed):
        number, at = _take_varint(packed, at)
        numbers.append(number)
    return numbers


def unpack(schema, packed):
    """A field that was left out is None, or an empty list."""
    by_number = {number: (name, *rest) for name, (number, *rest) in SCHEMAS[schema].items()}
    found = {name: [] if many else None for name, _, many in by_number.values()}
    at = 0
    while at < len(packed):
        tag, at = _take_varint(packed, at)
        name, kind, many = by_number[tag >> 3]
        if tag & 7 == 1:
            values, at = _unpack_run(kind, packed[at : at + 8]), at + 8
        else:
            number, at = _take_varint(packed, at)
            values = [number]
        if tag & 7 == 2:
            content, at = packed[at : at + number], at + number
            if kind in SCHEMAS:
                values = [unpack(kind, content)]
            else:
                values = [content] if kind in ("bytes", "string") else _unpack_run(kind, content)
        found[name] = found[name] + values if many else values[0]
    return SimpleNamespace(**found)


def frame(content, flags=0):
    if len(content) < 256:
        return bytes([flags, len(content)]) + content
    return bytes([flags | LONG]) + len(content).to_bytes(8, "big") + content


def keyed_hash(content, key):
    return hashlib.blake2b(content, key=key, digest_size=32).digest()


class Connection:
    """One that has got through ZeroMQ's handshake, and has proved no key."""

    def __init__(self, cluster, name):
        self.port = port_of(cluster, name)
        self.socket = socket.create_connection(("127.0.0.1", self.port), timeout=30)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.send(ZMTP_GREETING + frame(ZMTP_READY + b"\1" + os.urandom(15), COMMAND))
        self._read(len(ZMTP_GREETING))
        self.receive()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, content):
        self.socket.sendall(content)

    def _read(self, size):
        content = b""
        while len(content) < size:
            if not (part := self.socket.recv(size - len(content))):
                raise ConnectionResetError("the daemon hung up")
            content += part
        return content

    def receive(self):
        """Gives the frames of the next message."""
        flags = self._read(1)[0]
        content = self._read(int.from_bytes(self._read(8 if flags & LONG else 1), "big"))
        return [content, *(self.receive() if flags & MORE else [])]


class Refused(Exception):
    """The handshake was."""


class Peer(Connection):
    """`key` is the text of a key file. `role` is the one to claim, if not the key's own."""

    def __init__(self, cluster, name, key, role=None):
        super().__init__(cluster, name)
        _, own_role, secret, _, *terms = key.split()
        role = role or own_role
        key_id = int(terms[0], 16) if terms else 0
        self.client = int.from_bytes(os.urandom(6), "big") << 16 | (key_id & 0xFFFF or 1)
        self.calls = 0
        hello = {
            "protocol": 1,
            "cluster_id": int(re.search(r"(?m)^id = (\w+)", cluster.conf.read_text())[1], 16),
            "role": ROLES[role],
            "address": f"127.0.0.1:{self.port}",
            "nonce": os.urandom(32),
            "key": key_id if role == "named" else 0,
        }
        challenge = self._greet(hello)
        said = [pack("Greeting", hello), (challenge.features or 0).to_bytes(8, "big")]
        transcript = functools.reduce(
            lambda before, part: keyed_hash(part, before), [*said, challenge.nonce], bytes(32)
        )
        proof = keyed_hash(transcript, keyed_hash(b"handshake", bytes.fromhex(secret)))
        assert self._greet({"proof": proof}).welcome

    def _greet(self, fields):
        self.send(frame(pack("Greeting", fields)))
        answer = unpack("Greeting", self.receive()[0])
        if answer.refusal:
            self.socket.close()
            raise Refused(answer.refusal.decode())
        return answer

    def request(self, method, body=None, route=None, data=None):
        """Gives the bytes of a request. `body` may be packed already."""
        self.calls += 1
        if not isinstance(body, bytes):
            body = pack(METHODS[method].request, body or {})
        envelope = {"protocol": 1, "method": METHODS[method].number, "call": self.calls}
        if route is not None:
            envelope["route"] = {"client": self.client, "sequence": self.calls, **route}
        packed = pack("Envelope", {**envelope, "body": body})
        head = xxh3(packed) + packed
        return frame(head) if data is None else frame(head, MORE) + frame(data)

    def answer(self):
        """Gives the next reply's envelope, with its data frame as `data`."""
        while True:
            head, *data = self.receive()
            envelope = unpack("Envelope", head[8:])
            if envelope.is_reply:
                envelope.data = b"".join(data)
                return envelope

    def call(self, method, at=None, route=(), data=None, **body):
        """Gives the reply, or raises its error. `at` is an inode, whose partition is asked."""
        route = None if at is None else {"partition": at & 0xFFFF, **dict(route)}
        self.send(self.request(method, body, route, data))
        envelope = self.answer()
        if envelope.error:
            raise OSError(envelope.error, (envelope.why or b"").decode() or method)
        reply = unpack(METHODS[method].reply, envelope.body or b"")
        reply.data = envelope.data
        return reply

    def error_of(self, *arguments, **body):
        """Gives call()'s errno, or 0."""
        try:
            self.call(*arguments, **body)
        except OSError as error:
            if isinstance(error, ConnectionError | TimeoutError):
                raise
            return error.errno
        return 0
