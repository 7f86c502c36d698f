"""``discogpu run`` on random tables, with random flags."""

import json
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import discogpu as dg
from discogpu.cli import main as cli
from tests.properties import strategies as some
from tests.properties.outcomes import is_our_own, outcome_of

FOLLOW_UPS = [
    f"--{flag}={column}"
    for flag in ("pairwise", "omnibus", "by-column", "effect-size", "dispersion")
    for column in ("A", "A", "B", "A:B", "unit", "dose")
] + ["--by=B", "--control=<0>", "--adjust=bh", "--adjust=none", "--centre=mean"]
SAVED = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv": lambda table, path: table.to_csv(path, sep="\t"),
    "txt": lambda table, path: table.to_csv(path, sep=";", decimal=",", index=False),
    "parquet": pd.DataFrame.to_parquet,
}


def run(arguments):
    """What was printed, or None after an error, which must be one of the product's own."""
    errors = []

    def tell(kind, message):
        if kind == "error":
            errors.append(message)
        elif isinstance(message, RuntimeWarning):
            raise message

    with patch.object(cli, "_tell", tell), redirect_stdout(StringIO()) as printed:
        status = cli.main(arguments)
    for error in errors:
        if not is_our_own(error):
            raise error
    assert status == (2 if errors else 0)
    return None if errors else printed.getvalue()


@given(
    some.models(),
    st.lists(st.sampled_from(FOLLOW_UPS), max_size=3),
    st.sampled_from(list(SAVED)),
    st.sampled_from(["json"] * 6 + ["text", "text", "csv", "tsv", "html"]),
)
def test_a_run(model, follow_ups, suffix, form):
    table, terms, keywords = model
    formula = f"{' + '.join(table.filter(like='y'))} ~ {terms}"
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in keywords.items()]
    with TemporaryDirectory() as folder:
        SAVED[suffix](table, path := Path(folder, f"table.{suffix}"))
        printed = run(
            ["run", str(path), formula, *flags, *follow_ups, "--format", form, "--dpi=30"]
        )
    if printed is not None and form == "json":
        expected = outcome_of(lambda: dg.disco_model(formula, table, **keywords)).result
        found = {name: term["pvalue"] for name, term in json.loads(printed)["terms"].items()}
        assert found == {
            name: term.pvalue if term.pvalue == term.pvalue else None
            for name, term in expected.terms.items()
        }
