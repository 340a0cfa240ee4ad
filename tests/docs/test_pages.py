"""The Python and the YAML in the docs run, and the docs leave nothing public out."""

import re
import sys
import types
from pathlib import Path

import pytest
import torch
import yaml

import lightning_fbsde
from benchmarks import oracles
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.parser import SolverCLI
from tests.docs.pages import PAGES, blocks, pages_with, text_of
from tests.helpers import ROOT, SIGMAS, assert_estimates, run

DOCS = ROOT / "docs"


def test_every_block_is_of_a_kind_that_a_test_runs_or_is_no_code():
    for page in PAGES:
        openings = re.findall(r"^ *```(\w*)", text_of(page), re.M)[::2]
        assert set(openings) <= {"python", "yaml", "bash", "math", "text"}, page


@pytest.mark.slow
@pages_with("python")
def test_python(page, monkeypatch):
    torch.manual_seed(0)
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    exec("\n".join(blocks(page, "python")), vars(module))
    if page.name == "README.md":
        assert_estimates(module.solver.estimate, 0.582817, stderr=5.1e-4)
    elif page.name == "python.md":
        assert module.today.y[0, 0] == pytest.approx(module.trainer.model.estimate.y0, rel=0.05)
        put = oracles.bermudan_vanilla(oracles.market(36, 0.2, 0.06), "put", 40, 10).NPV()
        # The value is that of the learned rule, which may lose the gap of four tolerances.
        assert abs(module.hedged.value[0] - put) < SIGMAS * module.hedged.stderr[0] + 0.008 * put
    elif page.name == "portfolios.md":
        assert list(module.problem.payoff.past_fixings) == [92, 97]
    else:
        assert module.solver.estimate.trusted


@pages_with("yaml")
@pytest.mark.slow
def test_configs(page):
    for number, text in enumerate(blocks(page, "yaml")):
        if "problem" not in (given := yaml.safe_load(text)):
            spots = given.get("state", {}).get("initial", 100)
            market = {"class_path": "BlackScholes", "init_args": {"spot": spots}}
            payoff = {"class_path": "Script", "init_args": given}
            text = yaml.safe_dump({"problem": {"process": market, "payoff": payoff}})
        Path("shown.yaml").write_text(text)
        result = run("shown.yaml", f"out{number}")
        assert result["y0"] != 0 and result["stderr"] > 0


def test_every_setting_is_documented():
    config = SolverCLI(Arguments.prepare(["--config", "lookback"])).config
    text = text_of(DOCS / "configuration.md")
    sections = (config.problem, config.data, config.model.init_args, config.evaluation)
    keys = [key for section in sections for key in vars(section) if key != "problem"]
    assert [key for key in keys if f".{key}`" not in text] == []
    assert [field for field in run() if f"`{field}`" not in text] == []


def test_the_reference_has_every_public_name_and_each_has_a_docstring():
    listed = re.findall(r"^::: lightning_fbsde\.(\w+)$", text_of(DOCS / "reference.md"), re.M)
    assert sorted(listed) == sorted(lightning_fbsde.__all__)
    assert [name for name in listed if not getattr(lightning_fbsde, name).__doc__] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_in_a_checkout(page):
    """`make docs` checks them in the site, with their anchors."""
    targets = re.findall(r"\]\((?!https:)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_citation_has_this_version():
    cited = yaml.safe_load(text_of(ROOT / "CITATION.cff"))
    assert f'\nversion = "{cited["version"]}"\n' in text_of(ROOT / "pyproject.toml")
