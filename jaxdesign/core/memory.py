"""Refusing requests that cannot fit, and sizing chunks."""

import os
from pathlib import Path

import jax

from jaxdesign.core.trees import real_dtype

CHUNK_ELEMENTS = 2**22


def _capacity() -> float:
    limits = [float((jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", "inf"))]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def require(num_elements: float, remedy: str) -> None:
    needed, capacity = num_elements * real_dtype().itemsize, _capacity()
    if needed > 0.8 * capacity:
        raise ValueError(
            f"This run needs about {needed / 1e9:,.1f} GB of memory, and the machine has "
            f"{capacity / 1e9:,.1f} GB. {remedy}"
        )


def rows_per_chunk(row_elements: int, most: int) -> int:
    """A power of two, at most `most`, whose rows together stay small."""
    rows = max(1, min(most, CHUNK_ELEMENTS // max(row_elements, 1)))
    return 1 << (rows.bit_length() - 1)
