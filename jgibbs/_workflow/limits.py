"""The bounds on this process's memory, which other processes may share."""

import os
import platform
from contextlib import suppress
from pathlib import Path

_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _machine() -> str:
    """Containers on one machine have names of their own, but one kernel."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return platform.node()


def memory_limits() -> dict[str, int]:
    """The machine's memory, and what Slurm or a container allows of it. All who share a limit name it alike."""
    machine, limits = _machine(), {}
    with suppress(AttributeError, ValueError, OSError):
        limits[machine] = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controller, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                for file in ("memory.max", "memory.limit_in_bytes"):
                    path = _ALL_GROUPS / controller / folder / file
                    with suppress(OSError, ValueError):
                        # Every container sees its own group at the same path.
                        limits[f"{machine} {path.parent.stat().st_ino}"] = int(path.read_text())
    return limits
