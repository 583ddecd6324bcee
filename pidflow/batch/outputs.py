"""The files that a run leaves: its trajectories and its plot."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from pidflow.batch.files import write_atomically
from pidflow.results.result import Result


def save(result: Result, folder: Path, name: str, *, plot_format: str = "png") -> list[Path]:
    """Write `name`.csv and, if there is a loop to draw, a plot. Returns their paths."""
    contents = {folder / f"{name}.csv": _csv(result)}
    if not result.metrics().empty:
        contents[folder / f"{name}.{plot_format}"] = picture(result.plot(title=name), plot_format)
    write_atomically(contents)
    return list(contents)


def _csv(result: Result) -> bytes:
    frame = result.to_frame()
    headings = {name: f"{name} [{unit}]" if unit else name for name, unit in frame.attrs["units"].items()}
    return frame.rename(columns=headings).to_csv(index_label=headings["time"]).encode()


def picture(figure: Figure, plot_format: str) -> bytes:
    """The contents of a figure's file. The figure is closed."""
    try:
        file = io.BytesIO()
        figure.savefig(file, format=plot_format, dpi=120)
        return file.getvalue()
    finally:
        plt.close(figure)
