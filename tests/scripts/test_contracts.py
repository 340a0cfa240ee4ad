import csv
import math

import pytest
import QuantLib as ql
import torch
import yaml

import lightning_fbsde as fbsde
from benchmarks import oracles
from benchmarks.cases.gallery import VALUES
from benchmarks.speed import scripts
from lightning_fbsde import BlackScholes, KnockOut, PathDataModule, Problem, Script
from lightning_fbsde.cli.main import main
from lightning_fbsde.contracts.continuation import WindowPaths, running_values
from lightning_fbsde.model.schemes.discounted import discount_factors
from lightning_fbsde.parts.component import rebuild
from lightning_fbsde.sampling.readings import read
from lightning_fbsde.solvers.presets import presets
from tests.helpers import QUICK, ROOT, SIGMAS, assert_holds, assert_mean, flags, run, solve

GALLERY = ROOT / "examples" / "contracts"
CALL = "max(S - 100, 0)"
MARKETS = {
    "dividends": BlackScholes(100, 0.25, 0.05, cash_dividends={0.5: 6}),
    "heston": fbsde.Heston(100, 0.05),
    "merton": fbsde.Merton(100, 0.2, 0.05, jump_intensity=2),
    "brownian": fbsde.BrownianMotion(start=100, volatility=20),
}


def touch(do, between=None, **levels):
    return {"touch": levels, "between": between, "do": do}


def sampled(problem, size=2000, steps=8, substeps=2):
    sampler = PathDataModule(problem, steps, substeps, depth=0, seed=0).sampler
    return sampler.assemble(sampler.noise(size, 0, torch.empty(0))).features


def present_values(problem, size=100_000, **grid):
    """With no hedge and no early exercise."""
    paid = sampled(problem, size, **grid)
    factors, value = discount_factors(paid), 0 if paid.today is None else paid.today
    value = value + (0 if paid.flows is None else (factors[1:] * paid.flows).sum(0))
    return (value + factors[-1] * paid.terminal)[:, 0]


def gallery(name):
    terms = yaml.safe_load((GALLERY / f"{name}.yaml").read_text())["problem"]
    return Problem(**rebuild(terms))


@pytest.mark.parametrize("name", VALUES)
def test_the_gallery_pays_what_other_methods_say(name):
    value, error = VALUES[name](*[30_000] * name.startswith(("step_down", "phoenix")))
    if (problem := gallery(name)).exercise.early:
        model = {"optimiser": "soap", "learning_rate": 0.05}
        solver = solve(problem, iterations=25, paths=2000, steps=6, depth=0, model=model)
        assert_holds(solver.estimate, value, width=0.03)
    else:
        size = 10_000 if name == "range_accrual" else 50_000
        assert_mean(present_values(problem, size, steps=24, substeps=1), value, SIGMAS * error)


def test_every_config_of_the_gallery_has_a_value():
    assert {file.stem for file in GALLERY.iterdir()} == set(VALUES)


RESTATED = {
    "down and out": (KnockOut(), Script([touch("stop()", low=90)], exercise=CALL)),
    "up and out": (
        KnockOut(barrier=120, direction="up", rebate=2),
        Script([touch("pay(2); stop()", high=120)], exercise=CALL),
    ),
    "corridor": (
        KnockOut(barrier=[85, 125], rebate=2),
        Script([touch("pay(2); stop()", low=85, high=125)], exercise=CALL),
    ),
    "monthly": (
        KnockOut(barrier=115, direction="up", monitoring=16),
        Script([{"dates": 16, "do": "if S >= 115: stop()"}], exercise=CALL),
    ),
}


@pytest.mark.parametrize("exercise", [None, "american"])
@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize("name", RESTATED)
def test_a_knock_out_pays_what_its_class_does_on_every_path(name, market, exercise):
    built, ours = (
        sampled(Problem(MARKETS[market], payoff, exercise_dates=exercise), 500)
        for payoff in RESTATED[name]
    )

    def worth(paid):
        """Of holding to each step date, and of ending there."""
        flows = 0 * paid.alive[1:] if paid.flows is None else paid.flows
        so_far = torch.nn.functional.pad(flows.cumsum(0), (0, 0, 0, 0, 1, 0))
        return so_far + (paid.proceeds if exercise else paid.terminal)

    # Where a touch and a jump share a step, a script takes the jump to be the cause.
    apart = ((worth(built) - worth(ours)).abs() > 2e-3).any(0).float().mean()
    assert apart <= (0.08 if market == "merton" and exercise else 0)


def test_the_notes_pay_what_their_classes_do_on_every_path():
    for case in scripts.RESTATED:
        built, ours = (sampled(problem, 300, 1, 1) for problem in case.problems())
        total = [p.terminal + (0 if p.flows is None else p.flows.sum(0)) for p in (built, ours)]
        torch.testing.assert_close(*total)
        assert built.problem.payoff.has_ranking() == ours.problem.payoff.has_ranking()
        assert ours.problem.payoff.nonnegative


@pytest.mark.parametrize(("side", "level"), [("low", 85), ("high", 120)])
def test_a_sampled_touch_has_the_exact_law_on_a_coarse_grid(side, level):
    knock_in = Script([touch("hit += 1", **{side: level})], {"hit": 0}, f"hit * {CALL}")
    market = oracles.market(100, 0.25, 0.05)
    kind = ql.Barrier.DownIn if side == "low" else ql.Barrier.UpIn
    option = ql.BarrierOption(kind, level, 0, oracles.payoff("call", 100), oracles.european())
    exact = oracles.priced(option, ql.AnalyticBarrierEngine(market)).NPV()
    problem = Problem(BlackScholes(100, 0.25, 0.05), knock_in)
    assert_mean(present_values(problem, steps=2, substeps=1), exact)


def one_touch(level, spot=100):
    """The value of 1 paid at the touch, within a year."""
    paid = ql.CashOrNothingPayoff(ql.Option.Call if level > spot else ql.Option.Put, level, 1)
    option = ql.VanillaOption(paid, ql.AmericanExercise(oracles.TODAY, oracles.date(1)))
    engine = ql.AnalyticDigitalAmericanEngine(oracles.market(spot, 0.25, 0.3))
    return oracles.priced(option, engine).NPV()


def test_a_touch_runs_once_at_its_own_price_and_time_and_the_nearer_one_first():
    events = [touch("pay(S * first)", high=125), touch("first = 1; pay(S)", high=110)]
    problem = Problem(BlackScholes(100, 0.25, 0.3), Script(events, {"first": 0}))
    assert_mean(
        present_values(problem, steps=8, substeps=1), 110 * one_touch(110) + 125 * one_touch(125)
    )
    # A mean time is right for what is linear in t, so two grids agree.
    timed = Problem(BlackScholes(100, 0.25, 0), Script([touch("pay(t); stop()", low=90)]))
    coarse, fine = (present_values(timed, steps=steps, substeps=1) for steps in (1, 30))
    assert_mean(coarse, fine.mean(), SIGMAS * fine.std() / len(fine) ** 0.5)


@pytest.mark.parametrize(("side", "levels"), [("low", [85, 40]), ("high", [120, 55])])
def test_any_of_two_independent_assets_can_touch(side, levels):
    def untouched(spot, level):
        alone = Script([touch("stop()", **{side: level})], exercise=1)
        return present_values(Problem(BlackScholes(spot, 0.25, 0), alone), steps=1).mean()

    both = Script([touch("stop()", **{side: levels})], exercise=1)
    values = present_values(Problem(BlackScholes([100, 50], 0.25, 0), both), steps=2)
    assert_mean(values, untouched(100, levels[0]) * untouched(50, levels[1]), 0.003)


def test_a_touch_after_a_gap_gets_the_price_beyond_it():
    market = BlackScholes(100, 0, 0, cash_dividends={0.5: 30})
    assert present_values(Problem(market, Script([touch("pay(S)", low=90)])), 2).tolist() == [
        70,
        70,
    ]
    today = Problem(market, Script([touch("pay(S)", high=90)]))
    assert present_values(today, 2).tolist() == [100, 100]
    assert "runs at once" in today.payoff.remarks(today)[0]


def test_inner_paths_start_from_the_variables():
    events = [
        {"dates": [0], "do": "last = S"},
        touch("hit = S; pay(1)", [0.25, 0.75], low=95),
        {"dates": 8, "do": "pay(S / last + hit); last = S\nif S > 115: stop()"},
    ]
    script = Script(events, {"last": 0, "hit": 0}, "last - hit")
    problem = Problem(BlackScholes(), script, exercise_dates="american")
    sampler = PathDataModule(problem, 4, 2, seed=0).sampler
    noise, grid = sampler.noise(200, 0, torch.empty(0)), sampler.grid
    paths = fbsde.Paths(problem.process, grid, sampler.simulate(noise).x, noise.uniform)
    whole, m = read(problem, paths), grid.substeps
    assert problem.continuable
    for n in range(grid.steps):
        past = {key: key[0].state(v, grid, n) for key, v in running_values(paths).items()}
        x, uniform = paths.x[:, n * m : n * m + m + 1], noise.uniform[:, n * m : n * m + m]
        part = read(
            problem, WindowPaths(paths.process, grid.window(n, n + 1), x, uniform, past=past)
        )
        torch.testing.assert_close(part.flows[0], whole.flows[n])
        for name in ("proceeds", "alive", "payoff_state"):
            torch.testing.assert_close(getattr(part, name)[1], getattr(whole, name)[n + 1])


def test_an_american_issuer_calls_just_before_the_coupon():
    note = Script([{"dates": 4, "do": "pay(5)"}], exercise=100)
    problem = Problem(BlackScholes(100, 0.2, 0.04), note, None, 1, "american", None, "issuer")
    assert solve(problem, iterations=5, paths=200).estimate.y0 == pytest.approx(
        100 * math.exp(-0.01)
    )


def test_greeks_leave_the_state_fixed_and_an_event_today_strikes_again():
    def delta(events):
        script = Script(events, {"strike": 100}, "max(S - strike, 0) if t else 0")
        asked = {"greeks": ["delta", "theta"]}
        problem = Problem(BlackScholes(100, 0.2, 0.05), script)
        return solve(problem, iterations=20, paths=8000, evaluation=asked).estimate.greeks

    option = ql.VanillaOption(oracles.payoff("call", 100), oracles.european())
    call = oracles.priced(option, ql.AnalyticEuropeanEngine(oracles.market(100, 0.2, 0.05)))
    fixed, struck = delta([]), delta([{"dates": [0], "do": "if t == 0: strike = S"}])
    for greek, exact in (
        (fixed["delta"], [call.delta()]),
        (struck["delta"], [call.NPV() / 100]),
        (struck["theta"], call.theta()),
    ):
        error = torch.tensor(greek["stderr"]).item()
        assert greek["value"] == pytest.approx(exact, abs=SIGMAS * error)
        assert error < 0.1 * abs(torch.tensor(exact).item())


@pytest.mark.slow
def test_a_script_with_everything_at_once_repeats_from_its_folder():
    config = yaml.safe_load((GALLERY / "window_barrier.yaml").read_text())
    config["problem"] |= {"today": "2027-01-04", "holidays": "XNYS", "exercise_dates": 4}
    config["problem"]["driver"] = {
        "class_path": "FundingRates",
        "init_args": {"borrowing_rate": 0.07},
    }
    terms = config["problem"]["payoff"]["init_args"]
    terms["events"].append({"dates": {"every": "3M"}, "do": "if S > 100: pay(coupon)"})
    terms["state"] = {"coupon": 1}
    with open("given.yaml", "w") as file:
        yaml.safe_dump(config, file)
    asked = {"evaluation.exposure": "true", "evaluation.cash_flows": "true", "no_imports": "true"}
    asked |= {"history": ROOT / "examples" / "simulated_history.csv", "data.steps": 4}
    first = run("given.yaml", **asked, **{"problem.payoff.state.coupon": 2})
    assert first["contract"]["terms"]["state"] == {"coupon": 2}
    assert first["contract"]["schedules"]["problem.payoff.events[1].dates"][0] == "2027-04-05"
    with open("out/cash_flows.csv") as file:
        assert list(csv.DictReader(file))[-1]["date"] == "2028-01-04"
    again = run(None, "again", ckpt_path="out/checkpoints/last.ckpt", evaluate_only="true")
    assert again["y0"] == first["y0"]


def test_a_book_can_change_one_variable():
    with open("book.csv", "w") as file:
        file.write("name,problem.payoff.state.strike\nlow,1\nhigh,1000\n")
    command = [f"--config={GALLERY / 'digital.yaml'}", "--book=book.csv", "--output_dir=out"]
    assert main([*command, *flags(QUICK)]) == 0
    with open("out/book.csv") as file:
        values = [float(row["y0"]) for row in csv.DictReader(file)]
    assert values == pytest.approx([10 * math.exp(-0.025), 0])


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--problem.payoff=Digital", "examples/contracts/"),
        ("--problem.payoff.class_path=lightning_fbsde.Digital", "examples/contracts/"),
        ("--problem.payoff.exercise=log(S - 100)", "exercise, line 1, `log(S - 100)`: this has no"),
    ],
)
def test_the_command_says_what_is_wrong(flag, message, capsys):
    assert main([f"--config={GALLERY / 'digital.yaml'}", flag]) == 2
    assert message in capsys.readouterr().err


def test_a_rare_fault_stops_the_run_with_its_line():
    problem = Problem(BlackScholes(100, 0.2), Script(exercise="sqrt(190 - S)"))
    with pytest.raises(fbsde.SettingError, match=r"`sqrt\(190 - S\)`"):
        solve(problem, iterations=1)


@pytest.mark.parametrize(
    ("level", "rebate", "hedged"), [(130, 2, True), (130, 30, False), (90, 0, False)]
)
def test_a_touch_that_reads_its_time_gets_the_choices_of_its_class(level, rebate, hedged):
    side = {"high" if level > 100 else "low": level}
    script = Script([touch(f"pay({rebate} * t); stop()", **side)], exercise=CALL)
    chosen = presets(Problem(fbsde.Bates(100, 0.03), script))["model"]["init_args"]
    assert chosen.get("no_touch", False) == hedged
