"""The manual's code runs, and its commands parse."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer

import motac_jax as mj
from motac_jax.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="session")
def city(tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    mj.write_synthetic_city(folder / "events.csv", folder / "roads.osm")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_runs_without_error_or_warning(page, city, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(city, tmp_path / "city"))
    namespace = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec", dont_inherit=True), namespace)


def test_commands_parse():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", " ").splitlines()
    ]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("motac-jax ")
    ]
    assert len(commands) > 10
    for name, *arguments in commands:
        typer.main.get_command(app).commands[name].make_context(name, arguments)


def test_the_readme_lists_every_page():
    unlisted = [page for page in PAGES if f"docs/{page}" not in PAGES["README.md"]]
    assert unlisted == ["README.md", "index.md"]
