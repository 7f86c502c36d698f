"""Formulas, parsed and evaluated by formulaic."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.inputs.aliases import ALIAS, Aliases
from discogpu.inputs.labels import number_by_appearance

FACTOR = re.compile(rf"\b(?:C|factor)\(\s*({ALIAS.pattern})\s*[,)]")
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos", "tan", "floor")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}
"""R's functions that formulaic lacks."""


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
    """The right side is formulaic's. The left side is a list of columns and expressions."""

    def __init__(self, text: str, known: Container[str] = ()) -> None:
        if not isinstance(text, str):
            raise TypeError(f"formula must be a string such as 'y ~ A * B', not {text!r}.")
        self.text, self.aliases = text, Aliases(known)
        left, _, right = self.aliases.hide(text).rpartition("~")
        if "~" in left or len(_split(left + "+" + right, "|")) > 1:
            raise ValueError(f"formula {text!r} must have one part on each side, with no '|'.")
        if re.search(r"(?<![\w.)])\.(?!\d)", right):
            raise ValueError(f"formula {text!r} has '.' on the right. Name the terms there.")
        self.right_text = self.aliases.show(f"~{right}")

        self.all_others = bool(re.fullmatch(rf"\s*\.(\s*-\s*{ALIAS.pattern})*\s*", left))
        """Whether the response is all numeric columns but those that are used or `excluded`."""
        self.excluded = self.aliases.used_in(left) if self.all_others else []
        self.left = [] if self.all_others or not left.strip() else self._responses(left)
        self.right = self._parsed(right)
        names = [str(term) for term in self.right]
        if "1" not in names:
            raise ValueError(
                f"formula {text!r} removes the intercept, but dispersion is always measured "
                "about the centre. Leave out the 0 or -1."
            )
        if len(names) == 1:
            raise ValueError(f"formula {text!r} has no term to test.")
        self._factors = [factor.expr for term in self.right for factor in term.factors]

    @property
    def one_sided(self) -> bool:
        return not self.left and not self.all_others

    @property
    def predictors(self) -> list[str]:
        return self.aliases.used_in(" ".join(self._factors))

    @property
    def responses(self) -> list[str]:
        return self.aliases.used_in(" ".join(self.left))

    @property
    def plain_response(self) -> bool:
        """Whether the left side only lists columns."""
        return all(part in self.aliases.columns for part in self.left)

    @property
    def declared_factors(self) -> set[str]:
        """The columns that are wrapped in ``C()`` or ``factor()``."""
        return set(self.aliases.used_in(" ".join(FACTOR.findall(" ".join(self._factors)))))

    @property
    def bare_predictors(self) -> set[str]:
        """Those that stand alone as a variable, and so may be labels or numbers."""
        return {self.aliases.columns[f] for f in self._factors if f in self.aliases.columns}

    @property
    def crossings(self) -> dict[str, list[str]]:
        """The columns that each interaction crosses."""
        factors = ([factor.expr for factor in term.factors] for term in self.right)
        return {
            ":".join(map(self.aliases.show, own)): self.aliases.used_in(" ".join(own))
            for own in factors
            if len(own) > 1
        }

    def check_left(self, known: Container[str]) -> None:
        """Refuse arithmetic that is also the name of a column, such as ``y-2``."""
        left = self.text.partition("~")[0].strip()
        if self.left and left in known and self.responses != [left]:
            raise ValueError(
                f"{left!r} is a column, and also an expression. Write `{left}` or I({left})."
            )

    def terms(self, columns: Mapping[str, Any]) -> list[Term]:
        """The right side's terms, in order, for complete columns."""
        matrix, show = self._evaluate(self.right, columns), self.aliases.show
        spec, by_column = matrix.model_spec, matrix.tocsc()
        kinds = spec.encoder_state.items()
        numeric = {show(expr) for expr, (kind, _) in kinds if kind.value == "numerical"}
        found = []
        for term, where in spec.term_slices.items():
            if str(term) != "1":
                names = [show(factor.expr) for factor in term.factors]
                factors = frozenset(names)
                found.append(Term(":".join(names), factors, factors & numeric, by_column[:, where]))
        return found

    def response(self, columns: Mapping[str, Floats]) -> Floats:
        """The left side. Incomplete rows give NaN, and take no part in ``scale`` and the like."""
        if wide := [name for name, column in columns.items() if column.ndim > 1]:
            raise ValueError(f"{wide[0]!r} has several columns. Transform it before the formula.")
        complete = np.all([np.isfinite(column) for column in columns.values()], axis=0)
        if not complete.any():
            return np.full((len(complete), 1), np.nan)
        own = {name: column[complete] for name, column in columns.items()}
        found = self._evaluate(self._parsed(" + ".join(["0", *self.left])), own).toarray()
        values = np.full((len(complete), found.shape[1]), np.nan)
        values[complete] = found
        return values

    def _responses(self, left: str) -> list[str]:
        """A plus lists responses. All other signs are arithmetic, as they are in R."""
        parts, found = _split(left, "+"), []
        for part in parts:
            call = re.fullmatch(r"([\w.]*)[({](.*)[)}]", part, re.DOTALL)
            if call and not _is_balanced(call[2]):
                call = None
            if call and call[1] == "cbind":
                found += [
                    p if p in self.aliases.columns else f"I({p})" for p in _split(call[2], ",")
                ]
            elif call and part.startswith("("):
                found += self._responses(call[2])
            elif call or part in self.aliases.columns:
                found.append(part)
            elif len(parts) == 1 and ALIAS.search(part) and ":" not in part:
                found.append(f"I({part})")
            else:
                shown = self.aliases.show(left.strip())
                raise ValueError(
                    f"The left side of {self.text!r} is ambiguous, since + lists responses there. "
                    f"Put arithmetic in I(), as in I({shown}), and a name with spaces or signs in "
                    "`backticks`."
                )
        return list(dict.fromkeys(found))

    def _parsed(self, side: str) -> Any:
        import formulaic

        with self._explained("parse"):
            return formulaic.Formula(side)

    def _evaluate(self, side: Any, columns: Mapping[str, Any]) -> Any:
        import pandas as pd
        from formulaic.transforms import C

        aliased = {a: columns[name] for a, name in self.aliases.columns.items() if name in columns}
        with self._explained("evaluate"), np.errstate(all="ignore"):
            return side.get_model_matrix(
                pd.DataFrame(aliased),
                context=FUNCTIONS | {"factor": C},
                output="sparse",
                ensure_full_rank=False,
                na_action="ignore",
            )

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        from formulaic.errors import FormulaicError

        try:
            yield
        except (FormulaicError, SyntaxError) as error:
            reason = self.aliases.show(str(error).strip().splitlines()[0])
            advice = " A name with spaces or signs goes in `backticks`." * (verb == "parse")
            if unknown := re.search(r"name '(\w+)' is not defined", reason):
                reason = f"there is no function {unknown[1]}."
                advice = f" For NumPy's, write np.{unknown[1]}." * hasattr(np, unknown[1])
            raise ValueError(
                f"Cannot {verb} the formula {self.text!r}: {reason}{advice}"
            ) from error


def _depths(text: str) -> list[int]:
    return list(accumulate((c in "([{") - (c in ")]}") for c in text))


def _is_balanced(text: str) -> bool:
    return min(_depths(text), default=0) >= 0


def _split(text: str, sign: str) -> list[str]:
    """The parts between the signs that stand outside all brackets."""
    cuts = [at for at, depth in enumerate(_depths(text)) if text[at] == sign and not depth]
    return [text[a + 1 : b].strip() for a, b in pairwise([-1, *cuts, len(text)])]
