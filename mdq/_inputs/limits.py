"""The sizes past which a verb would run out of memory or take days, and is refused at once."""


def require_at_most(verb: str, what: str, size: float, most: float, way_out: str) -> None:
    """Refuse a size past its limit. Each limit stands in docs/limits.md."""
    if size > most:
        raise ValueError(f"{what} is {size:,.0f}, but {verb}'s limit is {most:,.0f}; {way_out}")
