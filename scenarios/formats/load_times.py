"""Find the columns of a load table that give its time, and how long each row lasts."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from ...sim.model.errors import InputError
from .tables import InputTable
from .timestamps import HOUR, TimeError, is_timestamp, parse_timestamps, steps_between

PERIOD_HEADER = re.compile(r"(?i)(hour|hr|he|h|stunde|heure|hora)([ _]?end(ing)?)?|(settlement[ _]?)?period")
"""The header of a column that numbers the hours, or the shorter periods, of a day."""
_TIME_OF_DAY = re.compile(r"(?i)\d\d?:\d\d(:\d\d)?( ?[ap]m)?( - .*)?")
_PERIODS_IN_AN_HOUR = (1, 2, 4, 12)
_LONGEST_DAY = 25
"""The hours of the day on which the clocks go back."""


def time_columns(table: InputTable) -> list[str]:
    """The columns that together give each row's time, or none.

    They are year, month and day, or a column of dates, with an hour or a period if there is one; or a
    column of timestamps. Of several such, one in UTC is preferred, since it has no clock changes.
    """
    by_word = {key.lower(): key for key in table.texts}
    dates = [key for key, cells in table.texts.items() if is_timestamp(cells[0]) or is_timestamp(cells[-1])]
    if timed := [key for key in dates if _has_times_of_day(table.texts[key])]:
        return [min(timed, key=lambda key: (not _is_utc(key), bool(re.search(r"(?i)(?<![a-z])end", key))))]
    if not dates and not {"year", "month", "day"} <= by_word.keys():
        return []
    day = dates[:1] or [by_word[word] for word in ("year", "month", "day")]
    clocks = [key for key, cells in table.texts.items() if _TIME_OF_DAY.fullmatch(str(cells[0]))]
    within_day = (clocks or [key for key in table.texts if PERIOD_HEADER.fullmatch(key)])[:1]
    return [*day, *within_day, *([by_word["minute"]] if within_day and "minute" in by_word else [])]


def _has_times_of_day(cells: Sequence[object]) -> bool:
    """Whether some of these dates have a time other than midnight, or an offset."""
    return any(re.search(r":\d\d", re.sub(r"[ T]0?0:00(:00)?$", "", str(cell))) for cell in cells)


def _is_utc(header: str) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[-+])", header))


def read_times(table: InputTable, columns: Sequence[str]) -> tuple[list[datetime], str]:
    """Each row's time from these columns, as `time_columns` lists them, and a warning or the empty string."""
    texts = [list(map(str, table.texts[key])) for key in columns]
    parts = 3 if len(columns) >= 3 and not is_timestamp(texts[0][0]) else 1
    cells, rest = ["-".join(each) for each in zip(*texts[:parts], strict=True)], list(columns[parts:])
    if len(rest) > 2:
        raise InputError("give a date or its year, month and day, then an hour and a minute.", ("time",))
    if rest and _TIME_OF_DAY.fullmatch(texts[parts][0]):
        days = (re.sub(r"[ T]0?0:00(:00)?$", "", cell) for cell in cells)
        cells, rest = [f"{day} {clock}" for day, clock in zip(days, texts[parts], strict=True)], []
    try:
        times, doubt = parse_timestamps(cells)
    except TimeError as error:
        raise table.error_at(columns[0], error.row, str(error)) from None
    if rest:
        if len({time.date() for time in times}) > 2:  # days that follow each other leave no doubt
            doubt *= (max(times) - min(times)).days >= len(set(times))
        times = [time + since for time, since in zip(times, _since_midnight(table, rest), strict=True)]
    if _is_utc(columns[0]):
        times = [time.replace(tzinfo=time.tzinfo or UTC) for time in times]
    return times, doubt


def _since_midnight(table: InputTable, columns: Sequence[str]) -> list[timedelta]:
    """Each row's time of day, from its hour and minute, or from the number of its period.

    Periods count from 1 unless there is a period 0. A day's 25th hour is given the time of its 24th.
    """
    for key in columns:
        if key in table.unreadable:
            raise table.unreadable[key]
    numbers = table.columns[columns[0]]
    first = 0 if min(numbers) == 0 or len(columns) > 1 else 1
    per_hour = next((each for each in _PERIODS_IN_AN_HOUR if max(numbers) <= _LONGEST_DAY * each), 0)
    if not per_hour or min(numbers) < 0:
        row = numbers.index(min(numbers) if per_hour else max(numbers))
        raise table.error_at(columns[0], row, f"holds {numbers[row]:g}, which is no hour or period of a day.")
    if per_hour > 1 and "period" not in columns[0].lower():  # hours that count on from day to day
        return [(number - first) % 24 * HOUR for number in numbers]
    minutes = table.columns[columns[1]] if len(columns) > 1 else [0] * len(numbers)
    hours = [
        (number - first) / per_hour + minute / 60 for number, minute in zip(numbers, minutes, strict=True)
    ]
    return [(hour - (hour >= 24 and first)) * HOUR for hour in hours]


def durations(times: Sequence[datetime], longest: float = 1.0) -> tuple[list[float], list[datetime]]:
    """The hours that each of these chronological rows lasts, and the times after which rows are missing.

    A row lasts until the next, unless that is over `longest` hours away: then it is a sample of one hour.
    The step may change, as
    from hours to quarter hours, but a single longer step is a gap.
    """
    steps = [step / HOUR for step in steps_between(times)]
    hours, gaps = [], []
    for row, step in enumerate(steps):
        beside = steps[max(row - 1, 0) : row] + steps[row + 1 : row + 2]
        if beside and step not in beside and step > min(beside):
            step = min(beside)
            gaps.append(times[row])
        hours.append(step if step <= longest else 1.0)
    return [*hours, hours[-1] if hours else 1.0], gaps
