"""Redraw a Rich renderable in a notebook's output cell. Rich's own way to do that needs ipywidgets."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from rich.console import Console, RenderableType

_FRAME_SECONDS = 0.25
"""The time between two frames, each of which is a message to the browser."""
_WIDTH, _HEIGHT = 100, 24
"""The characters and the lines that a frame may take, since a cell has no size of its own."""
_HTML = '<pre style="white-space:pre;overflow-x:auto;line-height:normal">{code}</pre>'


@contextmanager
def live_in_notebook(view: RenderableType) -> Iterator[None]:
    """Keep one output of the cell up to date with `view`. Its last frame stays."""
    handle = import_module("IPython.display").display(_frame(view), raw=True, display_id=True)
    done = threading.Event()

    def redraw() -> None:
        while not done.wait(_FRAME_SECONDS):
            handle.update(_frame(view), raw=True)

    painter = threading.Thread(target=redraw, daemon=True)
    painter.start()
    try:
        yield
    finally:
        done.set()
        painter.join()
        handle.update(_frame(view), raw=True)


def _frame(view: RenderableType) -> dict[str, str]:
    console = Console(
        file=io.StringIO(),
        record=True,
        width=_WIDTH,
        height=_HEIGHT,
        force_jupyter=False,
        color_system="truecolor",
    )
    console.print(view)
    text = console.export_text(clear=False)
    return {"text/plain": text, "text/html": console.export_html(inline_styles=True, code_format=_HTML)}
