"""Where the tests find the project and the files that its releases stored."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests/released/fixtures"
SUPPORT = Path(__file__).parent
