import csv
import json
import math
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import lightning_fbsde as fbsde
from benchmarks.oracles.exposure import put_beside_forward
from lightning_fbsde.cli.main import main
from tests.cli.test_book import price, stamps
from tests.helpers import QUICK, ROOT, SIGMAS, TRAIN, flags, result, run_process

MARKET = """
problem:
  names: [A, B]
  process:
    class_path: BlackScholes
    init_args: {spot: [100, 50], volatility: [0.25, 0.35], correlation: 0.5, rate: 0.03}
  payoff: {class_path: Vanilla}
"""
HEADER = "name,netting_set,counterparty_spread,quantity,problem.assets,problem.payoff.kind,"
FOUR = f"""{HEADER}problem.payoff.strike,problem.maturity
first,bank,0.02,10,A,call,100,2
second,bank,,-15,B,call,55,1
third,bank,,-8,A,put,90,2
fourth,bank,,12,B,put,45,0.5
"""
SCRIPT = "problem: {payoff: {class_path: Script, init_args: %s}}"
EXPOSED = ("--config=market.yaml", "--evaluation.exposure=true")


@pytest.fixture(autouse=True)
def _market(_scratch_folder):
    Path("market.yaml").write_text(MARKET)


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def totals(folder="out"):
    return {row["netting_set"]: row for row in rows(f"{folder}/totals.csv")}


def solved(text, **settings):
    Path("trades.csv").write_text(text)
    settings = {"evaluation.exposure": True, **settings}
    return fbsde.solve_book("trades.csv", "market.yaml", "out", settings, progress=False)


def profile(name="bank"):
    table = rows(f"out/netting_sets/{name}/exposure.csv")
    return {key: np.array([float(row[key]) for row in table]) for key in table[0]}


def test_totals_sum_prices_greeks_by_name_and_scenarios():
    text = "name,netting_set,quantity,problem.assets,problem.payoff\n"
    text += 'one,bank,2,B,Vanilla\nboth,bank,-3,"[B, A]",Basket\nalone,,,A,Vanilla\n'
    risk = (
        "--evaluation.greeks=[delta,correlation]",
        '--evaluation.scenarios=[{spot: {A: "-10%"}}]',
    )
    book = price(text, "--config=market.yaml", *risk)
    assert [row["quantity"] for row in book.values()] == ["2", "-3", "1"]
    one, both, alone = (result(f"out/{name}") for name in book)
    bank, whole = totals().values()
    assert float(bank["y0"]) == pytest.approx(2 * one["y0"] - 3 * both["y0"])
    assert float(whole["y0"]) == pytest.approx(float(bank["y0"]) + alone["y0"])
    assert float(bank["stderr"]) == pytest.approx(2 * one["stderr"] + 3 * both["stderr"])
    change = alone["scenarios"][0]["change"] - 3 * both["scenarios"][0]["change"]
    assert float(whole["scenario_1_change"]) == pytest.approx(change) and change
    found = {tuple(row.values())[:4]: float(row["value"]) for row in rows("out/risk.csv")}
    (b,), (in_b, in_a), (a,) = (each["greeks"]["delta"]["value"] for each in (one, both, alone))
    assert found["all", "delta", "A", ""] == pytest.approx(a - 3 * in_a)
    assert found["bank", "delta", "B", ""] == pytest.approx(2 * b - 3 * in_b)
    correlation = both["greeks"]["correlation"]["value"][0][1]
    assert found["all", "correlation", "A", "B"] == pytest.approx(-3 * correlation)


@pytest.mark.slow
def test_errors_cancel_only_for_the_same_trade_and_shrink_only_across_seeds():
    text = (
        "name,netting_set,quantity,seed_everything\na,same,2,\nb,same,-2,\nc,apart,1,1\nd,apart,1,2"
    )
    book = price(text, "--config=barrier")
    assert (totals()["same"]["y0"], totals()["same"]["stderr"]) == ("0", "0")
    apart = math.hypot(float(book["c"]["stderr"]), float(book["d"]["stderr"]))
    assert float(totals()["apart"]["stderr"]) == pytest.approx(apart)


@pytest.mark.slow
def test_a_failed_row_leaves_its_totals_incomplete_and_a_new_quantity_prices_nothing(capsys):
    text = "name,netting_set,quantity,problem.assets\na,good,1,A\nb,bad,1,A\nc,bad,1,D\nd,,ten,A\n"
    book = price(text, *EXPOSED[:1], "--evaluation.greeks=[delta]", code=1)
    assert "D is not in problem.names" in book["c"]["error"] and "quantity" in book["d"]["error"]
    assert [row["complete"] for row in totals().values()] == ["true", "false", "false"]
    assert [row["complete"] for row in rows("out/risk.csv")] == ["true", "false", "false"]
    assert "INCOMPLETE" in capsys.readouterr().out and totals()["bad"]["trusted"] == "false"
    before = stamps("out")
    price("name,quantity,problem.assets\na,5,A\n", *EXPOSED[:1], "--evaluation.greeks=[delta]")
    assert stamps("out") == before and Path("out/totals~1.csv").exists()
    assert float(totals()["all"]["y0"]) == pytest.approx(5 * float(book["a"]["y0"]))


@pytest.mark.parametrize("cells", ["n/a,1", "0.02,(80)"])
def test_the_book_has_no_cva_while_a_set_lacks_its_own(cells):
    price(f"name,netting_set,counterparty_spread,quantity\na,bank,{cells}", *EXPOSED, code=1)
    assert [row["cva"] for row in totals().values()] == ["", ""]


def test_a_set_whose_trades_expire_today_has_no_credit_risk():
    text = "name,netting_set,counterparty_spread,problem.assets,problem.payoff.strike\n"
    dates = {"start": "2027-01-04", "today": "2027-02-04", "maturity": "2027-02-04"}
    stated = [f"--problem.{key}={day}" for key, day in dates.items()]
    price(text + "a,bank,0.02,A,90", *EXPOSED, *stated)
    for row in totals().values():
        assert (float(row["y0"]), row["cva"], row["dva"], row["error"]) == (10, "0", "0", "")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("problem.process.rate\na,x,0.03\nb,x,0.04", "b differs from a: problem.process.rate is"),
        ("own_spread\na,x,0.01\nb,x,0.02", "two values of own_spread"),
        ("quantity\na,x,1\nb,X,1", "'X' has the name of the netting_set 'x'"),
        ("quantity\na,All,1", "the whole book's total"),
    ],
)
def test_a_netting_set_that_is_not_one_is_refused_before_any_work(text, message, capsys):
    price(f"name,netting_set,{text}", *EXPOSED, "--problem.assets=A", code=2)
    assert message in capsys.readouterr().err and not Path("out").exists()


@pytest.mark.slow
def test_a_bermudan_and_its_opposite_net_to_nothing_and_a_driver_does_not_net():
    text = "name,netting_set,counterparty_spread,quantity,problem.driver,"
    text += "problem.driver.borrowing_rate\n"
    text += "long,flat,0.02,3,\nshort,flat,,-3,\nfunded,other,,1,FundingRates,0.1\n"
    price(text, "--config=bermudan_put", EXPOSED[1], "--data.steps=5", code=1)
    assert [totals()["flat"][key] for key in ("cva", "cva_stderr", "dva")] == ["0"] * 3
    assert not np.any([profile("flat")[key] for key in ("mean_positive", "quantile_97.5")])
    assert "netting needs plain discounting" in totals()["other"]["error"]


@pytest.mark.slow
def test_four_options_have_the_exposure_of_their_formulas_and_it_is_kept():
    (bank, _), exposure = solved(FOUR).totals, profile()
    assert abs(bank["y0"] - 57.451) < SIGMAS * bank["stderr"] < 1
    assert abs(bank["cva"] - 4.609) < 2 * bank["cva_stderr"] < 0.02 * 4.609
    at = np.abs(exposure["t"] - 0.6).argmin()
    assert exposure["mean_positive"][at] == pytest.approx(76.31, rel=0.01)
    written = Path("out/netting_sets/bank/exposure.png").stat().st_mtime_ns
    assert solved(FOUR).totals[0] == bank
    assert Path("out/netting_sets/bank/exposure.png").stat().st_mtime_ns == written


@pytest.mark.slow
def test_a_bermudan_put_beside_a_forward_has_the_cva_of_a_lattice():
    Path("forward.yaml").write_text(SCRIPT % '{events: [{dates: 1, do: "pay(S - 100)"}]}')
    text = f"{HEADER}problem.exercise_dates,config\nput,bank,0.03,1,A,put,12,\n"
    bank, _ = solved(f"{text}forward,bank,,0.5,A,,,forward.yaml").totals
    price, cva = put_beside_forward(100, 0.25, 0.03, 100, 12, 0.5, 0.03)
    assert bank["ci95_low"] - 0.002 < price < bank["ci95_high"] + 0.002
    assert abs(bank["cva"] - cva) < min(0.015 * cva, 2 * bank["cva_stderr"])


@pytest.mark.slow
@pytest.mark.parametrize("process", ["BlackScholes", "Merton"])
def test_trades_that_replicate_each_other_leave_little_exposure_though_barely_trained(process):
    """A knock-in and a knock-out are the vanilla, path by path."""
    text = "name,netting_set,counterparty_spread,quantity,problem.payoff\n"
    text += "in,flat,0.02,1,KnockIn\nout,flat,,1,KnockOut\nplain,flat,,-1,Vanilla\nlong,one,0.02,1,"
    settings = {"problem.assets": "A", "problem.process": process, "trainer.max_steps": 10}
    with pytest.warns(fbsde.UntrustedResult):
        book = solved(text, **settings, **{"evaluation.max_paths": 8192})
    flat, one, _ = book.totals
    assert flat["cva"] < 2 * flat["cva_stderr"] and flat["cva"] < 0.03 * one["cva"]
    # A long option's discounted value is a martingale.
    assert abs(one["cva"] - book[3]["y0"] * -math.expm1(-0.02)) < 2 * one["cva_stderr"]


@pytest.mark.slow
def test_choices_and_payments_that_wait_are_in_the_mean_value():
    do = "if rights > 0 and holder_chooses():\\n rights -= 1\\n pay(S - 95, after='3M')"
    events = f'{{state: {{rights: 2}}, events: [{{dates: [0.25, 0.5], do: "{do}"}}]}}'
    Path("swing.yaml").write_text(SCRIPT % events)
    (swing,) = solved("name,netting_set,config,problem.assets\nswing,bank,swing.yaml,A")
    exposure = profile()
    today = exposure["mean"] * np.exp(-0.03 * exposure["t"])
    assert today[exposure["t"] < 0.49] == pytest.approx(swing["y0"], rel=0.01)
    assert 0 < today[np.abs(exposure["t"] - 0.6).argmin()] < 0.7 * swing["y0"]
    assert abs(today[exposure["t"] > 0.76]).max() < 1e-3 * swing["y0"]


@pytest.mark.slow
def test_the_example_goes_from_one_day_to_the_next_and_on_two_ranks():
    example = ROOT / "examples" / "portfolio"
    given = [f"--book={example}/trades.csv", f"--config={example}/monday.yaml", *flags(QUICK)]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--master_addr=127.0.0.1"]
    torchrun.append(f"--master_port={20_000 + os.getpid() % 10_000}")
    loopback = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    run_process(
        [*torchrun, "--nproc_per_node=2", TRAIN[1], *given, "--output_dir=two"], env=loopback
    )
    assert main([*given, "--output_dir=one"]) == 0
    assert totals("one") == totals("two") and float(totals("one")["all"]["cva"]) > 0
    later = [f"--config={example}/tuesday.yaml", "--weights_from=one", "--evaluate_only"]
    assert main([*given, *later, "--output_dir=next"]) == 0
    note = json.loads(Path("next/phoenix/result.json").read_text())
    assert note["steps"] == 0 and "2.5 is fixed" in " ".join(note["contract"]["replayed"])
