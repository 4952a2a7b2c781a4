"""How much memory this process may still take, so that a job that cannot fit is refused before it is killed."""

from pathlib import Path

import psutil

_WORTH_ASKING = 1 << 26  # bytes; asking takes as long as a small fit
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# For each version of cgroups: the limit, the usage, and the part of that which is file cache and can be dropped.
_VERSION_2 = ("memory.max", "memory.current", ("active_file", "inactive_file"))
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file"))


class NotEnoughMemory(MemoryError, ValueError):
    """It is also a ValueError, since the remedy is to ask for something smaller."""


def available_memory() -> int:
    """Return the free bytes, within the limits of a container, a batch scheduler and `ulimit`."""
    return max(min(psutil.virtual_memory().available, *_left_in_cgroups(), *_left_under_ulimit(), 1 << 62), 0)


def require_memory(needed: float, subject: str, remedy: str) -> None:
    """Raise unless so many more bytes are to be had."""
    if needed > _WORTH_ASKING and needed > (free := available_memory()):
        raise NotEnoughMemory(
            f"{subject} would need {needed / 1e9:.2g} GB of memory, but this process may take only {free / 1e9:.2g} "
            f"GB more. {remedy}"
        )


def _left_under_ulimit() -> list[int]:
    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # only Linux and FreeBSD have it
        return []
    used = process.memory_info()
    pairs = ((process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], used.data))
    return [limit - taken for limit, taken in pairs if limit != psutil.RLIM_INFINITY]


def _left_in_cgroups() -> list[int]:
    """Return the bytes that each limit leaves.

    A scheduler sets its limit on the job's own group or on one above it, and a container on the root.
    """
    left = []
    for line in _text(_OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root = _CGROUPS / "memory" if controllers else _CGROUPS
        limit_file, usage_file, cache_keys = _VERSION_1 if controllers else _VERSION_2
        own = Path(group.lstrip("/"))
        for folder in (root / each for each in (own, *own.parents)):
            if (limit := _text(folder / limit_file)).isdigit():
                counts = dict(each.split() for each in _text(folder / "memory.stat").splitlines())
                cache = sum(int(counts.get(key, 0)) for key in cache_keys)
                left.append(int(limit) - int(_text(folder / usage_file) or 0) + cache)
    return left


def _text(file: Path) -> str:
    try:
        return file.read_text().strip()
    except OSError:
        return ""
