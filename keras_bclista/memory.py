"""Checks that work fits in memory before it is allocated."""

from pathlib import Path

import psutil

from keras_bclista.errors import InputError

GIB = 2**30
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_bytes() -> int:
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(_CONTAINER_LIMIT.read_text()) - psutil.Process().memory_info().rss)
    except (OSError, ValueError):  # no container, or one without a limit
        return free


def require_memory(num_bytes: float, purpose: str, remedy: str) -> None:
    available = available_bytes()
    if num_bytes > available:
        raise InputError(
            f"{purpose} needs about {num_bytes / GIB:,.1f} GiB of memory and "
            f"{available / GIB:.1f} GiB is free; {remedy}"
        )
