"""Run the examples in pages of the manual, and put what each prints below it."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def with_outputs(page):
    names = {"__name__": "page"}

    def run(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match[2], names)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return match[1] + (f"\n```text\n{lines}```\n" if lines else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return EXAMPLE.sub(run, page)


for path in map(Path, sys.argv[1:]):
    path.write_text(with_outputs(path.read_text("utf-8")), "utf-8")
