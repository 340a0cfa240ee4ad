import csv
import gc
import json
import os
import signal
import sys
from pathlib import Path

import pytest

import lightning_fbsde as fbsde
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.command_line import CommandLine
from lightning_fbsde.cli.main import main
from lightning_fbsde.io.book import read_book
from lightning_fbsde.io.tables import MOST_ROWS
from tests.helpers import QUICK, ROOT, TRAIN, flags, result, run, run_process

STRIKE = "problem.payoff.strike"
STRIKES = f"name,{STRIKE}\nlow,95\nmiddle,\nhigh,105\n"
OWN = """
import os, signal
import lightning_fbsde as fbsde


class Claim(fbsde.Payoff):
    def __init__(self, units: float = 1.0):
        self.units = units

    def terminal(self, paths):
        if self.units == 13 and os.path.exists("stop"):
            os.remove("stop")
            signal.raise_signal(signal.SIGINT)
        return {amount} * self.units + 0 * paths.x[:, -1, 0] / (self.units and 1 or [][0])
"""
OWN_CONFIG = """
problem:
  process: {class_path: lightning_fbsde.BlackScholes, init_args: {rate: 0}}
  payoff: {class_path: desk.Claim}
"""


def price(text, *more, code=0, folder="out"):
    Path("trades.csv").write_text(text)
    given = ["--book=trades.csv", *flags(QUICK), *more]
    assert main(given + [f"--output_dir={folder}"] * bool(folder)) == code
    return table(folder) if code < 2 and folder else None


def table(folder):
    with Path(folder, "book.csv").open() as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def own_desk(folder=".", amount=1):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "desk.py").write_text(OWN.format(amount=amount))
    Path(folder, "desk.yaml").write_text(OWN_CONFIG)


def stamps(folder):
    return {
        file.parent.name: file.stat().st_mtime_ns for file in Path(folder).glob("*/result.json")
    }


@pytest.mark.slow
def test_a_row_gives_what_its_own_command_gives_in_any_order():
    rows = price(STRIKES, "--config=barrier")
    assert list(rows) == ["low", "middle", "high"]
    assert list(rows["low"]) == [
        *("name", "y0", "stderr", "ci95_low", "ci95_high", "trusted", "warnings", "error")
    ]
    alone, within = run("barrier", "alone", **{STRIKE: 105}), result("out/high")
    assert {**alone, "seconds": 0} == {**within, "seconds": 0}
    written = [float(rows["high"][key]) for key in ("y0", "stderr", "ci95_low", "ci95_high")]
    assert written == pytest.approx([alone["y0"], alone["stderr"], *alone["ci95"]], rel=1e-7)
    assert rows["high"]["trusted"] == "false" and alone["warnings"][0] in rows["high"]["warnings"]

    other = price(f"name,{STRIKE}\nhigh,105\nlow,95\n", "--config=barrier", folder="other")
    assert other == {name: rows[name] for name in other}


def test_bad_rows_get_their_errors_and_the_others_are_priced(capsys):
    own_desk()
    rows = price(
        f"name,config,{STRIKE},problem.payoff.units,problem.exercise_dates,problem.process.volatility\n"
        "percent,,,,,20%\nno config,barier\nno strike,lookback,90\nunquoted,,[90,100],,,\n"
        "broken class,desk.yaml,,0\nmissing,,,,#N/A\n,,90\nodd,,,,,4.5\ngood,,90\n",
        "--config=barrier",
        code=1,
    )
    errors = {name: row["error"] for name, row in rows.items()}
    for name, part in {
        "percent": "problem.process.volatility",
        "no config": "Did you mean barrier?",
        "no strike": "FloatingLookback has no strike",
        "unquoted": "in quotes",
        "broken class": "IndexError",
        "missing": "problem.exercise_dates",
        "": "has no name",
    }.items():
        assert part in errors[name] and rows[name]["y0"] == ""
    assert errors["good"] == "" and float(rows["good"]["y0"]) > 10
    assert "problem.process.volatility" in rows["odd"]["warnings"]
    assert "7 FAILED" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("name,problem.payoff.strik\na,1\n", [], f"Did you mean {STRIKE}?"),
        ("name,Strike\na,1\n", [], f"Did you mean {STRIKE}?"),
        ("name,trader\na,\n", [], "unknown setting trader"),
        ("name,desk\na,\n", [], "To carry it through, head it #desk"),
        ("name,output_dir\na,/x\n", [], "output_dir cannot be a column"),
        (STRIKES, ["--evaluation.tolerence=1"], "Did you mean evaluation.tolerance?"),
        (STRIKES, ["--ckpt_path=x"], "takes no ckpt_path"),
        (STRIKES + "LOW,90\n", [], "the name 'low' is repeated"),
        (f"name,{STRIKE},{STRIKE}\na,1,2\n", [], "is repeated"),
        (f"trade,{STRIKE}\na,1\n", [], "no column called name"),
        ("name\n", [], "has no trades"),
        (f'name,{STRIKE}\n"a,1\nb,2\n', [], "check the quotes"),
        pytest.param("name\n" + "a\n" * (MOST_ROWS + 1), [], "limit of 20,000", id="too long"),
    ],
)
def test_a_bad_book_is_refused_before_any_work(text, more, message, capsys):
    price(text, "--config=barrier", *more, code=2)
    assert message in capsys.readouterr().err and not Path("out").exists()


def test_a_stopped_book_goes_on_and_a_changed_row_is_priced_again(capsys):
    own_desk()
    Path("stop").touch()
    text = "name,problem.payoff.units\nfirst,2\nsecond,13\nthird,3\n"
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    price(text, "--config=desk.yaml", code=130, folder=None)
    signal.signal(signal.SIGINT, handler)
    assert "Run the same command again" in capsys.readouterr().err
    assert list(before := stamps("runs/trades")) == ["first"]

    price(text, "--config=desk.yaml", folder=None)
    assert [float(row["y0"]) for row in table("runs/trades").values()] == [2, 13, 3]
    assert (whole := stamps("runs/trades"))["first"] == before["first"]

    rows = price(text.replace(",3", ",4"), "--config=desk.yaml", folder="runs/trades")
    assert float(rows["third"]["y0"]) == 4 and result("runs/trades/replaced/third~1")["y0"] == 3
    assert {**stamps("runs/trades"), "third": 0} == {**whole, "third": 0}

    price("name\nfirst\n", "--config=desk.yaml", folder=None)
    assert list(table("runs/trades_2")) == ["first"]


def test_a_rows_contract_and_classes_do_not_reach_other_rows():
    own_desk("london", amount=1)
    own_desk("tokyo", amount=100)
    text = "name,config\nlondon,london/desk.yaml\ntokyo,tokyo/desk.yaml\n"
    rows = price(text, "--config=bermudan_put")
    assert [float(row["y0"]) for row in rows.values()] == [1, 100]
    assert result("out/tokyo")["lower"] is None and "desk" not in sys.modules


def test_no_imports_covers_cells_and_their_configs():
    own_desk()
    text = "name,config,problem.payoff.class_path\na,desk.yaml,\nb,barrier,desk.Claim\n"
    rows = price(text, "--no_imports", code=1)
    assert all("no_imports" in row["error"] for row in rows.values())
    assert not Path("__pycache__").exists()


def test_a_name_is_never_a_path_or_a_formula():
    names = ["../up", "/abs", "a/b", "a_b", "..", "book.csv", "NUL", "=1+1", "x;@y", "n" * 300]
    Path("trades.csv").write_text("\n".join(["name,runs", *(f"{name},0" for name in names)]))
    with pytest.warns(fbsde.UntrustedResult, match="10 FAILED"):
        rows = fbsde.solve_book("trades.csv", "barrier", "out", progress=False)
    assert [row["name"] for row in rows] == names
    folders = {Path(row["folder"]) for row in rows}
    assert len(folders) == len(names) and {f.resolve().parent for f in folders} == {
        Path("out").resolve()
    }
    assert all(len(f.name) < 100 and f.name not in ("book.csv", "NUL") for f in folders)
    assert {"'=1+1", "x;'@y"} < set(table("out"))


@pytest.mark.filterwarnings("ignore::lightning_fbsde.UntrustedResult")
def test_solve_book_takes_settings_and_keeps_no_solver():
    Path("trades.csv").write_text(
        f"name,{STRIKE},problem.payoff.class_path,evaluation.greeks\none,90,Vanilla,[delta]\n"
        'two,"[90, 110]",Vanilla,\n'
    )

    def solvers():
        gc.collect()
        return sum(issubclass(type(each), fbsde.SigSolver) for each in gc.get_objects())

    before = solvers()
    settings = {**QUICK, "problem.process.class_path": "BlackScholes", "model.hidden": [8]}
    one, two = fbsde.solve_book(Path("trades.csv"), None, "memory://books/a", settings, False)
    assert solvers() <= before
    assert one["ci95_low"] < one["y0"] < one["ci95_high"] and 0.5 < one["delta"] < 1
    assert two["y0"][0] > two["y0"][1] and two["delta"] is None and len(two["ci95_low"]) == 2


@pytest.mark.parametrize(
    ("content", "decimal", "expected"),
    [
        ("Desk 4\r\nName;a;b\r\nx;0,25;1.250,5\r\n".encode("utf-16"), None, ["0.25", "1250.5"]),
        (b'name,a,b,\nx,"$1,250.5",100.125,\n', None, ["1250.5", "100.125"]),
        (b"name\ta\tb\nx\t1,125\t0,5\n", None, ["1.125", "0.5"]),
        (b"name|a|b\nx|27.03.2027|[1, 2]\n", None, ["27.03.2027", "[1, 2]"]),
        (b"sep=;\nname;a;b\nx;1.250;1,250\n", "comma", ["1250", "1.250"]),
        (b"name;a;b\nx;1,250;3\n", None, None),
        (b"name;a;b\nx;1.250;3\ny;0,5;\n", None, None),
    ],
)
def test_numbers_are_read_as_a_spreadsheet_wrote_them(content, decimal, expected):
    Path("trades.csv").write_bytes(content)
    columns, (trade, *_) = read_book("trades.csv", decimal)
    assert columns == ["a", "b"] and trade.name == "x"
    assert list(trade.cells.values()) == expected if expected else "book_decimal" in trade.error


SPY = """
import os, pathlib, time
from pytorch_lightning import Callback


class Spy(Callback):
    def on_fit_start(self, trainer, solver):
        pathlib.Path(f"seen_{os.getpid()}").touch()
        for _ in range(600):  # Until the other rank has a row too.
            if len(list(pathlib.Path().glob("seen_*"))) > 1:
                return
            time.sleep(0.1)
"""


@pytest.mark.slow
def test_two_ranks_share_out_the_rows():
    Path("spy.py").write_text(SPY)
    Path("spy.yaml").write_text("trainer: {callbacks: [{class_path: spy.Spy}]}")
    alone = price(STRIKES, "--config=barrier")
    launcher = ["-m", "torch.distributed.run", "--nproc_per_node=2", "--master_addr=127.0.0.1"]
    launcher.append(f"--master_port={20_000 + os.getpid() % 10_000}")
    given = ["--book=trades.csv", "--config=barrier", "--config=spy.yaml", *flags(QUICK)]
    env = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(ROOT)}
    done = run_process([TRAIN[0], *launcher, TRAIN[1], *given], env=env)
    assert done.stdout.count("run folder") == 1 and len(list(Path().glob("seen_*"))) == 2
    assert [folder.name for folder in Path("runs").iterdir()] == ["trades"]
    for name, row in table("runs/trades").items():
        assert float(row["y0"]) == pytest.approx(float(alone[name]["y0"]), rel=1e-5)
        assert json.loads(Path("runs/trades", name, "result.json").read_text())["world_size"] == 1


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("trainer.callbacks.help", "planted.Thing"),
        ("trainer.logger.help", "planted.Thing"),
        ("trainer.callbacks.help=planted.Thing #", "1"),
        ("trainer.callbacks+", "[planted.Thing]"),
        ("trainer.callbacks.dict_kwargs.x", "planted.Thing"),
        ("trainer.profiler", "'planted.Thing'"),
        ("trainer.plugins", "- planted.Thing"),
        ("model.optimiser", "planted.Thing"),
        ("evaluation.scenarios", r'[{""class\x5fpath"": ""planted\x2eThing""}]'),
        ("history", "planted.csv"),
    ],
)
def test_no_imports_leaves_a_column_no_way_to_run_a_file(column, cell, monkeypatch):
    Path("planted.py").write_text("open('ran', 'w')")
    Path("trades.csv").write_text(f'name,{column}\na,"{cell}"\n')
    if column == "history":  # Nor may a name open its folder to later imports.
        line = CommandLine.read(["--no_imports", f"--{column}={cell}"])
        assert Arguments.of(line).import_paths == []
    monkeypatch.syspath_prepend(".")
    assert main(["--book=trades.csv", "--config=barrier", "--no_imports", *flags(QUICK)]) in (1, 2)
    assert not Path("ran").exists()


def test_tenors_are_read_whatever_their_case_and_remarks_are_carried_through(capsys):
    own_desk()
    rows = price(
        "name,Comment,problem.maturity,problem.payoff.units,#desk\n"
        'a,=sold,3 MOS,"USD 1,250.5",rates\nb,,6MTH,,\nc,call Ann,JUN27,,\nd,,1,3 MOS,\n'
        "serial,,46493,,\nTotal,,1,1250.5,\n",
        "--config=desk.yaml",
        code=1,
    )
    assert [result(f"out/{name}")["contract"]["maturity"] for name in "ab"] == [0.25, 0.5]
    assert "JUN27" in rows["c"]["error"] and "3 MOS" in rows["d"]["error"]
    assert [row["Comment"] for row in rows.values()] == ["'=sold", "", "call Ann", "", "", ""]
    assert "may be a date" in rows["serial"]["error"] and "a sum" in rows["Total"]["error"]
    assert rows["a"]["#desk"] == "rates" and float(rows["a"]["y0"]) == 1250.5
    assert "USD 1,250.5 is read as 1250.5" in capsys.readouterr().out


def test_a_trade_that_expires_today_is_worth_its_payoff():
    digital = ROOT / "examples" / "contracts" / "digital.yaml"
    rows = price(
        f"name,config,{STRIKE},problem.process.spot,problem.maturity\n"
        "in,barrier,95,100,\nat,barrier,100,100,\nout,barrier,80,89,\nput,american_put,40,36,0D\n"
        "lookback,lookback,,1,\n"
        f"late,barrier,95,100,2027-01-03\ndigital,{digital},,106,\n",
        "--problem.today=2027-01-04",
        "--problem.maturity=2027-01-04",
        code=1,
    )
    assert "before today" in rows.pop("late")["error"]
    assert {name: float(row["y0"]) for name, row in rows.items()} == {
        "in": 5,
        "at": 0,
        "out": 0,
        "put": 4,
        "digital": 10,
        "lookback": 0,
    }
    assert all(row["trusted"] == "true" and row["stderr"] == "0" for row in rows.values())
    assert run("out/in/config.yaml", "again") == result("out/in")
