"""Finds where a table starts, what its columns are called, and which of them are meant."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pidflow.errors import DataError
from pidflow.tables.cells import is_stamp, is_unit, is_value, key, name_and_unit

_TIME_NAME = re.compile(
    r"(elapsed|date)?[ _/&]*time[ _]*(stamp|m?s|sec|min|h)?|elapsed|seconds|zeit|temps|tiempo"
)
_INDEX_NAME = re.compile(r"|unnamed: \d+|index|row|no\.?|#")


@dataclass(frozen=True)
class Header:
    """The columns of a table."""

    #: Empty for a column that has none.
    names: list[str]
    units: list[str]
    #: The columns that hold numbers, and those that hold dates or times.
    numeric: list[int]
    stamps: list[int]

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def _choices(self) -> str:
        if not any(self.names):
            return f"The table has no names, so give a number from 1 to {len(self.names)}."
        shown = [repr(name) for name in self.names if name]
        return f"It has: {', '.join(shown[:20] + ['...'] * (len(shown) > 20))}."

    def find(self, given: Any) -> int:
        """The column with a name, or with a number from 1."""
        found = _matches(given, self.names) if isinstance(given, str) else []
        if len(found) > 1:
            numbers = " and ".join(str(column + 1) for column in found)
            raise DataError(
                f"columns {numbers} are all called {given!r}. Give the number of the one you mean."
            )
        if found:
            return found[0]
        if (isinstance(given, Integral) and not isinstance(given, bool)) or str(given).isdecimal():
            if 1 <= int(given) <= len(self.names):
                return int(given) - 1
            raise DataError(f"there is no column {given}. They count from 1 to {len(self.names)}.")
        near = difflib.get_close_matches(str(given), self.names, n=1)
        raise DataError(
            f"there is no column {given!r}. "
            + (f"Did you mean {near[0]!r}? " if near else "")
            + self._choices()
        )

    def time_column(self, taken: Sequence[int]) -> int:
        """The one column that is evidently the time."""
        free = [column for column in sorted(self.numeric + self.stamps) if column not in taken]
        bare = [name_and_unit(name)[0] for name in self.names]
        # A capital T is more often a temperature.
        named = [column for column in free if bare[column] == "t" or _TIME_NAME.fullmatch(key(bare[column]))]
        found = named or [column for column in free if column in self.stamps]
        if len(found) != 1:
            raise DataError(
                "it is not clear which column is the time. Give time=, or sample_time= if there is none. "
                + self._choices()
            )
        return found[0]

    def signals(self, time: int | None) -> list[int]:
        """The numeric columns, without the time and without those that only number the rows."""
        is_named = any(self.names)
        return [
            c
            for c in self.numeric
            if c != time and not (is_named and _INDEX_NAME.fullmatch(key(self.names[c])))
        ]


def _matches(given: str, names: list[str]) -> list[int]:
    """Exactly if possible, then in any letter case, then without a unit in brackets."""
    for form in (str.strip, key, lambda name: key(name_and_unit(name)[0])):
        wanted = given.strip() if form is str.strip else key(given)
        if found := [column for column, name in enumerate(names) if name and form(name) == wanted]:
            return found
    return []


def find_header(rows: list[list[str]], wanted: Sequence[Any]) -> tuple[Header, int]:
    """The header among a table's first rows, and how many rows come before the values."""
    marks = [{column for column, cell in enumerate(row) if is_value(cell)} for row in rows]
    body = [number for number, marked in enumerate(marks) if len(marked) > 1]
    if not body:
        raise DataError("it has no rows with two or more numbers. Each cell must hold one, with no unit.")
    body = body[len(body) // 3 :]
    counts = {
        column: sum(column in marks[row] for row in body) for column in set().union(*(marks[r] for r in body))
    }
    usual = sorted(column for column, count in counts.items() if count > len(body) / 2) or sorted(counts)
    start = next((number for number, marked in enumerate(marks) if usual[0] in marked), 0)
    # A program that has no names for its columns numbers them.
    cells = [cell.strip() for cell in rows[start] if cell.strip()]
    if len(cells) > 2 and cells == [str(number) for number in range(len(cells))]:
        start += 1

    def cell(row: list[str], column: int) -> str:
        return row[column].strip().lstrip("#").strip() if column < len(row) else ""

    above = [n for n in range(start) if sum(bool(cell(rows[n], c)) for c in usual) >= max(2, len(usual) / 2)]
    texts = [given for given in wanted if isinstance(given, str) and not given.isdecimal()]
    above.sort(
        key=lambda n: (
            sum(bool(_matches(text, [cell(rows[n], c) for c in range(len(rows[n]))])) for text in texts),
            sum(is_unit(cell(rows[n], column)) for column in usual) <= len(usual) / 2,
        )
    )
    titles = rows[above[-1]] if above else []
    below = rows[above[-1] + 1] if above and above[-1] + 1 < start and not marks[above[-1] + 1] else []
    width = max(
        column + 1
        for column in [*(counts if not titles else []), *(c for c in range(len(titles)) if cell(titles, c))]
    )
    names = [cell(titles, column) for column in range(width)]
    units = [name_and_unit(name)[1] or cell(below, c).strip("()[]-=_ ") for c, name in enumerate(names)]
    filled = [column for column in sorted(counts) if column < width]
    stamps = [c for c in filled if sum(is_stamp(cell(rows[row], c)) for row in body) > counts[c] / 2]
    first = above[-1] + 1 if above else start
    # Rows with values in them count even before the first whole one, so that what is dropped is told.
    first = next((number for number in range(first, start) if marks[number] & set(usual)), start)
    return Header(names, units, [c for c in filled if c not in stamps], stamps), first
