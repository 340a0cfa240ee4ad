"""The code in the docs runs. Blocks marked `sh` need a GPU or a cluster, or are the set-up."""

import re
import shlex
import sys
import types
from pathlib import Path

import pytest

from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.main import main
from lightning_fbsde.cli.parser import SolverCLI
from tests.helpers import QUICK, ROOT, assert_estimates, flags, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_python(page, monkeypatch):
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    exec("\n".join(blocks(page, "python")), vars(module))
    if page.name == "README.md":
        assert_estimates(module.solver.estimate, 0.582817, stderr=5.1e-4)
    else:
        assert module.today.y[0, 0] == pytest.approx(module.trainer.model.estimate.y0, rel=0.05)


@pages_with("bash")
def test_commands(page):
    Path("examples").symlink_to(ROOT / "examples")
    for line in "".join(blocks(page, "bash")).splitlines():
        program, *arguments = shlex.split(line)
        assert program == "lightning-fbsde"
        try:
            code = main([*arguments, *flags(QUICK)])
        except SystemExit as stop:
            code = stop.code
        assert not code, line


@pages_with("yaml")
def test_configs(page):
    for number, text in enumerate(blocks(page, "yaml")):
        Path("shown.yaml").write_text(text)
        assert run("shown.yaml", f"out{number}")["y0"] > 0


def test_every_setting_is_documented():
    config = SolverCLI(Arguments.prepare(["--config", "lookback"])).config
    text = (ROOT / "docs" / "configuration.md").read_text()
    sections = (config.problem, config.data, config.model.init_args, config.evaluation)
    keys = [key for section in sections for key in vars(section) if key != "problem"]
    assert [key for key in keys if f".{key}`" not in text] == []
    assert [field for field in run() if f"`{field}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
