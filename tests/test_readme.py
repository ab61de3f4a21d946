"""The README's example runs as printed, and every link and source path in the docs exists."""

import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.usefixtures("no_cmdstan")
def test_the_first_example_runs_as_printed(tmp_path, monkeypatch, capsys):
    code = re.search(r"```python\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.DOTALL)[1]
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    printed = capsys.readouterr().out
    assert "sigma" in printed
    assert "ess_per_evaluation" in printed
    assert (tmp_path / "comparison.png").stat().st_size > 10_000


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        linked = page.parent / name if name else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_source_paths_exist(page):
    """A path may start at the checkout or at the package."""
    paths = re.findall(r"`([\w./]+/\w+\.py|(?:scripts|tests)/[\w./-]*)`", page.read_text("utf-8"))
    homes = ROOT, ROOT / "ehmc_stan"
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"{page.name}) |" not in readme] == []


def test_every_method_of_cmdstanpy_has_a_row():
    import cmdstanpy

    page = (ROOT / "docs" / "cmdstanpy.md").read_text(encoding="utf-8")
    for owner in (cmdstanpy.CmdStanModel, cmdstanpy.CmdStanMCMC):
        table = page.partition(f"| `{owner.__name__}` | here |")[2].partition("\n\n")[0]
        listed = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|[^|]*", table, re.MULTILINE))))
        assert {name for name in dir(owner) if name[0] != "_"} <= listed
