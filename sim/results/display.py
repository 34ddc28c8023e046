"""Gives results their `plot` and their display in a notebook. The drawing is supplied from above, by `gridbed`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


class Renderer(Protocol):
    """Draws a run or a comparison."""

    def plot(self, result: Any, signals: tuple[str, ...]) -> "Figure":
        """Return a figure of the named signals, or of the main ones."""

    def summary_html(self, result: Any) -> str:
        """Return a short summary."""


class Displayable:
    """A result that a notebook shows as a summary, and that can be plotted."""

    _load_renderer: ClassVar[Callable[[], Renderer]]

    def plot(self, *signals: str) -> "Figure":
        """Return a Plotly figure of the main signals, or of those named. A name may be a pattern, as in `"*.soc"`."""
        return Displayable._load_renderer().plot(self, signals)

    def _repr_html_(self) -> str:
        return Displayable._load_renderer().summary_html(self)


def set_renderer(load: Callable[[], Renderer]) -> None:
    """Register the function that imports the renderer, which is slow and so left until it is needed."""
    Displayable._load_renderer = load
