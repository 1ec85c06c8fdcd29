"""`python -m comparisons` is the `bayessae` command."""

from comparisons.cli import main

main()
