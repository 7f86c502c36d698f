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
from discogpu.engine.codes import crossed, number_by_appearance
from discogpu.messages import option
from discogpu.models.aliases import ALIAS, Aliases

FACTOR = re.compile(rf"\b(?:C|factor)\(\s*({ALIAS.pattern})\s*[,)]")
PLAIN = re.compile(rf"({ALIAS.pattern})|(?:C|factor)\(({ALIAS.pattern})\)")
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos", "tan", "floor")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}
"""R's functions that formulaic lacks."""


@dataclass(frozen=True)
class Term:
    """One term of a model, with its columns."""

    name: str
    factors: frozenset[str]
    """The term's variables, categorical or not."""
    covariates: frozenset[str]
    matrix: Any
    """A sparse (N, cells) matrix, with a column for each cell and not only for contrasts."""
    variables: Mapping[str, Integers]
    """For each column of the data that it uses, a code for each distinct value."""
    labels: Mapping[str, Integers]
    """The codes of those variables that are factors."""

    @classmethod
    def of_groups(cls, name: str, codes: Integers) -> Term:
        matrix = _one_in_each_row(np.ones(len(codes)), codes)
        return cls(name, frozenset([name]), frozenset(), matrix, {name: codes}, {name: codes})

    @cached_property
    def columns(self) -> Floats:
        used = np.flatnonzero(self.matrix.getnnz(axis=0))
        matrix = self.matrix if len(used) == self.matrix.shape[1] else self.matrix[:, used]
        return matrix.toarray()

    @cached_property
    def cells(self) -> Integers:
        """A code for each distinct row of the term's columns."""
        if self.covariates:
            return number_by_appearance(np.column_stack([self.columns, self.matrix.getnnz(1)]))[0]
        return number_by_appearance(self.matrix @ np.arange(self.matrix.shape[1]))[0]


def factors_of(terms: list[Term]) -> dict[str, Integers]:
    """The codes of each factor in those terms, by its name."""
    return {name: codes for term in terms for name, codes in term.labels.items()}


class Formula:
    """The right side is formulaic's. The left side is a list of columns and expressions."""

    def __init__(self, text: str, known: Container[str] = ()) -> None:
        if not isinstance(text, str):
            raise TypeError(f"formula must be a string such as 'y ~ A * B', not {text!r}.")
        self.text, self.aliases = text, Aliases(known)
        left, _, right = self.aliases.hide(text).rpartition("~")
        _refuse_random_effects(text)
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
        """The columns that stand alone as a variable, and so may be labels or numbers."""
        return {self.aliases.columns[f] for f in self._factors if f in self.aliases.columns}

    @property
    def crossings(self) -> dict[str, list[str]]:
        """The columns that each interaction crosses."""
        factors = ([factor.expr for factor in term.factors] for term in self.right)
        return {
            ":".join(map(self.aliases.show, crossed_factors)): self.aliases.used_in(
                " ".join(crossed_factors)
            )
            for crossed_factors in factors
            if len(crossed_factors) > 1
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
        codes, show = {name: _codes(column) for name, column in columns.items()}, self.aliases.show
        matrices, numeric = self._plain(columns, codes) or self._materialised(columns)
        terms = []
        for term, matrix in matrices.items():
            used = {factor.expr: self.aliases.used_in(factor.expr) for factor in term.factors}
            variables = {name: codes[name] for names in used.values() for name in names}
            labels = {
                n: codes[n] for expr, names in used.items() if expr not in numeric for n in names
            }
            factors, covariates = (
                frozenset(map(show, names)) for names in (used, numeric & set(used))
            )
            terms.append(
                Term(":".join(map(show, used)), factors, covariates, matrix, variables, labels)
            )
        return terms

    def _materialised(self, columns: Mapping[str, Any]) -> tuple[dict[Any, Any], set[str]]:
        """Each term's matrix, and the factors of the formula that are numbers."""
        matrix = self._evaluate(self.right, columns)
        spec, by_column = matrix.model_spec, matrix.tocsc()
        numeric = {e for e, (kind, _) in spec.encoder_state.items() if kind.value == "numerical"}
        return {t: by_column[:, at] for t, at in spec.term_slices.items() if str(t) != "1"}, numeric

    def _plain(
        self, columns: Mapping[str, Any], codes: Mapping[str, Integers]
    ) -> tuple[dict[Any, Any], set[str]] | None:
        """What `_materialised` gives, many times as fast, where the formula only names columns."""
        named = {expr: PLAIN.fullmatch(expr) for expr in self._factors if expr != "1"}
        names = {expr: self.aliases.columns[m[1] or m[2]] for expr, m in named.items() if m}
        if len(names) < len(named):
            return None
        numeric = {
            e for e in names if ALIAS.fullmatch(e) and not hasattr(columns[names[e]], "codes")
        }
        matrices = {}
        for term in (term for term in self.right if str(term) != "1"):
            expressions = [factor.expr for factor in term.factors]
            values = np.ones(len(codes[names[expressions[0]]]))
            cells = crossed(
                values.astype(np.int64), *(codes[names[e]] for e in expressions if e not in numeric)
            )
            for expr in numeric.intersection(expressions):
                values = values * columns[names[expr]]
            matrices[term] = _one_in_each_row(values, cells)
        return matrices, numeric

    def response(self, columns: Mapping[str, Floats]) -> Floats:
        """The left side. Incomplete rows give NaN, and take no part in ``scale`` and the like."""
        if wide := [name for name, column in columns.items() if column.ndim > 1]:
            raise ValueError(f"{wide[0]!r} has several columns. Transform it before the formula.")
        complete = np.all([np.isfinite(column) for column in columns.values()], axis=0)
        if not complete.any():
            return np.full((len(complete), 1), np.nan)
        complete_columns = {name: column[complete] for name, column in columns.items()}
        side = self._parsed(" + ".join(["0", *self.left]))
        matrix = self._evaluate(side, complete_columns).toarray()
        values = np.full((len(complete), matrix.shape[1]), np.nan)
        values[complete] = matrix
        return values

    def _responses(self, left: str) -> list[str]:
        """A plus lists responses. All other signs are arithmetic, as they are in R."""
        parts, responses = _split(left, "+"), []
        for part in parts:
            call = re.fullmatch(r"([\w.]*)[({](.*)[)}]", part, re.DOTALL)
            if call and not _is_balanced(call[2]):
                call = None
            if call and call[1] == "cbind":
                responses += [
                    p if p in self.aliases.columns else f"I({p})" for p in _split(call[2], ",")
                ]
            elif call and part.startswith("("):
                responses += self._responses(call[2])
            elif call or part in self.aliases.columns:
                responses.append(part)
            elif len(parts) == 1 and ALIAS.search(part) and ":" not in part:
                responses.append(f"I({part})")
            else:
                shown = self.aliases.show(left.strip())
                raise ValueError(
                    f"The left side of {self.text!r} is ambiguous, since + lists responses there. "
                    f"Put arithmetic in I(), as in I({shown}), and a name with spaces or signs in "
                    "`backticks`."
                )
        return list(dict.fromkeys(responses))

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
            advice = " A name with spaces or signs goes in `backticks`." if verb == "parse" else ""
            if unknown := re.search(r"name '(\w+)' is not defined", reason):
                reason = f"there is no function {unknown[1]}."
                advice = f" For NumPy's, write np.{unknown[1]}." if hasattr(np, unknown[1]) else ""
            raise ValueError(
                f"Cannot {verb} the formula {self.text!r}: {reason}{advice}"
            ) from error


def _refuse_random_effects(text: str) -> None:
    """lme4's ``(1 | subject)`` and aov's ``Error(subject)`` are `clusters` here."""
    effect = re.search(r"\+?\s*(?:\([^()|]*\|\|?|\bError\()\s*((?:[^()]|\([^()]*\))+?)\s*\)", text)
    if not effect or "~" not in text[: effect.start()]:
        return
    is_a_call = re.search(r"\w$", text[: text.index("(", effect.start())].removesuffix("Error"))
    if not is_a_call:
        units = re.sub(r"(?:C|factor)\((.*?)\)|\s", r"\1", effect[1]).split("/")
        name = units[0] if "Error" in effect[0] else ":".join(units)
        rest = (text[: effect.start()] + text[effect.end() :]).strip()
        raise ValueError(
            f"formula {text!r} has a random effect. Here such units are clusters: write {rest!r} "
            f"with {option('clusters', name)}."
        )


def _one_in_each_row(values: Floats, columns: Integers) -> Any:
    from scipy.sparse import csr_matrix

    matrix = csr_matrix((values, columns, np.arange(len(values) + 1)))
    matrix.eliminate_zeros()
    return matrix


def _codes(column: Any) -> Integers:
    if hasattr(column, "codes"):
        return column.codes.astype(np.int64)
    return np.unique(column, return_inverse=True)[1]


def _depths(text: str) -> list[int]:
    return list(accumulate((c in "([{") - (c in ")]}") for c in text))


def _is_balanced(text: str) -> bool:
    return min(_depths(text), default=0) >= 0


def _split(text: str, sign: str) -> list[str]:
    """The parts between the signs that stand outside all brackets."""
    cuts = [at for at, depth in enumerate(_depths(text)) if text[at] == sign and not depth]
    return [text[a + 1 : b].strip() for a, b in pairwise([-1, *cuts, len(text)])]
