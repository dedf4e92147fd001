"""Runs the examples of the manual, word for word."""

import re
import sys

from tests.support.tools import ROOT, run


def follow(page, folder, real_data):
    """Run a page's blocks of shell and Python in their order, and return what they print.

    The datasets are there already, so a page's first command downloads nothing.
    """
    if not (folder / "data").exists():
        (folder / "data").symlink_to(real_data)
    printed = ""
    for language, code in re.findall(
        r"```(sh|python)\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.S
    ):
        interpreter = ["sh", "-ec"] if language == "sh" else [sys.executable, "-c"]
        printed += run(*interpreter, code, cwd=folder, env={"PYTHONPATH": str(ROOT)}).stdout
    return printed
