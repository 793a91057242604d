"""The cores and the memory that this process really has, which in a container may be less than the machine's."""

import math
import os
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_MEMINFO = Path("/proc/meminfo")
_SHARE_OF_FREE_MEMORY = 0.7  # the rest is left to other programs and to the file cache
_ASSUMED_MEMORY = 8 * 10**9  # bytes, as in a modest laptop; used only if the system will not say


def usable_cores() -> int:
    """Return how many cores this process may use, by its affinity and any CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _control_groups("cpu"):
        # The CPU time that is allowed in each period, and that period, in cgroup version 2 or else version 1.
        quota = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:  # version 1 writes -1 for no limit
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


def usable_memory() -> int:
    """Return the default of `--memory` in bytes: a share of what is free, or of a container's limit."""
    limits = [_free_memory()]
    for group in _control_groups("memory"):
        # Above memory.high a process is not killed, but is throttled to a crawl.
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
    return int(_SHARE_OF_FREE_MEMORY * min(limits))


def _free_memory() -> int:
    """Return the bytes that the system can hand out without swapping."""
    # On Linux, read the figure (in KiB) directly, to save the time of importing psutil.
    with suppress(OSError, ValueError, IndexError):
        return 1024 * int(_MEMINFO.read_text().partition("MemAvailable:")[2].split()[0])

    import psutil

    try:
        return int(psutil.virtual_memory().available)
    except OSError:  # as in a sandbox that hides /proc
        return _ASSUMED_MEMORY


def _control_groups(controller: str) -> list[Path]:
    """Return the folders of this process's cgroup and of its ancestors, whose limits all apply, in version 2 or 1."""
    groups: list[Path] = []
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            # A line is like "4:cpu,cpuacct:/a/b" in version 1, and "0::/a/b" in version 2.
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                groups += [_CGROUPS / controllers / folder for folder in (own, *own.parents)]
    return groups


def _numbers(*files: Path) -> list[int]:
    """Read the whole numbers in these files. There are none if a file is missing, or says "max"."""
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
