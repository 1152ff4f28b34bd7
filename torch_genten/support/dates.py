"""Dates and times, as people and programs write them."""

# Seconds from 1970 to the years 1980 and 2100. Earlier ones are too like other numbers.
_TIMESTAMP_RANGE = (315_532_800, 4_102_444_800)


def timestamp_unit(lowest: float, highest: float) -> int | None:
    """Says how many of these numbers make a second, if they could be Unix times."""
    first, last = _TIMESTAMP_RANGE
    units = (1, 10**3, 10**6, 10**9)
    return next((unit for unit in units if first * unit <= lowest <= highest <= last * unit), None)
