"""The manual's examples run, and its links and names are real."""

import io
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import lmte
from lmte.cli import main
from lmte.cli.arguments import build_parser
from lmte.model.specification.model import FAMILIES
from lmte.output.protocol import protocol_chart

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_python_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    printed = capsys.readouterr().out
    assert printed and "NOT CONVERGED" not in printed


def test_the_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = blocks(ROOT / "docs" / "cli.md", "sh")[0].splitlines()
    assert [main(shlex.split(command)[1:]) for command in commands] == [0] * 5


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
def test_the_layouts_are_read():
    tables = [pd.read_csv(io.StringIO(text), dtype=str) for text in blocks(ROOT / "docs" / "files.md", "csv")]
    assert [lmte.read(table).n_marked for table in tables] == [2, 6, 25, 23, 21, 51]


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
def test_the_protocols_are_read_and_drawn_as_shown():
    page = ROOT / "docs" / "protocols.md"
    *study, m_array = [lmte.read(pd.read_csv(io.StringIO(text), dtype=str)) for text in blocks(page, "csv")]
    assert study == [study[0]] * 3 and m_array.remarked.sum() == 36
    assert blocks(page, "text")[0] in protocol_chart(study[0])


def test_the_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = target or page.name
            assert (page.parent / target).exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor


def test_the_readme_lists_every_page():
    manual = (ROOT / "README.md").read_text("utf-8").split("## Manual")[1]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in manual] == []


def test_every_option_is_in_the_manual():
    text = " ".join(page.read_text("utf-8") for page in PAGES)
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for command in commands for action in command._actions for flag in action.option_strings}
    by_rule = {"-h", *(f"--{family.replace('_', '-')}" for family in FAMILIES)}
    assert [flag for flag in flags - by_rule if not re.search(rf"{flag}(?![\w-])", text)] == []


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = {*lmte.__all__, *lmte.plots.__all__, *(name for name in vars(lmte.Fit) if name[0] != "_")}
    assert [name for name in names - {"__version__"} if not re.search(rf"[`.]{name}\b", text)] == []
