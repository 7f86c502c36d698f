"""Each term's share of a model, as orthonormal columns z: its dispersion is Σ zᵀΓz = tr(H·Γ)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import get_args

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.codes import varies_within
from discogpu.engine.procedures.passes import Forms
from discogpu.hints import SumsOfSquares
from discogpu.messages import option
from discogpu.models.formula import Term

DECOMPOSITIONS: tuple[str, ...] = get_args(SumsOfSquares)
RANK_TOLERANCE = 1e-8
"""A column of unit length adds nothing to a basis if less than this is left of it."""


def orthogonalised_against(known: Floats, columns: Floats) -> Floats:
    """An orthonormal basis of what `columns`, of about unit length, add to the basis `known`."""
    if not columns.size:
        return columns
    vectors, values, _ = np.linalg.svd(_less(known, columns), full_matrices=False)
    return _less(known, vectors[:, values > RANK_TOLERANCE])


def _less(known: Floats, columns: Floats) -> Floats:
    return columns - known @ (known.T @ columns) if known.size else columns


def basis_of(columns: Floats) -> Floats:
    return orthogonalised_against(columns[:, :0], columns)


def indicators(blocks: Integers) -> Floats:
    """An orthonormal basis of the blocks' means."""
    return (blocks[:, None] == np.arange(blocks.max() + 1)) / np.sqrt(np.bincount(blocks))


def standardised(columns: Floats) -> Floats:
    """The columns that vary, centred and of unit length."""
    columns = np.asfortranarray(columns)
    low, high = columns.min(axis=0), columns.max(axis=0)
    varying = high - low > 1e-14 * np.maximum(-low, high)
    centred = (columns[:, varying] - columns[0, varying]) / (high - low)[varying]
    centred -= centred.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


def same_span(a: Floats, b: Floats) -> bool:
    return a.shape == b.shape and not orthogonalised_against(a, b).size


class Decomposition:
    """The orthogonal subspaces of a model's terms.

    The (N, rank) `basis` spans the model less its intercept. ``spaces[t]`` spans term t in those
    coordinates: (rank, df).
    """

    absorbed = None

    def __init__(self, terms: Sequence[Term], kind: str) -> None:
        self.n = n = terms[0].matrix.shape[0]
        columns = [standardised(term.columns) for term in terms]
        basis, ends = np.full((n, 1), n**-0.5), [0]
        for term_columns in columns:
            basis = np.hstack([basis, orthogonalised_against(basis, term_columns)])
            ends.append(basis.shape[1] - 1)
        self.terms, self.columns, self.basis, self.rank = terms, columns, basis[:, 1:], ends[-1]
        self._spans = [self.basis.T @ term_columns for term_columns in columns]
        self._sequential = np.split(np.eye(self.rank), ends[1:-1], axis=1)
        marginal = [self._after_those_without(t) for t in range(len(terms))]
        self._agree = list(map(same_span, self._sequential, marginal))
        self.orthogonal = all(self._agree)
        self.kind = "sequential" if self.orthogonal else kind
        self.spaces = marginal if self.kind == "marginal" else self._sequential
        self.df = [span.shape[1] for span in self.spaces]
        if self.kind == "paper" and any(term.covariates for term in terms):
            raise ValueError(
                f"{option('decomposition', 'paper')} has sums for factors only, and this model has "
                "a covariate that is not orthogonal to the other terms. Use 'sequential' or "
                "'marginal'."
            )

    def forms(self, wanted: Sequence[int]) -> Forms:
        """The dispersions of some terms, and of the whole model."""
        if self.kind == "paper":
            return self._paper_forms(wanted)
        extra = [t for t in wanted if self.kind == "marginal" and not self._agree[t]]
        owners = np.repeat([-1, *extra], [self.rank, *(self.df[t] for t in extra)])
        weights = np.zeros((len(wanted) + 1, len(owners)))
        weights[-1, : self.rank] = 1
        for row, t in enumerate(wanted):
            if t in extra:
                weights[row] = owners == t
            else:
                weights[row, : self.rank] = self._sequential[t].sum(axis=1)
        return Forms(
            np.hstack([self.basis, *(self.basis @ self.spaces[t] for t in extra)]), weights
        )

    def with_alone(self, nuisance_terms: dict[int, list[int]]) -> Forms:
        """The forms of all terms, of some again after their nuisance terms, and of the model.

        The repeated ones are divided by their df.
        """
        table = self.forms(range(len(self.terms)))
        alone = [
            orthogonalised_against(self._span(others), self._spans[t])
            for t, others in nuisance_terms.items()
        ]
        owners = np.repeat(np.arange(len(alone)), [span.shape[1] for span in alone])
        means = [(owners == k) / max(1, span.shape[1]) for k, span in enumerate(alone)]
        weights = np.pad(table.weights, ((0, 0), (0, len(owners))))
        more = np.pad(np.reshape(means, (len(alone), len(owners))), ((0, 0), (table.columns, 0)))
        basis = np.hstack([table.basis, *(self.basis @ span for span in alone)])
        return Forms(basis, np.vstack([weights[:-1], more, weights[-1:]]))

    def freedman_lane_forms(self, t: int) -> Forms:
        """The forms of one term, with all the rest of the model as the reduced model."""
        if self.kind == "paper":
            raise ValueError(
                f"{option('scheme', 'freedman-lane')} needs projections, which "
                f"{option('decomposition', 'paper')} does not give in a design that is not "
                "orthogonal. Use 'sequential' or 'marginal'."
            )
        rest = self.basis @ orthogonalised_against(self.spaces[t], np.eye(self.rank))
        weights = np.array([np.arange(self.rank) < self.df[t], np.ones(self.rank)])
        return Forms(np.hstack([self.basis @ self.spaces[t], rest]), weights, rest)

    def overlap(self, t: int, others: Sequence[int]) -> float:
        """The share of term t's own space that lies in the span of other terms."""
        return float(np.sum((self._span(others).T @ self.spaces[t]) ** 2)) / self.df[t]

    def varies_within(self, t: int, blocks: Integers) -> bool:
        """An interaction can be confounded with the blocks although its cells vary within them."""
        span, cells = self.basis @ self.spaces[t], self.terms[t].cells
        return varies_within(cells, blocks) and varies_within(span, blocks, RANK_TOLERANCE)

    def _span(self, terms: Sequence[int]) -> Floats:
        nothing = np.empty((self.rank, 0))
        return orthogonalised_against(
            nothing, np.hstack([nothing, *(self._spans[t] for t in terms)])
        )

    def _after_those_without(self, t: int) -> Floats:
        """Type II: what a term adds to all terms that do not contain it."""
        others = [
            u for u, term in enumerate(self.terms) if not self.terms[t].factors <= term.factors
        ]
        return orthogonalised_against(self._span(others), self._spans[t])

    def _paper_forms(self, wanted: Sequence[int]) -> Forms:
        """Section 4: S(AB) is S over the cells of A:B, less the terms within it."""
        live = [t for t, df in enumerate(self.df) if df]
        cells = [self._span([t]) for t in live]
        owners = np.repeat(live, [span.shape[1] for span in cells])
        weights = np.zeros((len(self.terms), len(owners)))
        for t in live:
            lower = [u for u in live if self.terms[u].factors < self.terms[t].factors]
            weights[t] = (owners == t) - weights[lower].sum(axis=0)
        rows = np.vstack([weights[list(wanted)], weights.sum(axis=0)])
        return Forms(self.basis @ np.hstack(cells), rows)


def group_contrasts(codes: Integers, pair_weights: Floats) -> tuple[Floats, Floats]:
    """Centred orthonormal columns z and weights λ with Σ λ·z·zᵀ = Σ wⱼₖ·cⱼₖ·cⱼₖᵀ over j < k.

    Here cⱼₖ takes the mean of group j less that of group k.
    """
    root = np.sqrt(np.bincount(codes))
    laplacian = np.diag(pair_weights.sum(axis=1)) - pair_weights
    values, vectors = np.linalg.eigh(laplacian / np.outer(root, root))
    basis = (vectors[:, 1:] / root[:, None])[codes]
    return basis - basis.mean(axis=0), values[1:]
