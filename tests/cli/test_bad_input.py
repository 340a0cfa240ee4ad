import os
from pathlib import Path

import pytest
from jsonargparse import _typehints

from lightning_fbsde.cli.config_files import read_config
from lightning_fbsde.cli.main import main
from tests.helpers import ROOT, run

TEXT = (ROOT / "configs" / "amerasian_d5.yaml").read_text()


def refused(arguments, capsys):
    before = os.listdir()
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert os.listdir() == before
    return line


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--data.stps 3", "Did you mean data.steps?"),
        ("--problem.process.volatilty 3", "Did you mean problem.process.volatility?"),
        ("--model.hiden [3]", "Did you mean model.hidden?"),
        ("--problem.process Hestn", "Did you mean Heston?"),
        ("--config nowhere.yaml", "no file or shipped config nowhere.yaml"),
        ("--ckpt_path nowhere.ckpt", "ckpt_path: there is no file"),
        ("--evaluate_only", "needs ckpt_path"),
        ("--problem.process.volatility -0.2", "problem.process.volatility must be at least 0"),
        ("--problem.process.volatility nan", "problem.process.volatility must be a number"),
        ("--problem.process.rate .nan", "problem.process.rate must be a finite"),
        ("--problem.process.rate 5%", "problem.process.rate: 5% has a percent sign"),
        ("--problem.process.rate 0,05", "problem.process.rate: 0,05 has a decimal comma"),
        ("--problem.process.correlation -0.5", "correlation is not positive semi-definite"),
        ("--problem.process.spot [1,2]", "problem.process.spot has 2 entries"),
        ("--problem.payoff.weights [1,2]", "problem.payoff.weights has 2 entries"),
        ("--problem.payoff.kind cal", "problem.payoff.kind must be one of call, put"),
        ("--problem.maturity 0", "problem.maturity must be positive"),
        ("--problem.exercise_dates [2027-03-04]", "exercise_dates: 2027-03-04 is a date, so set"),
        ("--problem.exercise_dates [0.5,2]", "exercise_dates: 2.0 is after problem.maturity"),
        ("--problem.exercise_dates 30000", "exercise_dates has 30,000 dates; the limit"),
        ("--problem.exercise_dates bermudan", "exercise_dates must be american"),
        ("--problem.maturity 03/04/2027", "maturity: the day-month order of 03/04/2027 is ambig"),
        ("--problem.today 2027-02-30", "problem.today: '2027-02-30' is not"),
        ("--problem.today 2027-01-04 --problem.maturity 2026-01-04", "is before today"),
        ("--problem.payoff.fixings [-0.1,1]", "put its value in problem.payoff.past_fixings"),
        (
            "--problem.process.volatility={0.5:\t0.4,1:\t0.2}",
            "volatility: the total variance falls",
        ),
        ("--data.batch_size 1", "data.batch_size must be a whole number, at least 2"),
        ("--data.batch_size 1e9", "lower data.batch_size"),
        ("--data.substeps 1e10", "data.substeps"),
        ("--evaluation.batch_size 1e9", "lower evaluation.batch_size"),
        ("--problem.process.assets 100 --data.depth 5 --model.embedding null", "GB of memory"),
        ("--problem.process.assets 100 --data.depth 5 --model.embedding null", "model.embedding"),
        ("--model ForwardSigSolver", "use BackwardSigSolver"),
        ("--trainer.precision bf16-true", "trainer.precision"),
        ("--trainer.devices 0", "devices"),
        ("--trainer.max_steps -2", "trainer.max_steps"),
        ("--trainer.devices 2 --trainer.strategy ddp_spawn", "trainer.strategy: use ddp"),
        ("--data.depth 1000", "data.depth must be"),
        ("--trainer.num_nodes 2", "no launcher started other nodes"),
        ("--trainer.limit_test_batches 0", "trainer.limit_test_batches is 0"),
        ("--output_dir nowhere://run", "output_dir: cannot open"),
        ("--runs 0", "runs must be"),
    ],
)
def test_bad_overrides_get_one_line(arguments, message, capsys):
    assert message in refused(
        ["--config", "amerasian_d5", *(a.replace("\t", " ") for a in arguments.split(" "))], capsys
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("volatility:", "volatilty:", "Did you mean problem.process.volatility?"),
        ("data:", "trainer: {max_step: 3}\ndata:", "Did you mean trainer.max_steps?"),
        ("data:", "dta:", "Did you mean data"),
        (" rate: 0.05", " rate: 0.05\n      rate: 0.06", "duplicate key rate"),
        ("rate: 0.05", "rate: 0,05", "problem.process.rate: 0,05 has a decimal comma"),
        ("rate: 0.05", "rate: 5 %", "percent sign"),
        ("rate: 0.05", "rate: .nan", "problem.process.rate must be a finite"),
        ("strike: 100.0", "strike: [99,5, 100,5]", "decimal comma"),
        ("rate: 0.05", "rate: [0.05", "not valid YAML"),
        ("directions: 2", "share_weights:", "model.share_weights must be true or false"),
        (" hidden: [16, 16]", " hidden:", "model.hidden must be a list"),
        ("lightning_fbsde.BasketAsian", "", "problem.payoff.class_path is empty"),
        ("data:", "seed_everything:\ndata:", "seed_everything must be"),
        ("data:", "trainer: 3\ndata:", "trainer must hold settings"),
        (TEXT, "", "must hold sections"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_get_one_line(old, new, message, capsys):
    Path("bad.yaml").write_text(TEXT.replace(old, new))
    assert message in refused(["--config", "bad.yaml"], capsys)


def test_a_checkpoint_from_another_problem_is_refused(capsys):
    run()
    other = ["--config", "barrier", "--ckpt_path", "out/checkpoints/last.ckpt"]
    capsys.readouterr()
    assert "different problem" in refused(other, capsys)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_however_a_file_was_saved_it_reads_the_same(encoding, newline):
    text = "# Prix d'un panier \N{EM DASH} \N{EURO SIGN}\n" + TEXT
    text = text.replace("0.05", "5e-2").replace("substeps: 2", "substeps: 2e0")
    Path("saved.yaml").write_bytes(text.replace("\n", newline).encode(encoding))
    config = read_config(Path("saved.yaml"))
    assert config == read_config(ROOT / "configs" / "amerasian_d5.yaml")
    assert type(config["data"]["substeps"]) is int


def laughs(levels):
    lines = [f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(levels)]
    return "\n".join(["a0: &a0 [1]", *lines])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (laughs(12), "limit of 500,000 values"),
        ("a: &a " + "x" * 10**5 + "\nb: [" + "*a, " * 200 + "]", "aliases written out"),
        ("problem: &a {payoff: *a}", "holds itself"),
        ("problem: " + "[" * 5000 + "]" * 5000, "limit of 32 levels"),
        (
            "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(900)),
            "32 levels",
        ),
        (
            "problem: {maturity: '" + "[" * 5000 + "]" * 5000 + "'}",
            "problem.maturity: it is nested",
        ),
        ("#" * 10_000_001, "limit of 10 MB"),
        ("? [1, 2]\n: 3", "a key must be"),
    ],
    ids=lambda value: value[:12],
)
def test_a_config_beyond_its_limits_is_refused(text, message, capsys):
    Path("bad.yaml").write_text(text)
    assert message in refused(["--config", "bad.yaml"], capsys)


def test_a_long_list_is_checked_once_and_arrives_whole(monkeypatch):
    copied, deepcopy = [], _typehints.deepcopy
    monkeypatch.setattr(_typehints, "deepcopy", lambda x: copied.append(len(str(x))) or deepcopy(x))
    fixings, sizes = [k / 400 for k in range(1, 401)], []
    for count in (100, 400):
        settings = {"problem.payoff.fixings": fixings[:count], "data.substeps": 1}
        assert (
            run("asian_fixings", f"out{count}", **settings)["contract"]["terms"]["fixings"]
            == fixings[:count]
        )
        sizes.append(sum(copied) - sum(sizes))
    assert sizes[1] <= 4 * sizes[0]


@pytest.mark.parametrize("time", ["0.5", "2027-03-04"])
def test_a_setting_of_another_class_is_no_misspelling(time, capsys):
    Path("paying.yaml").write_text(f"problem: {{process: {{cash_dividends: {{{time}: 1}}}}}}")
    line = refused(["--config=hjb_d100", "--config=paying.yaml"], capsys)
    assert "BrownianMotion has no cash_dividends; it is a setting of " in line
    assert "Did you mean" not in line
