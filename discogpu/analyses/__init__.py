"""One short module for each public function."""
