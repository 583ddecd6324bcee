"""Takes the wanted columns out of the rows of a file, or out of a DataFrame."""

from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pidflow.errors import DataError
from pidflow.tables.cells import is_stamp, is_value, name_and_unit
from pidflow.tables.files import SAMPLE, Rows
from pidflow.tables.header import Header, find_header

TEXT = np.dtypes.StringDType()
_AT_ONCE = 50_000


class Cells(NamedTuple):
    """The columns that were asked for, as text or as floats."""

    header: Header
    time: int | None
    signals: list[int]
    by_column: dict[int, Any]
    lines: Any


def _choose(
    header: Header, columns: Any, time: Any, has_time: bool
) -> tuple[int | None, list[int], list[int]]:
    """The time's column, those of the signals, and all that are needed."""
    signals = [header.find(given) for given in columns or ()]
    clock = None if not has_time else header.time_column(signals) if time is None else header.find(time)
    signals = signals or header.signals(clock)
    needed = signals + ([] if clock is None else [clock])
    for column in {column for column in needed if needed.count(column) > 1}:
        raise DataError(f"{header.label(column)!r} is chosen twice. Give a column for each purpose.")
    # The date may have a column of its own.
    beside = [
        column for column in header.stamps if clock in header.stamps and abs(column - (clock or 0)) == 1
    ]
    return clock, signals, needed + beside


def from_rows(rows: Rows, columns: Any, time: Any, has_time: bool) -> Cells:
    head = list(islice(rows, SAMPLE))
    header, first = find_header([cells for _, cells in head], [*(columns or ()), time])
    clock, signals, needed = _choose(header, columns, time, has_time)
    body, width = chain(head[first:], rows), len(header.names)
    pieces: dict[int, list[Any]] = {column: [] for column in needed}
    lines: list[Any] = []
    while some := list(islice(body, _AT_ONCE)):
        for line, cells in some:
            if len(cells) > width and any(map(is_value, cells[width:])):
                raise DataError(
                    f"row {line} has more values than the table's {width} columns, so they may be shifted. "
                    "Name every column, and put quotes round any number that has the separator in it."
                )
            cells += [""] * (width - len(cells))
        lines.append(np.array([line for line, _ in some]))
        for column, parts in pieces.items():
            parts.append(np.array([cells[column] for _, cells in some], dtype=TEXT))
    if not lines:
        raise DataError("it has no rows below its header.")
    return Cells(
        header, clock, signals, {c: np.concatenate(p) for c, p in pieces.items()}, np.concatenate(lines)
    )


def from_frame(frame: pd.DataFrame, columns: Any, time: Any, has_time: bool) -> Cells:
    if frame.empty:
        raise DataError("it has no rows.")
    series = [frame.iloc[:, column] for column in range(frame.shape[1])]
    labels = list(frame.columns)
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        series.append(index.to_series())
        labels.append(
            index.name if index.name is not None else "time" if index.dtype.kind in "Mm" else "index"
        )
    names, units = (
        [str(label).strip() for label in labels],
        [name_and_unit(str(label))[1] for label in labels],
    )
    stamps = [
        c for c, s in enumerate(series) if s.dtype.kind == "O" and any(is_stamp(str(x)) for x in s[:SAMPLE])
    ]
    dated = [column for column, own in enumerate(series) if own.dtype.kind in "Mm"]
    numeric = [
        c
        for c, s in enumerate(series)
        if s.dtype.kind in "biuf" or (c not in stamps + dated and any(is_value(str(x)) for x in s[:SAMPLE]))
    ]
    header = Header(
        names, ["s" if c in dated else unit for c, unit in enumerate(units)], numeric, sorted(stamps + dated)
    )

    def as_name(given: Any) -> Any:
        """A label that is a number comes before the column with that number."""
        return str(given) if given is not None and given in labels else given

    clock, signals, needed = _choose(header, columns and [*map(as_name, columns)], as_name(time), has_time)

    def cells(own: pd.Series) -> Any:
        if own.dtype.kind in "Mm":
            return (own - own.min() if own.dtype.kind == "M" else own).dt.total_seconds().to_numpy(float)
        if own.dtype.kind in "biuf":
            return own.to_numpy(float, na_value=np.nan)
        texts = (
            f"{cell:.17e}" if isinstance(cell, float) else str(cell) for cell in own.astype(object).fillna("")
        )
        return np.array(list(texts), dtype=TEXT)

    return Cells(header, clock, signals, {c: cells(series[c]) for c in needed}, np.arange(1, len(frame) + 1))
