"""What counts as a valid result, and as one of the product's own errors."""

import dis
import json
import pickle
import warnings
from dataclasses import dataclass

import numpy as np
from hypothesis import event

import discogpu as dg
from discogpu.results.base import Result


def is_our_own(error):
    """Whether a `raise` in the package made it, and not an operation that went wrong there."""
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    step = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]]
    ours = last.tb_frame.f_globals["__name__"].startswith("discogpu.")
    return isinstance(error, ValueError | TypeError) and ours and step == "RAISE_VARARGS"


@dataclass
class Outcome:
    result: object = None
    error: Exception | None = None
    warnings: tuple = ()


def outcome_of(call):
    """Warnings of other classes, such as NumPy's, are failures, as errors from inside are."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = Outcome(call())
        except Exception as error:
            if not is_our_own(error):
                raise
            found = Outcome(error=error)
        if isinstance(found.result, Result):
            assert_converts(found.result)
    event("an error" if found.error else "a result")
    assert [str(w.message) for w in caught if w.category in (RuntimeWarning, FutureWarning)] == []
    found.warnings = tuple(
        str(w.message) for w in caught if issubclass(w.category, dg.DiscoWarning)
    )
    if isinstance(found.result, Result):
        assert_valid(found.result, bool(found.warnings))
    return found


def assert_converts(result):
    assert "<table>" in result._repr_html_()
    assert len(result.to_frame())
    assert json.loads(json.dumps(result.to_dict()))["format_version"] == result.format_version
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def assert_valid(result, warned):
    for test in [
        *getattr(result, "terms", {}).values(),
        *getattr(result, "comparisons", {}).values(),
    ]:
        assert_a_pvalue(test, warned)
    if hasattr(result, "pvalue"):
        assert_a_pvalue(result, warned)
    if isinstance(result, dg.EffectSizeResult):
        low, high = result.interval
        assert (0 <= low <= high <= 1 and result.omega2 <= 1 + 1e-12) or (np.isnan(low) and warned)


def assert_a_pvalue(test, warned):
    pvalue, count = np.asarray(test.pvalue), test.permutations
    assert warned or not count or not np.isnan(pvalue).any()
    floor = 1 / (count + (not test.exact)) if count else 0
    assert not np.any((pvalue < floor) | (pvalue > 1))
    assert not np.any(getattr(test, "adjusted_pvalue", pvalue) < pvalue * (1 - 1e-12))
    if count and not isinstance(test, dg.ManovaResult):
        low, high = test.pvalue_interval
        assert np.all(np.isnan(pvalue) | ((low >= 0) & (low <= high) & (high <= 1)))
