"""A page that is shown part by part in a notebook and kept as Markdown for a README."""

import io
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

from IPython.display import Image, display
from PIL import Image as pillow

_PREVIEW = (900, 900)  # pixels: the notebook holds small copies of the print-size figures
_LINK = re.compile(r"\]\((\w+\.ipynb(?:#[\w-]+)?)\)")
# JupyterLab can't follow a link to a heading that a cell prints.
_LINK_WITHIN_PAGE = re.compile(r"\[([^]]*)\]\(#[\w-]+\)")


class Page:
    def __init__(self, folder: Path, notebooks: str) -> None:
        """The README goes in `folder`. `notebooks` is the path from there to the notebooks."""
        self._folder, self._notebooks = folder, notebooks
        self._parts: list[str] = []

    def __str__(self) -> str:
        return "\n\n".join(self._parts) + "\n"

    def say(self, text: str, *, shown: bool = True) -> None:
        """Add Markdown. A link is written as from a notebook: `[text](NAME.ipynb)`."""
        self._parts.append(_LINK.sub(rf"]({self._notebooks}/\1)", text))
        if shown:
            _show_text(_LINK_WITHIN_PAGE.sub(r"\1", text))

    def table(self, table: Any) -> None:
        self._parts.append(table._repr_markdown_().strip())
        display(table)

    def figure(self, path: Path, description: str) -> None:
        if not path.exists():
            self.say(f"`{path.name}` has not been built.")
            return
        self._parts.append(f"![{description}]({self._link(path)})")
        show_picture(path, description)

    def files(self, *paths: Path) -> None:
        kept, shown = [], []
        for path in filter(Path.exists, paths):
            # An executed notebook is in a folder below its run's files. Any other notebook is
            # beside the committed figures/.
            is_own = path.parent == self._folder and self._notebooks == "notebooks"
            kept.append(f"[{path.name}]({self._link(path)})")
            shown.append(f"[{path.name}](../{'' if is_own else 'figures/'}{path.name})")
        if kept:
            self._parts.append(f"Files: {', '.join(kept)}.")
            _show_text(f"Files: {', '.join(shown)}.")

    def _link(self, path: Path) -> str:
        try:
            return quote(Path(os.path.relpath(path, self._folder)).as_posix())
        except ValueError:  # on Windows, no path leads from one drive to another
            return path.resolve().as_uri()


def _show_text(text: str) -> None:
    display({"text/markdown": text, "text/plain": text}, raw=True)


def show_picture(path: Path, description: str) -> None:
    with pillow.open(path) as picture:
        preview, png = picture.convert("RGB"), io.BytesIO()
    preview.thumbnail(_PREVIEW)
    preview.quantize(method=pillow.Quantize.FASTOCTREE).save(png, "png", optimize=True)
    display(Image(png.getvalue(), metadata={"alt": description}))  # IPython 7 has no `alt`
