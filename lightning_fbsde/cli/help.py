"""`--help`, which must answer before torch is imported."""

HELP = """\
usage: lightning-fbsde --config FILE_OR_NAME [--section.key VALUE ...]

Prices and hedges a contract by solving its forward-backward SDE. It trains networks on simulated
paths, and then reports a 95% interval from fresh ones. scripts/train.py is the same command.

examples:
  lightning-fbsde --config lookback
  lightning-fbsde --config barrier --problem.payoff.strike 95 --evaluation.greeks '[delta,vega]'
  lightning-fbsde --config examples/contracts/cliquet.yaml --evaluation.cash_flows true
  lightning-fbsde --config american_put --history examples/simulated_history.csv
  lightning-fbsde --book examples/book.csv

what to price:
  -c, --config FILE_OR_NAME    a YAML file, or a shipped config; repeat it to lay one over another
  --list_configs               list the shipped configs
  --problem.process.KEY V      change the market, such as its spot or volatility
  --problem.payoff.KEY V       change the contract, such as its strike
  --problem.driver CLASS       a nonlinear driver, such as FundingRates
  --problem.maturity TIME      in years, as a tenor such as 6M, or as a date
  --problem.exercise_dates S   a schedule, or american
  --book FILE                  price each row of a CSV of trades

what to report:
  --evaluation.tolerance X     the relative standard error to reach (0.0005)
  --evaluation.greeks LIST     any of [delta,gamma,vega,rho,theta,dividend,correlation,
                               cross_gamma,quote_vega]
  --evaluation.scenarios LIST  other markets, such as '[{"spot": 90}, {"spot": "-10%"}]'
  --evaluation.cash_flows true the expected payments by date
  --evaluation.exposure true   the law of the value by date
  --history FILE               value and hedge along a CSV of dated prices

how to run:
  --output_dir FOLDER          by default a new one under runs/, for tensorboard --logdir runs
  --seed_everything N          fixes the weights and the paths (0)
  --runs N                     repeat over N seeds, and report the mean
  --trainer.max_steps N        training steps; by default, as many as pay for themselves
  --trainer.devices N          train and evaluate on N devices
  --ckpt_path FILE             resume from a checkpoint
  --weights_from FOLDER        start from an earlier run's weights
  --evaluate_only              with either of those two, do not train
  --no_imports                 build only this package's classes; use it for other people's files
  --print_config               print every setting as it would be used, and exit
  --version

more settings:
  --help SECTION               those of problem, data, model, evaluation or trainer (Lightning's)
  --help CLASS                 those of a class, such as KnockOut, Heston, Script or FundingRates
  --help all                   every flag
"""


def topic_asked(arguments: list[str]) -> str | None:
    """The word after --help; empty if it stands alone, and None if help is not asked for."""
    for at, argument in enumerate(arguments):
        flag, _, topic = argument.partition("=")
        if flag in ("-h", "--help"):
            following = "".join(arguments[at + 1 : at + 2])
            return topic or ("" if following.startswith("-") else following)
    return None
