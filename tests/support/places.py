"""Where the tests find the project and the files that its releases stored."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests/released/fixtures"
SUPPORT = Path(__file__).parent


def shell_blocks(page):
    """The commands that a page offers for copying."""
    return re.findall(r"(?ms)^```sh\n(.*?)^```", (ROOT / page).read_text("utf-8"))
