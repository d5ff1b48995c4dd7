"""`python -m motac_jax` is the command `motac-jax`."""

from motac_jax.cli.app import main

raise SystemExit(main())
