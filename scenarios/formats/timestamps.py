"""Read timestamps as system operators and spreadsheets write them, and order them across clock changes."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from itertools import pairwise

from .text import plain_signs

HOUR = timedelta(hours=1)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
    r"|(?P<first>\d\d?)(?P<separator>[-/.])(?P<second>\d\d?)[-/.](?P<last>\d{4}|\d\d)(?!\d)"
    r"|(?P<day_before>\d\d?)[-. ]+(?P<word>[a-z]{3})[a-z]*[-., ]+(?P<year_after>\d{4}|\d\d)(?!\d)"
    r"|(?P<word_before>[a-z]{3})[a-z]*\.? (?P<day_after>\d\d?),? (?P<year_last>\d{4})"
)
_CLOCK = re.compile(
    r"(?:[ t,_]*(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?)?"
    r" ?(?:(?P<utc>z|\(?utc\)?|\(?gmt\)?)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
    r"|\(?(?:[a-z]{1,3}t)\)?)"  # CEST or DST adds nothing to the order of the rows
)
_INTERVAL = re.compile(r"(.*?\d:\d\d.*?) - .*\d:\d\d.*")
_CHANGE_MONTHS, _CHANGE_HOURS, _SATURDAY = (3, 4, 9, 10, 11), (23, 0, 1, 2, 3), 5
"""Clocks change in the night of a weekend in spring or in autumn."""


class TimeError(ValueError):
    """A timestamp is unreadable or out of place. `row` counts from 0."""

    def __init__(self, problem: str, row: int) -> None:
        super().__init__(problem)
        self.row = row


def is_timestamp(cell: object) -> bool:
    """Whether the cell is a date, perhaps with a time, or an interval between two such."""
    return isinstance(cell, str) and any(_parse(cell, is_day_first) for is_day_first in (True, False))


def parse_timestamps(cells: Sequence[str]) -> tuple[list[datetime], str]:
    """The time in each cell, or the start of its interval; and a warning if day and month are in doubt.

    A date such as 01/02/2030 is read in the one way that suits all cells, or else that leaves no gaps between
    the days. Raises `TimeError` for an unreadable cell, and if only some cells have an offset from UTC.
    """
    readings = [[_parse(cell, is_day_first) for cell in cells] for is_day_first in (False, True)]
    whole = [times for each in readings if len(times := [time for time in each if time]) == len(cells)]
    if not whole:
        row = max(each.index(None) for each in readings)
        raise TimeError(
            f"holds {cells[row]!r:.40}, which is not a time. Write one like 2030-01-31 18:00.", row
        )
    for row, time in enumerate(whole[0]):
        if (time.tzinfo is None) != (whole[0][0].tzinfo is None):
            raise TimeError("has an offset from UTC in some rows only. Give it in all or in none.", row)
    times = min(whole, key=lambda each: max(each) - min(each))
    days = {time.toordinal() for time in times}
    is_evident = 1 < len(days) == max(days) - min(days) + 1 and len(times) > len(days)
    if whole[0] == whole[-1] or is_evident:
        return times, ""
    row = next(row for row, pair in enumerate(zip(*whole, strict=True)) if pair[0] != pair[1])
    return times, f"{cells[row]} is read as {times[row]:%Y-%m-%d}; write the year first to be sure."


def _parse(cell: str, is_day_first: bool) -> datetime | None:
    """The time in a cell, or None. Dates with points have the day first, and those with PM the month."""
    text = " ".join(plain_signs(cell).lower().split())
    text = interval[1] if (interval := _INTERVAL.fullmatch(text)) else text
    if not (date := _DATE.match(text)) or not (clock := _CLOCK.fullmatch(text, date.end())):
        return None
    try:
        if date["year"]:
            year, month, day = date["year"], date["month"], date["day"]
        elif date["first"]:
            year, month, day = date["last"], date["first"], date["second"]
            if date["separator"] == "." or (is_day_first and not (clock["half"] and int(month) <= 12)):
                month, day = day, month
        else:
            year, day = date["year_after"] or date["year_last"], date["day_before"] or date["day_after"]
            month = _MONTHS.index(date["word"] or date["word_before"]) + 1
        hour, minute = int(clock["hour"] or 0), int(clock["minute"] or 0)
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"] == "pm")
        if hour > 24 or minute > 59:
            return None
        offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
        zone = (
            timezone(-offset if clock["sign"] == "-" else offset) if clock["utc"] or clock["sign"] else None
        )
        midnight = datetime(int(year) + 2000 * (len(year) == 2), int(month), int(day), tzinfo=zone)
        # A spreadsheet's sums of fractions of a day miss the second by a little.
        return midnight + timedelta(hours=hour, minutes=minute, seconds=round(float(clock["second"] or 0)))
    except (ValueError, OverflowError):
        return None


def may_be_clock_change(time: datetime) -> bool:
    """Whether a local time lies in an hour that a change of the clocks may skip or repeat."""
    return (
        time.tzinfo is None
        and time.month in _CHANGE_MONTHS
        and time.weekday() >= _SATURDAY
        and time.hour in _CHANGE_HOURS
    )


def chronological(times: Sequence[datetime]) -> list[int]:
    """The rows in the order of time. Raises `TimeError` for a repeated time, unless the clocks went back.

    The two passes through a repeated hour keep the order of the file, which may list the latest time first.
    """
    rows = list(range(len(times)))
    if all(later <= earlier or may_be_clock_change(later) for earlier, later in pairwise(times)):
        rows = rows[::-1] if times[-1] < times[0] else rows
    counts, passes = Counter(times), Counter[datetime]()
    repeated = {_hour_of(time) for time, count in counts.items() if count > 1}
    seasons = Counter((hour.year, hour.month > 6) for hour in repeated)
    keys, has_single = {}, 1 in counts.values()  # if every time is there twice, there are two zones
    for row in rows:
        time, hour = times[row], _hour_of(times[row])
        passes[time] += 1
        is_change = may_be_clock_change(time) and seasons[hour.year, hour.month > 6] == 1
        if passes[time] > 1 + (is_change and has_single):
            raise TimeError(f"repeats the time {time.isoformat(' ', 'minutes')}.", row)
        keys[row] = (hour, passes[time], time) if hour in repeated else (time, 0, time)
    return sorted(rows, key=keys.__getitem__)


def _hour_of(time: datetime) -> datetime:
    return time.replace(minute=0, second=0)


def steps_between(times: Sequence[datetime]) -> list[timedelta]:
    """The time that passes from each of these chronological times to the next, allowing for clock changes."""
    steps = [later - earlier for earlier, later in pairwise(times)]
    usual = Counter(steps).most_common(1)[0][0] if steps else HOUR
    for row, step in enumerate(steps):
        is_repeated = step <= timedelta(0) and may_be_clock_change(times[row + 1])
        is_skipped = usual <= HOUR and step == usual + HOUR and may_be_clock_change(times[row] + usual)
        steps[row] += HOUR * (is_repeated - is_skipped)
    return steps
