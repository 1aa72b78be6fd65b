"""Settings of the whole process, which a command may change and a library must not."""

import contextlib
import ctypes
import os
import platform
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def set_threads(threads: Any, workers: int) -> None:
    """Give torch ``threads`` threads or, if that is None, one worker's share of the cores."""
    import torch

    from zcnn._checks import check_int

    if threads is not None:
        torch.set_num_threads(check_int("threads", threads, 1, 1024))
    elif workers > 1:
        torch.set_num_threads(max(1, min(torch.get_num_threads(), cores() // workers)))


def keep_freed_memory() -> None:
    """Have glibc keep up to 256 MB of freed memory, which it would otherwise fault in again for every batch."""
    if platform.libc_ver()[0] == "glibc":
        with contextlib.suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_TRIM_THRESHOLD, 2**28)
            mallopt(_M_MMAP_THRESHOLD, 2**25)
