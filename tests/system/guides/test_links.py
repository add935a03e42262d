"""Every link of the manual leads somewhere, in the repository and in an installed copy."""

import collections
import re

import pytest

from support.harness import BUILD, SOURCE, run

FENCED = re.compile(r"^ *```.*?^ *```$", re.MULTILINE | re.DOTALL)


def pages(top):
    others = ("README.md", "CHANGELOG.md", "tests/bench/README.md")
    return [*sorted((top / "docs").rglob("*.md")), *(top / name for name in others)]


def anchors(page):
    """Names the headings as GitHub does."""
    seen = collections.Counter()
    for heading in re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text()), re.MULTILINE):
        name = re.sub(r"\]\(.*?\)|[^\w -]", "", heading.lower()).replace(" ", "-")
        yield f"{name}-{seen[name]}" if seen[name] else name
        seen[name] += 1


def links(page):
    """Gives the path and the anchor of each link that has no scheme."""
    prose = re.sub(r"`[^`]*`", "", FENCED.sub("", page.read_text()))
    for target in re.findall(r"\]\(([^)]*)\)", prose):
        if not re.match(r"\w+:", target):
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def broken_links(top):
    return [
        f"{page.relative_to(top)} -> {path}#{anchor}"
        for page in pages(top)
        for path, anchor in links(page)
        if not (path.is_relative_to(top) and path.exists())
        or (anchor and anchor not in anchors(path))
    ]


@pytest.fixture
def installed(tmp_path):
    run("meson", "install", "--quiet", "--no-rebuild", "-C", BUILD, "--destdir", tmp_path)
    (top,) = tmp_path.resolve().glob("**/share/doc/rfs")
    return top


def test_links_work_in_the_repository():
    broken = broken_links(SOURCE)
    assert not broken, "\n".join(broken)


def test_links_work_in_the_installed_copy(installed):
    assert len(pages(installed)) == len(pages(SOURCE))
    broken = broken_links(installed)
    assert not broken, "\n".join(broken)


def test_the_source_files_that_the_internals_name_exist():
    tracked = [f"/{path.relative_to(SOURCE)}" for path in SOURCE.glob("*/**/*.*")]
    tracked = [path for path in tracked if not path.startswith(("/build", "/.git"))]
    missing = [
        f"{page.name}: {name}"
        for page in (SOURCE / "docs/internals").glob("*.md")
        for name in re.findall(r"`([a-z_/]+\.(?:c|h|proto|py))`", page.read_text())
        if not any(path.endswith(f"/{name}") for path in tracked)
    ]
    assert not missing, "\n".join(missing)


def test_the_table_of_contents_has_every_page():
    contents = SOURCE / "docs/README.md"
    listed = {contents, *(path for path, _ in links(contents))}
    assert not set((SOURCE / "docs").rglob("*.md")) - listed
