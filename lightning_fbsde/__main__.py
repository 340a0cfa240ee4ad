"""`python -m lightning_fbsde` is the `lightning-fbsde` command."""

from lightning_fbsde.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
