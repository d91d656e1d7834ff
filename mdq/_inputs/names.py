"""The names of coordinates."""

from collections.abc import Sequence


def listed(names: Sequence[str], most: int = 8) -> str:
    """A few names, for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
