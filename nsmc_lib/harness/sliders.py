"""Sliders that need no kernel: Python draws every frame beforehand, and a script picks one."""

import base64
import gzip
import html
import io
import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
from IPython.display import Image, display
from matplotlib.figure import Figure
from PIL import Image as pillow

_NOTE = "This is a still picture. For the sliders, read the book, or run this cell in JupyterLab."
_ZOOM = 1.5  # a panel may be shown larger than it was drawn

# The first rule hides the next output, which is the still picture, in JupyterLab and in the book.
_STYLE = """
:is(.jp-OutputArea-child, .cell_output > *):has(.sliders) + * { display: none !important; }
.sliders { max-width: 56rem; padding: 0 4px; }
.sliders label { display: flex; align-items: center; gap: 0.5em; max-width: 36rem; margin: 0; }
.sliders label > span { flex: 0 0 7em; }
.sliders input { flex: 1; min-width: 0; height: 2rem; }
.sliders label > b { flex: 0 0 4.5em; }
.sliders .panels { display: flex; flex-wrap: wrap; gap: 1rem; justify-content: center; }
.sliders .panels > * { flex: 1 1 13rem; min-width: 0; max-width: 25rem; }
.sliders :is(svg, img) { display: block; width: 100%; height: auto; margin: 0; }
"""

_SCRIPT = """
(async (box, packed) => {
  const bytes = Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const { markup, values, frames } = await new Response(stream).json();
  box.innerHTML = markup;
  const inputs = [...box.querySelectorAll("input")];
  box.oninput = () => {
    let frame = 0;
    inputs.forEach((input, i) => {
      input.ariaValueText = input.nextElementSibling.textContent = values[i][input.value];
      frame = frame * values[i].length + input.valueAsNumber;
    });
    box.querySelector(".panels").innerHTML = frames[frame];
  };
  box.oninput();
})(document.currentScript.previousElementSibling, "%s");
"""


def show_sliders(
    draw: Callable[..., Figure | Sequence[str]],
    sliders: Mapping[str, Sequence[Any]],
    start: Sequence[Any],
    alt: str,
    still: Figure | None = None,
) -> None:
    """Show `draw(*values)`, with a slider for each argument. `sliders` has their labels and values.

    `draw` returns a figure, or a list of panels in HTML or SVG. Panels, and a figure's subfigures,
    stack on a phone. Where scripts don't run, the figure `still` shows, with the alt text `alt`.
    By default that is `draw(*start)`.
    """
    if len(start) != len(sliders) or any(
        value not in values for value, values in zip(start, sliders.values(), strict=True)
    ):
        raise ValueError(f"start must hold one of each slider's values, not {start!r}")
    if not isinstance(picture := still or draw(*start), Figure):
        raise ValueError("Give a figure as `still`, since draw does not return one")
    still_png = _png(_pixels(picture))

    # Without the data attribute, JupyterLab takes the arrow keys for itself.
    controls = "".join(
        f'<label><span>{html.escape(label)}</span><input type="range" max="{len(values) - 1}" '
        f'value="{list(values).index(value)}" data-lm-suppress-shortcuts>'
        '<b aria-hidden="true"></b></label>'
        for (label, values), value in zip(sliders.items(), start, strict=True)
    )
    content = {
        "markup": f'<style>{_STYLE}</style><div class="sliders">'
        f'<div class="controls">{controls}</div><div class="panels"></div></div>',
        "values": [[str(value) for value in values] for values in sliders.values()],
        "frames": [_frame(draw(*values)) for values in itertools.product(*sliders.values())],
    }
    packed = base64.b64encode(gzip.compress(json.dumps(content).encode(), mtime=0)).decode()
    page = f'<div><p class="no-search">{_NOTE}</p></div><script>{_SCRIPT % packed}</script>'
    display({"text/html": page, "text/plain": _NOTE}, raw=True)
    # A separate output, so that it shows even if a viewer strips the HTML.
    display(Image(still_png, metadata={"alt": alt}))


def _frame(drawn: Figure | Sequence[str]) -> str:
    panels = _cut_into_panels(drawn) if isinstance(drawn, Figure) else drawn
    return "".join(f"<div>{panel}</div>" for panel in panels)


def _cut_into_panels(figure: Figure) -> list[str]:
    """An image of each subfigure, whose titles and labels are its alt text."""
    pixels, panels = _pixels(figure, _ZOOM), []
    parts: list[Any] = figure.subfigs or [figure]
    for part in parts:
        left, bottom, right, top = _ZOOM * part.bbox.extents
        png = _png(pixels.crop((left, pixels.height - top, right, pixels.height - bottom)))
        words = ". ".join(text for ax in part.axes for text in (ax.get_title(), ax.get_xlabel()))
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        panels.append(f'<img alt="{html.escape(words)}" src="{source}">')
    return panels


def _pixels(figure: Figure, zoom: float = 1) -> pillow.Image:
    figure.savefig(png := io.BytesIO(), format="png", dpi=zoom * figure.dpi)
    plt.close(figure)  # or the notebook would show it too
    return pillow.open(png).convert("RGB")


def _png(pixels: pillow.Image) -> bytes:
    pixels.quantize(method=pillow.Quantize.FASTOCTREE).save(png := io.BytesIO(), "png")
    return png.getvalue()
