"""Turns columns of text into numbers, with a decimal point or a decimal comma."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pidflow.errors import DataError
from pidflow.tables.cells import tidy

Floats = NDArray[np.float64]


def _written_with(mark: str) -> str:
    thousands = "[.' ]" if mark == "," else "[,' ]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


class _Text:
    """The distinct cells of a column, and their values under each decimal mark."""

    def __init__(self, cells: Any) -> None:
        self.codes, distinct = pd.factorize(cells.astype(object))
        self.cells = pd.Series([tidy(cell).removesuffix("%").strip() for cell in distinct], dtype=object)
        self.values = {mark: self._read(mark) for mark in ".,"}
        point, comma = (~np.isnan(self.values[mark]) for mark in ".,")
        self.only = {".": point & ~comma, ",": comma & ~point}
        self.doubtful = point & comma & (self.values["."] != self.values[","])

    def _read(self, mark: str) -> Floats:
        fits, values = (
            self.cells.str.fullmatch(_written_with(mark)).to_numpy(bool),
            np.full(len(self.cells), np.nan),
        )
        plain = str.maketrans(dict.fromkeys(".,' ") | {mark: "."})
        values[fits] = [float(cell.translate(plain)) for cell in self.cells[fits]]
        return values

    def example(self, chosen: Any, lines: Any) -> str:
        row = int(np.argmax(chosen[self.codes]))
        return f"{self.cells[self.codes[row]]!r} in row {lines[row]}"


def to_numbers(columns: Mapping[str, Any], lines: Any, decimal: str | None) -> dict[str, Floats]:
    """Each column by its label, with NaN for a cell that is not a finite number."""
    found, texts, evidence = {}, {}, set()
    for label, cells in columns.items():
        if cells.dtype.kind == "f":
            found[label] = cells
        elif decimal != "," and (plain := _plain(cells)) is not None:
            found[label] = plain
            evidence |= {"."} if (plain % 1 > 0).any() else set()
        else:
            texts[label] = text = _Text(cells)
            evidence |= {mark for mark in ".," if text.only[mark].any()}
    for label, text in texts.items():
        own = {mark for mark in ".," if text.only[mark].any()}
        if len(own | {decimal} - {None}) > 1:
            wrong = min(own - {decimal}, key=lambda mark: text.only[mark][text.codes].sum())
            raise DataError(
                f"{label!r} has {text.example(text.only[wrong], lines)}, whose decimal mark differs from "
                + (f"decimal={decimal!r}." if decimal else "that of other cells. Use one mark throughout.")
            )
        marks = {decimal} if decimal else own or evidence
        if len(marks) != 1 and text.doubtful.any():
            has_commas = text.cells[text.doubtful].str.contains(",").any()
            # Points alone are decimal, unless they appear only from 1000 on.
            whole = text.values["."][~text.doubtful]
            if has_commas or marks or (np.abs(whole) >= 100).any():
                raise DataError(
                    f"{label!r} has {text.example(text.doubtful, lines)}, which could be in thousands or "
                    "have three decimals. Give decimal=',' or decimal='.'."
                )
        found[label] = text.values["," if marks == {","} else "."][text.codes]
    return {label: np.where(np.isfinite(found[label]), found[label], np.nan) for label in columns}


def _plain(cells: Any) -> Floats | None:
    """The fast way, for a column of numbers that can be read in only one way."""
    try:
        values = cells.astype(float)
    except ValueError:
        return None
    points, lengths = np.strings.find(cells, "."), np.strings.str_len(np.strings.rstrip(cells))
    doubtful = (points > 0) & (lengths - points == 4) & (np.abs(values) >= 1) & (np.abs(values) < 1000)
    is_clear = not doubtful.any() or (points >= 0)[~doubtful].any()
    return (
        np.where(np.isfinite(values), values, np.nan)
        if is_clear and not (np.strings.find(cells, "_") >= 0).any()
        else None
    )
