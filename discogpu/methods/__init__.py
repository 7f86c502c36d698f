"""The statistical methods and the plumbing that several public functions share."""
