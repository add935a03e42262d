"""A server may move to another address, and announce one that it does not listen on."""

import contextlib
import os
import select
import socket
import threading

from support.failures import server_status
from support.harness import MIB, Child, free_port


def edit_address(cluster, name, lines):
    old = f"address = {server_status(cluster, name)['address']}\n"
    cluster.conf.write_text(cluster.conf.read_text().replace(old, lines))


@contextlib.contextmanager
def forwarding(port, to):
    """As NAT or a container's published port does."""

    def relay(near):
        with near, contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", to)) as far:
            while True:
                source = select.select([near, far], [], [])[0][0]
                if not (data := source.recv(MIB)):
                    return
                (far if source is near else near).sendall(data)

    def serve():
        with socket.create_server(("127.0.0.1", port)) as listener:
            while True:
                threading.Thread(target=relay, args=[listener.accept()[0]]).start()

    child = Child(serve)
    yield
    child.kill()


def test_servers_keep_their_ids_and_copies_under_new_addresses(cluster):
    mount = cluster.mount()
    content = os.urandom(3 * MIB)
    (mount / "before").write_bytes(content)
    announced, bound = free_port(), free_port()
    moves = {
        "meta-2": f"address = localhost:{free_port()}\n",
        "chunk-1": f"address = 127.0.0.1:{announced}\nlisten = 127.0.0.1:{bound}\n",
    }
    with forwarding(announced, bound):
        for name, lines in moves.items():
            before = server_status(cluster, name)
            edit_address(cluster, name, lines)
            cluster[name].stop()
            cluster[name].start()
            cluster.await_whole()
            after = server_status(cluster, name)
            assert after["id"] == before["id"] and f"address = {after['address']}\n" in lines
        status = cluster.status()
        assert len(status["metaservers"]) == len(status["chunkservers"]) == 3

        (mount / "after").write_bytes(content)
        cluster.fsck()
        cluster["chunk-2"].stop()
        cluster["chunk-3"].stop()
        for client in (mount, cluster.mount()):
            assert (client / "before").read_bytes() == (client / "after").read_bytes() == content
