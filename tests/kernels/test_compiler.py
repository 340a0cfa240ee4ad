import pytest
import torch

from lightning_fbsde import BasketAsian, BlackScholes, Heston, KnockOut, Problem, solve
from lightning_fbsde.kernels import compiler, fused, perceptron
from lightning_fbsde.problems.time.grid import TimeGrid

SOURCE = "int answer(void) { return 42; }"
needs_compiler = pytest.mark.skipif(not compiler.has_compiler(), reason="needs a C compiler")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def use(monkeypatch):
    """Changes the compiler, and hides what another has built."""
    cached = (compiler._command, compiler.has_compiler, perceptron._built)

    def change(command):
        monkeypatch.setenv("CC", command)
        monkeypatch.setattr(fused.Fused, "_loop", lambda self, accesses: compiler.library(""))
        for each in cached:
            each.cache_clear()

    yield change
    for each in cached:
        each.cache_clear()


@needs_compiler
def test_a_library_is_built_once_and_again_if_it_is_damaged(cache, tmp_path, monkeypatch):
    assert compiler.library(SOURCE).answer() == 42
    (file,) = (cache / "lightning-fbsde").iterdir()
    built = file.stat().st_mtime_ns
    assert compiler.library(SOURCE).answer() == 42 and file.stat().st_mtime_ns == built

    damaged = tmp_path / "other" / "lightning-fbsde" / file.name
    damaged.parent.mkdir(parents=True)
    damaged.write_text("not a library")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert compiler.library(SOURCE).answer() == 42


@needs_compiler
def test_a_cache_that_cannot_be_written_is_no_obstacle(cache):
    cache.write_text("a file, where a folder should be")
    assert compiler.library(SOURCE).answer() == 42


@pytest.mark.parametrize("command", ["", "no-such-compiler", "false", "'unclosed"])
def test_a_missing_or_broken_compiler_is_no_compiler(use, cache, command):
    use(command)
    assert not compiler.has_compiler()


@needs_compiler
@pytest.mark.parametrize(
    "problem",
    [
        Problem(Heston(rate=0.03, xi=0.7), KnockOut(barrier=125, direction="up")),
        Problem(BlackScholes(100, 0.2, assets=20), BasketAsian()),
    ],
)
def test_a_price_does_not_depend_on_the_compiler(use, problem):
    def estimate():
        return solve(problem, max_steps=0, max_paths=4096, refine=False, hedge_paths=0).estimate

    compiled = estimate()
    use("")
    plain = estimate()
    assert abs(plain.y0 - compiled.y0) < compiled.stderr / 10
    assert plain.stderr == pytest.approx(compiled.stderr, rel=0.01)


def test_rounding_does_not_build_up_over_the_finest_heston_grid():
    market, grid = Heston(rate=0.05, xi=0.2), TimeGrid(1.0, 1, 6400)
    dw = torch.randn(256, 6400, 2, generator=torch.Generator().manual_seed(0)) / 80
    single, double = (market.simulate(grid, each)[:, -1, 0] for each in (dw, dw.double()))
    errors = single / double - 1
    assert errors.mean().abs() < 5e-6 and errors.abs().max() < 1e-4
