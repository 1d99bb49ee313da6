"""`python -m jaxcal`, which is the `jaxcal` command."""

from jaxcal.cli.main import main

main()
