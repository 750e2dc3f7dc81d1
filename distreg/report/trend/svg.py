"""Figures for a page, drawn without a change to matplotlib's settings, which all threads share.

Importing this module imports matplotlib.
"""

import io
from collections.abc import Callable
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.text import Text

_FONT, _FONT_SIZE = "DejaVu Sans", 9.5
_POINTS_TO_AN_INCH = 72


class _Renderer(RendererSVG):
    """Leave text to the browser, so that any script that it has a font for comes out right."""

    _n_ids = 0

    def draw_text(self, *args: Any, **kwargs: Any) -> None:
        self._draw_text_as_text(*args, **kwargs)  # type: ignore[attr-defined]

    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> Any:
        # A letter that the font lacks is measured as a wide one, and so is not warned of.
        font = font_manager.get_font(font_manager.findfont(prop))
        known = "".join(each if font.get_char_index(ord(each)) else "@" for each in s)
        return super().get_text_width_height_descent(known, prop, ismath)

    def _make_id(self, kind: str, _: Any) -> str:
        # matplotlib's own are random, and the same fit should give the same file.
        self._n_ids += 1
        return f"{kind}{self._n_ids}"


class _Canvas(FigureCanvasBase):
    """Have the layout measure text as the drawing does."""

    def get_renderer(self, file: io.StringIO | None = None) -> _Renderer:
        width, height = self.figure.bbox.size
        return _Renderer(width, height, file or io.StringIO(), metadata={"Date": None})


def _restyle(figure: Figure) -> None:
    """Undo what a user's style does to the colours and the text, which must suit the page."""
    sizes: dict[Text, float] = {}
    given = rcParams["font.size"]
    for ax in figure.axes:
        ax.set_facecolor("white")
        ax.grid(False, which="both")
        ax.spines[:].set(color="black", linewidth=0.8)
        ax.tick_params(which="both", colors="black", labelsize=_FONT_SIZE)
        if legend := ax.get_legend():
            sizes |= {text: float(text.get_fontsize()) / given for text in legend.get_texts()}
    look = {"color": "black", "fontfamily": [_FONT, "sans-serif"], "usetex": False}
    for text in figure.findobj(Text):
        text.set(**look, parse_math=True, fontsize=_FONT_SIZE * sizes.get(text, 1))


def drawn(draw: Callable[[Any], Any], size: tuple[float, float]) -> str:
    """Draw on a figure of its own, of so many inches, and give it as SVG."""
    figure = Figure(size, _POINTS_TO_AN_INCH, facecolor="white", layout="constrained")
    canvas = _Canvas(figure)
    draw(figure)
    _restyle(figure)
    figure.draw(renderer := canvas.get_renderer(file := io.StringIO()))
    renderer.finalize()
    return file.getvalue()
