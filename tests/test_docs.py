"""Runs and type-checks every Python block of the manual, and follows its links.

A block shows its output in a `text` block right after it, or else in a comment after each
`print`. A block that defines tests is run by pytest.
"""

import os
import re
import sys
from typing import NamedTuple

import pytest
from support import ROOT, finish, start_python

import futuretask

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
FENCED = re.compile(r"^```.*?^```", re.M | re.S)


class Block(NamedTuple):
    code: str
    output: list[str]


BLOCKS = {
    f"{page.stem.lower().replace('-', '_')}_{number}": Block(
        code, output.splitlines() or re.findall(r"print\(.*\)  # (.*)", code)
    )
    for page in PAGES
    for number, (code, output) in enumerate(BLOCK.findall(page.read_text("utf-8")), start=1)
}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose_of(page):
    return FENCED.sub("", page.read_text("utf-8"))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_runs_and_prints_what_it_shows(name, tmp_path):
    code, output = BLOCKS[name]
    (tmp_path / "app.py").write_text(code, "utf-8")
    if re.search(r"^(async )?def test_", code, re.M):
        environment = os.environ | {"PYTEST_ADDOPTS": "", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        command = ["-m", "pytest", "-p", "pytest_asyncio.plugin", "app.py"]
        result = finish(start_python(*command, cwd=tmp_path, env=environment))
        assert result.returncode == 0, result.stdout
    else:
        result = finish(start_python("app.py", cwd=tmp_path))
        assert (result.returncode, result.stderr) == (0, "")
        assert result.stdout.splitlines() == output


@pytest.mark.parametrize("checker", ["mypy", "pyright"])
def test_every_block_passes_the_type_checker(checker, tmp_path):
    for name, block in BLOCKS.items():
        (tmp_path / f"{name}.py").write_text(block.code, "utf-8")
    option = "--strict" if checker == "mypy" else "--warnings"
    # Without this, pyright's launcher asks the network whether there is a newer release.
    environment = os.environ | {"PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"}
    python = ["--pythonpath", sys.executable] if checker == "pyright" else []
    command = ["-m", checker, option, *python, "."]
    result = finish(start_python(*command, cwd=tmp_path, env=environment))
    assert result.returncode == 0, result.stdout + result.stderr


@each_page
def test_no_block_escapes_these_tests(page):
    text = page.read_text("utf-8")
    assert len(re.findall(r"```py", text)) == len(BLOCK.findall(text))


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*\]\(docs/(.*\.md)\)", prose_of(PAGES[0]), re.M)
    assert sorted(listed) == sorted(page.name for page in PAGES[1:])


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: futuretask\.(\S+)", prose_of(ROOT / "docs/reference.md"), re.M)
    assert sorted(listed) == sorted([*futuretask.__all__, "compat.ThreadPoolExecutor"])


def test_the_reference_has_every_method_of_an_executor():
    page = prose_of(ROOT / "docs/reference.md")
    members = re.search(r"::: futuretask\.ExecutorService\s+options:\s+members: \[([^]]*)", page)[1]
    public = [name for name in dir(futuretask.ExecutorService) if not name.startswith("_")]
    assert sorted(re.findall(r"\w+", members)) == sorted([*public, "__exit__", "__aexit__"])
