"""Keep freed memory for the next array, which would otherwise meet a page fault every 4 kB."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's malloc.h
_KEPT, _LEAST_MAPPED = 2**28, 2**25  # bytes; the latter is the most that glibc allows


def keep_freed_memory() -> None:
    """Have glibc serve all but huge blocks from its heap, and seldom shrink that."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT)
        libc.mallopt(_M_MMAP_THRESHOLD, _LEAST_MAPPED)
