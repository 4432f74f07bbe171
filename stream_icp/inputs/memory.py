"""How much more memory this process may take."""

import os
import resource
from collections.abc import Iterator
from pathlib import Path

_CGROUP_FILES = {
    # controller: its folder, the file of its limit, and the statistic for memory that the system cannot take back
    "": ("", "memory.max", "anon"),
    "memory": ("memory", "memory.limit_in_bytes", "total_rss"),
}


def free_memory(root: Path = Path("/")) -> int:
    """The fewest bytes that the machine, the control groups and the process's own limits leave, by /proc and /sys."""
    return max(0, min([_left_by_machine(root), *_left_by_cgroups(root), *_left_by_limits(root)]))


def in_bytes(size: float) -> str:
    """A size as a message gives it.

    >>> in_bytes(512 * 2**20), in_bytes(2.5 * 2**30)
    ('512 MiB', '2.5 GiB')
    """
    return f"{size / 2**20:.0f} MiB" if size < 2**30 else f"{size / 2**30:,.1f} GiB"


def _left_by_machine(root: Path) -> int:
    whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return _figures(root / "proc/meminfo").get("MemAvailable", whole)


def _left_by_cgroups(root: Path) -> Iterator[int]:
    """The limit of any group above the process binds it too. A container sees its own group at the top."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controller, group = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        mount, limit_file, used = _CGROUP_FILES[controller]
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            if (limit := _text(folder / limit_file).strip()).isdigit():
                yield int(limit) - _figures(folder / "memory.stat").get(used, 0)


def _left_by_limits(root: Path) -> Iterator[int]:
    status = _figures(root / "proc/self/status")
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield limit - status.get(used, 0)


def _figures(path: Path) -> dict[str, int]:
    """The bytes in lines such as `VmData: 12 kB` and `anon 12288`."""
    figures = {}
    for words in map(str.split, _text(path).splitlines()):
        if len(words) > 1 and words[1].isdigit():
            figures[words[0].rstrip(":")] = int(words[1]) * (1024 if words[-1] == "kB" else 1)
    return figures


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
