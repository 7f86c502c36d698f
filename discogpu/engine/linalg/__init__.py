"""Linear algebra beside the tests: means, centres, eigenvalues and the wild bootstrap's fit."""
