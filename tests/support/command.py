import sys

import pytest

from comparisons.cli import main

COMMAND = [sys.executable, "-m", "comparisons"]


def run(*arguments):
    """Run the command in this process, and return its exit status."""
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code
