"""Where the tests' files are."""

from pathlib import Path

DATA = Path(__file__).parent / "data"
CASES = DATA / "cases"


ROOT = DATA.parents[1]
