"""examples/sort.c, in both of its ways."""

import os
import random

import pytest

from support.harness import program, run


@pytest.mark.parametrize("way", ["slices", "plain"])
@pytest.mark.parametrize(("count", "size"), [(0, 10), (1, 10), (60, 50_001)])
def test_it_sorts_and_with_slices_reads_only_keys(shared_cluster, folder, way, count, size):
    records = [random.Random(number).randbytes(size) for number in range(count)]
    (folder / "input").write_bytes(b"".join(records))
    top = folder.name if way == "slices" else folder
    env = {**os.environ, "RFS_CONF": str(shared_cluster.conf)}
    said = run(program("example-sort"), way, f"{top}/input", f"{top}/output", size, env=env).stdout

    (folder / "input").unlink()
    assert os.listdir(folder) == ["output"]
    in_order = (folder / "output").read_bytes() == b"".join(sorted(records))
    assert in_order
    read, written = (2 * 10 * count, 0) if way == "slices" else (3 * size * count,) * 2
    assert said == f"read {read} bytes, wrote {written} bytes\n"
