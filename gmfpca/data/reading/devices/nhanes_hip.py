"""The minutes of NHANES 2003-06 (PAXRAW), from an ActiGraph on the hip."""

from dataclasses import replace

from gmfpca.data.cells import MINUTES_A_DAY
from gmfpca.data.reading.cells import place, to_numbers
from gmfpca.data.reading.devices.source import Source, first_column, leaves_time_to, with_defaults
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.tables.loading import Table
from gmfpca.errors import InputError

_DAYS = 7


def recognise(table: Table, options: Options) -> Source | None:
    """Find each record's minute of the day; PAXN counts those of the week from 1."""
    frame = table.frame
    names = ("PAXN", "PAXDAY", "PAXHOUR", "PAXMINUT")
    counter, day, hour, minute = (first_column(frame, name) for name in names)
    if None in (counter, day) or not leaves_time_to(options, [counter]):
        return None
    ranges = {hour: (0, 23), minute: (0, 59)}
    if None in ranges:
        ranges = {counter: (1, _DAYS * MINUTES_A_DAY)}
    times = {name: to_numbers(frame[name]) for name in ranges}
    for name, (low, high) in ranges.items():
        wrong = (times[name] < low) | (times[name] > high) | (times[name] % 1 > 0)
        if wrong.any():
            raise InputError(
                f"Column {name!r} has {times[name][wrong.argmax()]:.15g} in "
                f"{place(frame, wrong.argmax())}, not a whole number from {low} to {high}; "
                "correct it."
            )
    if counter in times:
        minutes = (times[counter] - 1) % MINUTES_A_DAY
    else:
        minutes = 60 * times[hour] + times[minute]
    roles = {"subject": first_column(frame, "SEQN"), "visit": day, "value": "PAXINTEN"}
    return Source(
        replace(table, frame=frame.assign(**{counter: minutes})),
        with_defaults(options, time=counter, **roles),
        channels=(hour, minute, first_column(frame, "PAXINTEN"), first_column(frame, "PAXSTEP")),
        minutes_of_day=True,
    )
