"""A process that is connected through librfs."""

import pytest

from support.librfs import Library


@pytest.fixture
def rfs(shared_cluster, request):
    by_mount = getattr(request, "param", "key") == "mount"
    arguments = ("/no/conf", shared_cluster.mounts[1]) if by_mount else (shared_cluster.conf,)
    with Library(*arguments) as library:
        assert library.connected == 0, library.more
        yield library
    assert library.log == ""
