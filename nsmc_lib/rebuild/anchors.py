"""Anchors that let JupyterLab follow a link such as `04_ns_smc.ipynb#the-weights`.

GitHub and the book name a heading in lower case. JupyterLab keeps its case and its punctuation.
"""

import re
from collections import Counter
from collections.abc import Iterable

_CODE_OR_HEADING = re.compile(
    r"^(?P<fence>`{3,})(?s:.*?)^(?P=fence)"
    r'|^<a id="[^"]*"></a>\n\n(?=#)'  # an earlier anchor, whose heading may have changed
    r"|^(?P<level>#{1,6}) +(?P<title>.+)",
    re.MULTILINE,
)


def _slug(title: str) -> str:
    """The heading's name in the book: mathematics and the address of a link are left out."""
    words = re.sub(r"\$[^$]*\$|(?<=\])\([^)]*\)", "", title.strip())
    return re.sub(r"[^\w-]", "", words.lower().replace(" ", "-"))


def with_anchors(texts: Iterable[str]) -> list[str]:
    """A notebook's Markdown cells, with an anchor above each heading but the title."""
    seen: Counter[str] = Counter()

    def replace(match: re.Match[str]) -> str:
        if not match["title"]:
            return match[0] if match["fence"] else ""
        slug = _slug(match["title"])
        name = f"{slug}-{seen[slug]}" if seen[slug] else slug
        seen[slug] += 1
        return f'<a id="{name}"></a>\n\n{match[0]}' if slug and match["level"] != "#" else match[0]

    return [_CODE_OR_HEADING.sub(replace, text) for text in texts]
