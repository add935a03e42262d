"""Lists each #include that leads to a higher floor, and fails if there is one.

usage: python3 tests/floors.py [FOLDER...]
"""

import re
import sys
from pathlib import Path

# The parts of the tree. Each has the parts that it may include, and its own floors, lowest first.
# A file may include its own floor and lower ones, so no two folders can include each other.
PARTS = {
    "libring": ("", "base base/config format ring rpc slice host/loop host/net host"),
    "client": (
        "libring",
        ". room session file trees path live view admin backup fsck io library",
    ),
    "metaserver": (
        "libring client",
        ". membership replication partition leases commit data/cells room data data/upkeep"
        " namespace trees fetch access daemon",
    ),
    "chunkserver": ("libring", "store . daemon"),
    "fuse": (
        "libring client",
        "proc . cache locks rights views intent control unmount handlers daemon",
    ),
    "cli": ("libring client", "output . files keys trees watch cluster web"),
    "sim": (
        "libring client metaserver chunkserver",
        "env cluster check run workload faults seed scenario paper cli",
    ),
}


def place_of(path):
    """The part that a file is in, and its folder there."""
    return path.parts[0], str(Path(*path.parts[1:-1]))


def target_of(top, name):
    """The file that an #include or an import names, from the top of the tree; or None."""
    name = re.sub(r"\.pb-c\.h$", ".proto", name)
    return next(
        (path for path in (Path(name), "libring" / Path(name)) if (top / path).exists()), None
    )


def fault_in(source, target):
    """Why the one file may not include the other, or None."""
    (part, floor), (target_part, target_floor) = place_of(source), place_of(target)
    lower_parts, floors = (words.split() for words in PARTS[part])
    if target_part != part:
        return None if target_part in lower_parts else f"{part} may not include {target_part}"
    if target_floor in floors and floors.index(target_floor) > floors.index(floor):
        return "that is a higher floor"
    return None


def faults_of(top, source):
    part, floor = place_of(source)
    if floor not in PARTS[part][1].split():
        yield f"{source}: its folder is not among the floors in tests/floors.py"
        return
    for number, line in enumerate((top / source).read_text().splitlines(), 1):
        named = re.match(r'\s*(?:#\s*include|import)\s+"(.+?)"', line)
        if not named or named[1].endswith(".inc"):  # made by the build, from files beside it
            continue
        target = None if ".." in named[1] else target_of(top, named[1])
        fault = fault_in(source, target) if target else "name it by its path from the top"
        if fault:
            yield f"{source}:{number}: {named[1]}: {fault}"


def faults(top, folders):
    for folder in folders:
        for path in sorted((top / folder).rglob("*")):
            if path.suffix in (".c", ".h", ".proto"):
                yield from faults_of(top, path.relative_to(top))


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).resolve().parents[1], sys.argv[1:] or PARTS)) or 0)
