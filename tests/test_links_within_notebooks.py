"""JupyterLab may look for a bare `#heading` in another open notebook."""

import nbformat
from nbformat.v4 import new_markdown_cell, new_notebook

from docs.anchors import for_jupyterlab


def test_a_link_within_a_notebook_names_the_notebook(tmp_path):
    path = tmp_path / "04_a.ipynb"
    nbformat.write(new_notebook(cells=[new_markdown_cell("## An error bar")]), path)
    text = for_jupyterlab("[below](#an-error-bar), [again](#An-error-bar)", path)
    assert text == "[below](04_a.ipynb#An-error-bar), [again](04_a.ipynb#An-error-bar)"
    assert for_jupyterlab(text, path) == text
