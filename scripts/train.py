"""Train and evaluate: python scripts/train.py --config configs/lookback.yaml"""

from lightning_fbsde.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
