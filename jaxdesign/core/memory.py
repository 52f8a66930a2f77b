"""Refusing requests that cannot fit, and sizing chunks."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from jaxdesign.core import hardware
from jaxdesign.core.errors import check_count
from jaxdesign.core.trees import real_dtype

CHUNK_ELEMENTS = 2**22
_WORKING_COPIES = 32  # of an array, some in float64, that any use of it makes
_USABLE = 0.8  # the rest is for Python, XLA and the user's own arrays
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _group_limits() -> Iterator[int]:
    """Those of the process's cgroup and of each above it. psutil does not read them."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for line in lines:
        _, controllers, place = line.split(":", 2)
        if not controllers:
            root, name = _GROUPS, "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            root, name = _GROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(place.lstrip("/"))
        for folder in (group, *group.parents):
            try:
                yield int((root / folder / name).read_text())
            except (OSError, ValueError):  # not mounted here, or "max"
                continue


def _host_capacity() -> float:
    return min([psutil.virtual_memory().total, *_group_limits()])


def _device_capacity() -> float:
    device = hardware.device()
    if device.platform == "cpu":
        return _host_capacity()
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


def require(remedy: str, *, on_device: float = 0, on_host: float = 0) -> None:
    """Sizes count array elements. A kernel's work is on the device, and kept draws on the host."""
    for place, count, capacity_of in (
        ("the machine", on_host, _host_capacity),
        ("the device", on_device, _device_capacity),
    ):
        needed = count * real_dtype().itemsize
        if count and needed > _USABLE * (capacity := capacity_of()):
            raise ValueError(
                f"This run needs about {needed / 1e9:,.1f} GB of memory, and {place} has "
                f"{capacity / 1e9:,.1f} GB. {remedy}"
            )


def check_size(name: str, value: Any, minimum: int = 1, elements_each: float = 1) -> int:
    """A count that the user gives, of things that are held in memory together."""
    count = check_count(name, value, minimum)
    require(f"Lower {name}.", on_host=_WORKING_COPIES * count * elements_each)
    return count


def rows_per_chunk(row_elements: int, most: int) -> int:
    """A power of two, at most `most`, whose rows together stay small."""
    rows = max(1, min(most, CHUNK_ELEMENTS // max(row_elements, 1)))
    return 1 << (rows.bit_length() - 1)


def power_of_two(value: float, low: int, high: int) -> int:
    """Sizes are rounded down to these, so that few programs are compiled."""
    return 1 << int(math.log2(min(max(value, low), high)))
