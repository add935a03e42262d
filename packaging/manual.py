"""Writes the man pages from each program's --help, and rfs.conf(5) from its page in docs/.

The build runs it: manual.py PAGE.md VERSION FOLDER RFS SIMULATOR FUSE DAEMON...
"""

import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

OPTION = re.compile(r"  (\S.*?)  +(\S.*)|  (-\S+(?: --\S+)?(?: \S*[A-Z]\S*)?) (\S.*)")


@dataclass
class Page:
    name: str
    section: int
    summary: str
    body: list[str]
    see: list[str]


def escape(text: str) -> str:
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")
    return r"\&" + re.sub(r"[^\x00-\x7f]", lambda found: f"\\[u{ord(found[0]):04X}]", text)


def prose(text: str) -> str:
    """Links lose their targets, and `code` becomes bold."""
    text = re.sub(r"\[([^]]+)\]\([^)]+\)", r"\1", text)
    return re.sub(r"`([^`]+)`", r"\\fB\1\\fR", escape(text))


def verbatim(lines: list[str]) -> list[str]:
    return [".PP", ".nf", *map(escape, lines), ".fi"]


# ---- From --help ----


def ask(*command: str) -> str:
    return subprocess.run([*command, "--help"], check=True, capture_output=True, text=True).stdout


def paragraph(lines: list[str]) -> Iterator[str]:
    heading = lines[0].endswith(":") and not lines[0].startswith(" ") and len(lines) > 1
    rest = lines[1:] if heading else lines
    options = [found for line in rest if (found := OPTION.fullmatch(line))]
    if heading and lines[0].lower() == "example:":
        yield ".SH EXAMPLE"
        yield from verbatim([line.strip() for line in rest])
    elif len(options) == len(rest):
        if heading:
            yield from (".SS", escape(lines[0][0].upper() + lines[0][1:-1]))
        for option in options:
            name, meaning = option[1] or option[3], option[2] or option[4]
            yield from (".TP", rf"\fB{escape(name)}\fR", prose(meaning))
    elif any(line.startswith(" ") for line in lines):
        yield from verbatim(lines)
    else:
        yield from (".PP", *map(prose, lines))


def from_help(name: str, section: int, text: str, see: list[str], summary: str = "") -> Page:
    """The help starts with the usage. A summary follows, unless one is given."""
    usage, *rest = (part.splitlines() for part in re.split(r"\n{2,}", text.strip("\n")))
    forms = [re.sub(r"(?i)^usage:", "", line).strip() for line in usage]
    body = [".SH SYNOPSIS", *verbatim([form for form in forms if form]), ".SH DESCRIPTION"]
    for lines in rest:
        body += paragraph(lines)
    summary = summary or rest[0][0].rstrip(".")
    return Page(name, section, summary[0].lower() + summary[1:], body, see)


def command_pages(rfs: str, others: list[str]) -> Iterator[Page]:
    overview = ask(rfs)
    commands = re.findall(r"^  ([a-z][a-z-]*) ", overview, re.MULTILINE)
    see = [f"rfs-{command}(1)" for command in commands] + others
    yield from_help("rfs", 1, overview, see, "run and use the RFS distributed filesystem")
    for command in commands:
        yield from_help(f"rfs-{command}", 1, ask(rfs, command), ["rfs(1)"])


# ---- From Markdown ----


def table(lines: list[str]) -> Iterator[str]:
    """Each row is an item, whose last cell is its text."""
    head, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    for first, *middle, last in rows:
        facts = "; ".join(f"{title}: {cell}" for title, cell in zip(head[1:], middle, strict=False))
        yield from (".TP", prose(f"{first} ({facts})" if facts else first), prose(last))


def from_markdown(text: str) -> Iterator[str]:
    for index, part in enumerate(re.split(r"^```.*\n", text, flags=re.MULTILINE)):
        if index % 2:
            yield from verbatim(part.splitlines())
            continue
        for lines in filter(None, (block.strip().splitlines() for block in part.split("\n\n"))):
            if lines[0].startswith("# "):
                yield ".SH DESCRIPTION"
            elif lines[0].startswith("#"):
                yield from (".SH", escape(lines[0].lstrip("# ").replace("`", "")))
            elif lines[0].startswith("|"):
                yield from table(lines)
            else:
                yield from (".PP", *(prose(line.strip()) for line in lines))


def write(folder: Path, version: str, page: Page) -> None:
    lines = [
        f'.TH {page.name.upper()} {page.section} "" "RFS {version}" "RFS Manual"',
        ".nh",
        ".ad l",
        ".SH NAME",
        rf"{page.name} \- {escape(page.summary)}",
        *page.body,
        ".SH SEE ALSO",
        escape(", ".join(page.see)),
    ]
    path = folder / f"man{page.section}" / f"{page.name}.{page.section}"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n", encoding="ascii")


def main() -> None:
    configuration, version, folder, rfs, simulator, fuse, *daemons = sys.argv[1:]
    common = ["rfs(1)", "rfs.conf(5)"]
    pages = [from_help(Path(daemon).name, 8, ask(daemon), common) for daemon in daemons]
    pages += [from_help(name, 8, ask(fuse), common) for name in ("rfs-fuse", "mount.rfs")]
    pages.append(from_help("rfs-sim", 1, ask(simulator), common, "simulate an RFS cluster"))
    settings = list(from_markdown(Path(configuration).read_text(encoding="utf-8")))
    pages.append(Page("rfs.conf", 5, "the configuration of an RFS cluster", settings, ["rfs(1)"]))
    pages += command_pages(rfs, [f"{page.name}({page.section})" for page in pages])
    for section in Path(folder).glob("man[158]"):
        shutil.rmtree(section)
    for page in pages:
        write(Path(folder), version, page)


if __name__ == "__main__":
    main()
