"""The filesystems that the benchmark can stand up, each for one run in a temporary folder."""

import contextlib
import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
BUILD = Path(os.environ.get("RFS_BUILD", HERE.parents[1] / "build")).resolve()

PEERS = ("moosefs", "glusterfs", "cephfs", "seaweedfs")
VARIANTS = {
    "rfs-encrypted": "rfs,encryption=always",
    "rfs-no-local-reads": "rfs,local_reads=no",
    "rfs-delayed": "rfs,local_reads=no,delay=500",
}


@dataclass
class System:
    """`name` is KIND[,KEY=VALUE...], or stands for that in VARIANTS."""

    name: str
    kind: str
    env: dict

    @classmethod
    def parse(cls, name):
        """Gives None for a word that names no system."""
        first, *rest = name.split(",")
        kind, *settings = VARIANTS.get(first, first).split(",") + rest
        if kind not in ("rfs", "local", *PEERS):
            return None
        env = {**os.environ, "RFS_BUILD": str(BUILD)}
        for setting in settings:
            if setting.startswith("delay=") and kind != "local":
                env["PEER_DELAY_US"] = setting.removeprefix("delay=")
            elif kind == "rfs":
                env["RFS_SET"] = f"{env.get('RFS_SET', '')} {setting}"
            else:
                return None
        return cls(name, kind, env)

    def peer(self, verb, *arguments):
        command = [HERE / "peer", verb, self.kind, *arguments]
        subprocess.run(command, env=self.env, stdout=2, check=True)

    @contextlib.contextmanager
    def running(self, stores):
        """Gives a new folder in `stores`, with the mounts m1 and m2.

        Afterwards only its large files are removed, for their room. The small ones can take longer
        than the run did, on a disk that discards each.
        """
        folder = Path(tempfile.mkdtemp(prefix=f"{self.kind}-", dir=stores))
        self.peer("up", folder)
        try:
            yield folder
        finally:
            self.peer("kill", folder)
            subprocess.run(
                ["find", folder, "-xdev", "-type", "f", "-size", "+1M", "-delete"], check=True
            )
