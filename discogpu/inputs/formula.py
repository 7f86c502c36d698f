"""Formulas, parsed and evaluated by formulaic."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.inputs.labels import number_by_appearance

ALL_OTHERS = "."
"""As the left side: all numeric columns that the right side does not use."""


@dataclass(frozen=True)
class Term:
    name: str
    factors: frozenset[str]
    """Its variables, categorical or not."""
    covariates: frozenset[str]
    matrix: Any
    """Sparse, with a column for each cell and not only for contrasts."""

    @cached_property
    def columns(self) -> Floats:
        return self.matrix[:, np.flatnonzero(self.matrix.getnnz(axis=0))].toarray()

    @cached_property
    def cells(self) -> Integers:
        """A code for each distinct row of the term's columns."""
        if self.covariates:
            return number_by_appearance(np.column_stack([self.columns, self.matrix.getnnz(1)]))[0]
        return number_by_appearance(self.matrix @ np.arange(self.matrix.shape[1]))[0]


class Formula:
    def __init__(self, text: str) -> None:
        import formulaic

        if not isinstance(text, str):
            raise TypeError(f"formula must be a string such as 'y ~ A * B', not {text!r}.")
        self.text, self.left = text, None
        self.all_others = text.partition("~")[0].strip() == ALL_OTHERS
        with self._explained("parse"):
            parsed = formulaic.Formula(text[text.index("~") :] if self.all_others else text)
        if hasattr(parsed, "lhs"):
            self.left, parsed = parsed.lhs, parsed.rhs
        self.right = parsed
        if not all(isinstance(s, formulaic.SimpleFormula | None) for s in (self.left, self.right)):
            raise ValueError(f"formula {text!r} must have one part on each side, with no '|'.")
        names = [str(term) for term in self.right]
        if "1" not in names:
            raise ValueError(
                f"formula {text!r} removes the intercept, but dispersion is always measured "
                "about the centre. Leave out the 0 or -1."
            )
        if len(names) == 1:
            raise ValueError(f"formula {text!r} has no term to test.")

    @property
    def one_sided(self) -> bool:
        return self.left is None and not self.all_others

    @cached_property
    def predictors(self) -> list[str]:
        return self._variables(self.right)

    @cached_property
    def responses(self) -> list[str]:
        return self._variables(self.left or ())

    @property
    def plain_response(self) -> bool:
        """Whether the left side only lists columns."""
        return [str(term).strip("`") for term in self.left or ()] == self.responses

    @property
    def declared_factors(self) -> set[str]:
        """The columns that are wrapped in ``C()``."""
        calls = (re.match(r"C\(\s*`?([^`,()]+?)`?\s*[,)]", f.expr) for f in _factors(self.right))
        return {call[1] for call in calls if call}

    def terms(self, columns: Mapping[str, Any]) -> list[Term]:
        """The right side's terms, in order, for complete columns."""
        matrix = self._evaluate(self.right, columns)
        spec = matrix.model_spec
        numeric = {e for e, (kind, _) in spec.encoder_state.items() if kind.value == "numerical"}
        found = []
        for term, where in spec.term_slices.items():
            if str(term) != "1":
                factors = frozenset(factor.expr for factor in term.factors)
                name = ":".join(factor.expr for factor in term.factors)
                found.append(Term(name, factors, factors & numeric, matrix.tocsc()[:, where]))
        return found

    def response(self, columns: Mapping[str, Any]) -> Floats:
        return self._evaluate(self.left, columns).toarray()

    def _evaluate(self, side: Any, columns: Mapping[str, Any]) -> Any:
        import pandas as pd

        with self._explained("evaluate"), np.errstate(all="ignore"):
            return side.get_model_matrix(
                pd.DataFrame(columns),
                context={},
                output="sparse",
                ensure_full_rank=False,
                na_action="ignore",
            )

    def _variables(self, side: Any) -> list[str]:
        import formulaic

        names: list[str] = []
        for factor in _factors(side):
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                with self._explained("parse"):
                    alone = formulaic.SimpleFormula([formulaic.parser.types.Term([factor])])
                    names += sorted(map(str, alone.required_variables))
        return list(dict.fromkeys(names))

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        from formulaic.errors import FormulaicError

        try:
            yield
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).strip().splitlines()[0]
            raise ValueError(
                f"Cannot {verb} the formula {self.text!r}: {reason} "
                "A name with spaces or signs goes in `backticks`."
            ) from error


def _factors(side: Any) -> list[Any]:
    return [factor for term in side for factor in term.factors]
