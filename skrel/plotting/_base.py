"""What the displays share. matplotlib is imported when the first plot is drawn."""

from typing import Any

from numpy.typing import ArrayLike


class Display:
    """Holds what a plot shows. ``plot`` draws it and sets ``ax_`` and ``figure_``."""

    def _axes(self, ax: Any) -> Any:
        if ax is None:
            _, ax = pyplot().subplots(layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        return ax


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("skrel.plotting needs matplotlib: pip install matplotlib") from error
    return matplotlib.pyplot


def draw_band(
    ax: Any,
    x: ArrayLike,
    centre: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    coverage: float | None = None,
    **line_style: Any,
) -> tuple[Any, Any]:
    """A line and a band of its colour, labelled if ``coverage`` is given; returns both artists."""
    (line,) = ax.plot(x, centre, **line_style)
    band = ax.fill_between(
        x,
        lower,
        upper,
        color=line.get_color(),
        alpha=0.2,
        linewidth=0,
        step=line.get_drawstyle().partition("-")[2] or None,
        label=None if coverage is None else f"{100 * coverage:g}% interval",
    )
    return line, band
