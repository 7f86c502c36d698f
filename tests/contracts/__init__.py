"""What every public function promises. `functions.py` is the table that drives these tests."""
