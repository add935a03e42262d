"""What a mount has asked of the servers."""

import os

BACKGROUND = {"heartbeat", "get_map", "recalled"}


def counters(path):
    return dict(line.split() for line in os.getxattr(path, "rfs.counters").decode().splitlines())


def requests(path):
    """Counts what the mount has sent to any server, by method, but for heartbeats."""
    sent = {k[5:]: int(v) for k, v in counters(path).items() if k.startswith("sent.")}
    return {method: count for method, count in sent.items() if method not in BACKGROUND}


def requests_during(path, action):
    before = requests(path)
    action()
    after = requests(path)
    return {m: n - before.get(m, 0) for m, n in after.items() if n != before.get(m, 0)}
