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
_LINK = re.compile(r"\]\((\w+\.ipynb)\)")


class Page:
    def __init__(self, folder: Path, notebooks: str) -> None:
        """The README will lie in `folder`, from where `notebooks` leads to the notebooks."""
        self._folder, self._notebooks = folder, notebooks
        self._parts: list[str] = []

    def __str__(self) -> str:
        return "\n\n".join(self._parts) + "\n"

    def say(self, text: str, *, shown: bool = True) -> None:
        """Add Markdown. A link is written as from a notebook: `[text](NAME.ipynb)`."""
        self._parts.append(_LINK.sub(rf"]({self._notebooks}/\1)", text))
        if shown:
            display({"text/markdown": text, "text/plain": text}, raw=True)

    def table(self, table: Any) -> None:
        self._parts.append(table._repr_markdown_().strip())
        display(table)

    def figure(self, path: Path, description: str) -> None:
        if not path.exists():
            self.say(f"`{path.name}` has not been built.")
            return
        try:
            link = quote(Path(os.path.relpath(path, self._folder)).as_posix())
        except ValueError:  # on Windows, no path leads from one drive to another
            link = path.resolve().as_uri()
        self._parts.append(f"![{description}]({link})")
        show_picture(path, description)


def show_picture(path: Path, description: str) -> None:
    with pillow.open(path) as picture:
        preview, png = picture.convert("RGB"), io.BytesIO()
    preview.thumbnail(_PREVIEW)
    preview.quantize(method=pillow.Quantize.FASTOCTREE).save(png, "png", optimize=True)
    display(Image(png.getvalue(), metadata={"alt": description}))  # IPython 7 has no `alt`
