"""Running the code blocks of a page."""

import re
import shlex

from support.command import run


def blocks(page):
    return re.findall(r"(?ms)^```(python|console)\n(.*?)^```", page.read_text("utf-8"))


def run_page(page):
    """Run a page's Python and commands in order, and return the names that it defined."""
    names = {"__name__": "manual"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            assert run(*shlex.split(line.removeprefix("$ bayessae "))) == 0, line
    return names
