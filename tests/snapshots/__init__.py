"""All that a user sees of many seeded analyses, kept as text: tables, warnings, errors, figures.

Other tests show that the results are right. These show that they have not changed. After a change
that is meant, ``pytest tests/snapshots --update-snapshots`` writes them again: read that diff.
"""
