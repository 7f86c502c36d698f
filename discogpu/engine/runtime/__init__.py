"""The memory budget, threads and progress of one computation."""
