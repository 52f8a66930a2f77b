"""A line on the terminal that says what a command is doing, and for how long it has run."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def status(is_quiet: bool) -> Iterator[Callable[[str], None]]:
    """It yields a function that takes the name of each step."""
    if is_quiet or not sys.stderr.isatty():
        yield lambda step: None
        return
    from tqdm import tqdm

    line, is_over = tqdm(bar_format="{desc} [{elapsed}]", leave=False), threading.Event()

    def tick() -> None:  # as nothing else is called while a program compiles
        while not is_over.wait(1):
            line.refresh()

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield line.set_description_str
    finally:
        is_over.set()
        clock.join()
        line.close()
