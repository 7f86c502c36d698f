"""Where the tests' files are."""

from pathlib import Path

import pytest

DATA = Path(__file__).parent / "data"
CASES = DATA / "cases"
ROOT = DATA.parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"

needs_reference = pytest.mark.skipif(not REFERENCE.exists(), reason="no public reference data")
