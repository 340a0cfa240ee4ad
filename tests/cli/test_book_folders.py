"""A book loses nothing, and serves nothing stale."""

import signal
from pathlib import Path

import pytest
import yaml

from lightning_fbsde.cli.main import main
from lightning_fbsde.io import files
from tests.cli.test_book import OWN_CONFIG, own_desk, price, stamps, table
from tests.helpers import QUICK, flags

UNITS = "name,problem.payoff.units\nfirst,2\nsecond,3\n"


def test_a_folder_keeps_to_one_book_at_a_time(capsys):
    own_desk()
    rows = price(UNITS, "--config=desk.yaml")
    Path("other.csv").write_text("name\nfirst\n")
    assert main(["--book=other.csv", "--config=desk.yaml", "--output_dir=out", *flags(QUICK)]) == 2
    assert "holds another book" in capsys.readouterr().err
    with files.locked(Path("out")):
        price(UNITS, "--config=desk.yaml", code=2)
    assert "in use" in capsys.readouterr().err and table("out") == rows


def test_an_interrupted_rerun_leaves_no_table_that_looks_current(capsys):
    own_desk()
    price(UNITS, "--config=desk.yaml")
    old, changed = Path("out/book.csv").read_text(), UNITS.replace("3", "13")
    Path("stop").touch()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    price(changed, "--config=desk.yaml", code=130)
    signal.signal(signal.SIGINT, handler)
    assert not Path("out/book.csv").exists() and Path("out/book~1.csv").read_text() == old
    assert float(price(changed, "--config=desk.yaml")["second"]["y0"]) == 13
    assert "2 of 2 priced, 1 reused" in capsys.readouterr().out


def test_a_trade_is_priced_again_once_its_code_has_changed():
    prices = []
    for amount, factor in ((1, 1), (1, 1), (2, 1), (2, 3)):
        Path("terms.py").write_text(f"AMOUNT = {amount}")
        own_desk(amount=f"{factor} * __import__('terms').AMOUNT")
        prices.append(float(price("name\na\n", "--config=desk.yaml")["a"]["y0"]))
    assert prices == [1, 1, 2, 6] and len(files.names(Path("out/replaced"))) == 2


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("problem.process", "{class_path: LocalVolatility, init_args: {spot: 100, quotes: q.csv}}"),
        ("evaluation.scenarios", "[{quotes: q.csv}]"),
        ("problem.process.quotes", "q.csv"),
    ],
)
def test_a_trade_is_priced_again_wherever_it_names_its_quotes(column, cell):
    config = yaml.safe_load(OWN_CONFIG)
    market = {"spot": 100, "quotes": {1: {100: 0.2}}}
    config["problem"]["process"] = {"class_path": "LocalVolatility", "init_args": market}
    Path("desk").mkdir()
    Path("desk/book.csv").write_text(f'name,{column}\na,"{cell}"\n')
    own_desk()
    Path("desk.yaml").write_text(yaml.safe_dump(config))
    times = []
    for volatility in (0.2, 0.2, 0.4):
        Path("desk/q.csv").write_text(f"expiry,strike,volatility\n1,100,{volatility}\n")
        given = ["--book=desk/book.csv", "--config=desk.yaml", "--output_dir=out", *flags(QUICK)]
        assert main(given) == 0
        times.append(stamps("out"))
    assert times[0] == times[1] != times[2]
