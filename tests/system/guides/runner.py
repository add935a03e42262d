"""Follows a page of docs/guide on test machines. The page's fenced blocks say what to do:

    sh        A script, which must succeed. It runs on node1, unless its first line is a comment
              such as "# On node2 and node3" or "# On every machine".
    console   Commands after "$ ", each followed by all that it prints. There "..." stands for any
              text, or alone on a line for any lines. A command must succeed, unless "echo $?" is next.
    others    Saved as a file, if the first line is a comment that holds only a file's name.

A comment in the line before a console block loosens it:

    <!-- test: figures vary -->   any word with a digit matches any other, and so does any unit
    <!-- test: eventually -->     it is run until it matches

Each machine keeps its working directory from one block to the next.
"""

import re
import shlex
from dataclasses import dataclass

from support.harness import CRASH_REPORT, SOURCE, wait_until
from support.installing import NODES

GUIDES = SOURCE / "docs/guide"
PART = re.compile(
    r"^## (?P<section>[^\n]+)|^(?:<!-- test: (?P<mode>[^\n]*) -->\n)?"
    r"(?P<indent> *)```(?P<language>\w*)\n(?P<text>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)
FILE_NAME = re.compile(r"(?:#|/\*|<!--) ([\w-]+\.\w+)(?: \*/| -->)?\n")
UNIT = r"(?:bytes|[KMGT]iB|slices?)\b"


@dataclass
class Block:
    section: str
    language: str
    mode: str
    text: str

    @property
    def nodes(self):
        where = re.match(r"# On (.*)", self.text)
        return (re.findall(r"node\d", where[1]) or NODES) if where else ["node1"]


def blocks(guide):
    section = ""
    for part in PART.finditer((GUIDES / f"{guide}.md").read_text()):
        if part["section"]:
            section = part["section"]
            continue
        assert not part["indent"], f"{guide}: an indented block would not be run as it stands"
        assert part["language"] in ("sh", "console", "c", "ini", "text", "xml"), part[0]
        assert part["mode"] in (None, "figures vary", "eventually"), part[0]
        yield Block(section, part["language"], part["mode"], part["text"])


def pattern(shown, figures_vary):
    """Gives a regular expression for output in which runs of blanks are one space."""

    def word(text):
        if figures_vary and re.search(r"\d", text):
            return r"\S*\d\S*"
        escaped = re.escape(text).replace(r"\.\.\.", ".*")
        return re.sub(f"^{UNIT}", lambda _: UNIT, escaped) if figures_vary else escaped

    return "".join(
        r"(?:.*\n)*" if line == "..." else " ".join(map(word, line.split())) + r"\n"
        for line in shown.splitlines()
    )


class Reader:
    """`replace` maps text of the page to what is run in its place."""

    def __init__(self, site, replace=None):
        self.site, self.replace = site, replace or {}
        self.folders = {name: str(machine.home) for name, machine in site.items()}

    def run(self, node, script):
        """Gives the exit status and the output. That goes through a file, since a pipe would be
        held open by what the script leaves in the background."""
        for old, new in self.replace.items():
            script = script.replace(old, new)
        script = re.sub(r"scp (\S+) (\w+):(\S*)", self._copy, script)
        machine = self.site[node]
        output, folder = machine.home / ".output", machine.home / ".folder"
        output.unlink(missing_ok=True)
        start = f"exec >{output} 2>&1; cd {shlex.quote(self.folders[node])}; trap 'pwd >{folder}' 0"
        status = machine.sh(f"{start}\n{script}", check=False, timeout=600).returncode
        self.folders[node] = folder.read_text().strip()
        printed = output.read_text(errors="replace")
        print(f"---- {node}: {script.strip()}\n{printed}")
        assert not CRASH_REPORT.search(printed), printed
        return status, printed

    def _copy(self, found):
        """The machines run no ssh, but all see each other's homes. deliver() does the rest."""
        source, node, target = found.groups()
        home = self.site[node].home
        if not target:
            return f"cp {source} {home}"
        return f"mkdir -p {home}/.inbox{target}; cp {source} {home}/.inbox{target}"

    def deliver(self):
        for machine in self.site.values():
            if (machine.home / ".inbox").exists():
                machine.sh("cd .inbox; find . -type f -exec cp {} /{} ';'; rm -r ../.inbox")

    def mismatch(self, block):
        """Runs a console block, and describes the first thing that is not as shown."""
        steps = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block.text, re.MULTILINE)
        assert block.text.startswith("$ "), block.text
        status = 0
        for command, shown in steps:
            if command == "echo $?":
                status, printed = 0, f"{status}\n"
            elif status:
                break
            else:
                status, printed = self.run("node1", command)
            lines = "".join(" ".join(line.split()) + "\n" for line in printed.splitlines())
            report = f"`{command}` gave {status}, and printed:\n{printed}"
            if not re.fullmatch(pattern(shown, block.mode == "figures vary"), lines):
                return f"{report}but the page shows:\n{shown}"
        return report if status else None

    def follow(self, block):
        if block.language == "sh":
            for node in block.nodes:
                status, printed = self.run(node, block.text)
                assert status == 0, f"on {node}:\n{block.text}gave {status}:\n{printed}"
            self.deliver()
        elif block.language == "console":
            if block.mode == "eventually":
                wait_until(lambda: not self.mismatch(block), what=block.text)
            else:
                problem = self.mismatch(block)
                assert not problem, problem
        elif name := FILE_NAME.match(block.text):
            status, printed = self.run("node1", f"printf %s {shlex.quote(block.text)} >{name[1]}")
            assert status == 0, printed


def follow(site, guide, sections=None, replace=None, before=None):
    """Follows the whole guide, or those sections. `before` maps the title of a section to a
    function that brings about what the section starts from, such as a failure."""
    chosen = [block for block in blocks(guide) if not sections or block.section in sections]
    before = dict(before or {})
    assert any(block.language in ("sh", "console") for block in chosen), f"{guide} has no commands"
    assert {*(sections or ()), *before} <= {block.section for block in chosen}
    reader = Reader(site, replace)
    for block in chosen:
        before.pop(block.section, lambda: None)()
        reader.follow(block)
