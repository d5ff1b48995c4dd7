"""`python -m motac_jax` is the command `motac-jax`."""

from motac_jax.cli.process import run

raise SystemExit(run())
