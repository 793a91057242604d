"""Bridges the gaps between Wine 8 and Windows. tools/wine.sh installs it as the Windows Python's `sitecustomize`."""

import _winapi
import functools
import sys
import time
from asyncio.windows_events import IocpProactor

# Windows advances its clock 64 times a second, unless a program asks for more.
TICKS_PER_SECOND = 64
LONGEST_WAIT = 0.5  # seconds that asyncio's event loop may sleep; see `select_briefly`

# Wine lacks WMI and CopyFile2. The modules `platform` and `shutil` do without them if they are hidden.
sys.modules["_wmi"] = None
del _winapi.CopyFile2


def read_in_ticks(clock):
    """Return the clock's seconds, rounded down to a tick."""
    return int(clock() * TICKS_PER_SECOND) / TICKS_PER_SECOND


# On Windows, Dask polls the clock until five readings in a row are equal. With Wine's finer clock, they never are.
time.time = functools.partial(read_in_ticks, time.time)


def select_briefly(proactor, timeout=None, select=IocpProactor.select):
    """Wait for events as asyncio does, but no longer than `LONGEST_WAIT`."""
    return select(proactor, LONGEST_WAIT if timeout is None else min(timeout, LONGEST_WAIT))


# On a busy machine Zarr has hung under Wine, with every thread waiting, as if its event loop had missed a wake-up.
IocpProactor.select = select_briefly
