"""The design matrices of a batch of permutations, as one tensor.

With J the centring matrix and Γ = −½·J·D·J, every dispersion is a weighted sum of the forms zᵀΓz
over the columns z of a design. The columns here are centred, which applies J: zᵀΓz = −½·zᵀDz.

A tensor has the shape (N, columns, R): the paper's M, once for each replicate. Its last two axes
merge into one, so that a single GEMM serves all permutations.

Each kind of design has these attributes too:

- `recipe` makes the same design in another session, as on a worker. It holds nothing of a device.
- `leverage` is the largest zᵢ² of a column of unit length.
- `label_bytes` is the size of a row's entry in `permuted`, if `by_rows` can make any rows of the
  tensor from those entries, so that it need not be held whole. Otherwise it is None.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from discogpu.backend.base import Array, DType, Floats, Integers
from discogpu.engine.resampling.permutations import Draw
from discogpu.engine.session import Session
from discogpu.engine.sizes import length, part_of, steps

Rows: TypeAlias = Callable[[slice], Array]
"""Gives some rows of a tensor: (rows, columns, R)."""


class OneHot:
    """The paper's M, with one column for each group but the last, and S = Σₖ mₖᵀΓmₖ / nₖ.

    The centred columns of M add up to 0, so the last is minus the sum of the others. Groups are
    numbered from small to large, so that the one left out is the least hurt by rounding.
    `sizes` is given where a row of D stands for several observations.
    """

    implies_last = True
    copies = 1
    """The copies of the tensor that exist while it is made."""

    def __init__(self, session: Session, codes: Integers, sizes: Integers | None = None) -> None:
        backend = session.backend
        sizes = np.bincount(codes) if sizes is None else sizes
        by_size = np.argsort(sizes, kind="stable")
        self.session, self.n, self.sizes = session, len(codes), sizes[by_size]
        self.recipe = partial(OneHot, codes=codes, sizes=sizes)
        self.columns, self.label_bytes = len(sizes) - 1, 1 if len(sizes) < 128 else 4
        self.df = np.array([float(self.columns)])
        self.host_codes = np.argsort(by_size)[codes]
        self.codes = backend.upload(self.host_codes.astype(np.int32))
        label = session.xp.int8 if self.label_bytes == 1 else session.xp.int32
        self.small_codes = session.xp.astype(self.codes, label, copy=False)
        self.weights = backend.upload(1 / self.sizes[None, :])
        self.shares = backend.upload(self.sizes / self.sizes.sum())

    @property
    def leverage(self) -> float:
        return float(1 / self.sizes[0] - 1 / self.sizes.sum()) / self.columns

    def permuted(self, permutations: Array) -> Array:
        """Each row's group in each replicate: (R, N)."""
        return self.session.backend.lookup(self.small_codes, permutations)

    def tensor(self, labels: Array, blocks: Sequence[slice], dtype: DType) -> list[Array]:
        """The tensor, cut along N into `blocks`."""
        return self.session.map(self.by_rows(labels, blocks, dtype), blocks)

    def by_rows(self, labels: Array, blocks: Sequence[slice], dtype: DType) -> Rows:
        """The rows of the centred one-hot tensor."""
        session, xp = self.session, self.session.xp
        group = session.backend.arange(0, self.columns, labels.dtype)[:, None]
        shares = xp.astype(self.shares[: self.columns], dtype)[:, None]

        def one_hot(rows: slice) -> Array:
            marks = _by_row(session, labels, rows)[:, None, :] == group
            return session.backend.indicator(marks, shares)

        return one_hot

    def members(self, labels: Array) -> Array:
        """The rows of group 0, then those of group 1 and so on, each in rising order: (R, N)."""
        xp, bits = self.session.xp, (self.n - 1).bit_length()
        dtype = xp.int32 if bits + self.columns.bit_length() < 32 else xp.int64
        keys = xp.astype(labels, dtype, copy=False) << bits
        keys |= self.session.backend.arange(0, self.n, dtype)
        keys = xp.sort(keys, axis=-1, stable=False)
        keys &= 2**bits - 1
        return keys

    @cached_property
    def ends(self) -> Array:
        """Where each group ends in a row of `members`."""
        return self.session.backend.upload(np.cumsum(self.sizes))


class Contrasts:
    """Centred columns of unit length, such as M·Q for the cells of a factorial design.

    Each row of `weights` turns their forms into one dispersion. With `nuisance`, an orthonormal
    basis, the permuted columns are projected off it, which is to permute the residuals from it.
    """

    implies_last = False
    copies = 1
    label_bytes: int | None = 4

    def __init__(
        self, session: Session, basis: Floats, weights: Floats, nuisance: Floats | None = None
    ) -> None:
        upload = session.backend.upload
        self.session, (self.n, self.columns) = session, basis.shape
        self.basis, self.weights = upload(np.ascontiguousarray(basis.T)), upload(weights)
        self.df = np.abs(weights).sum(axis=1)
        self.nuisance = None if nuisance is None or not nuisance.size else upload(nuisance)
        self.recipe = partial(type(self), basis=basis, weights=weights, nuisance=nuisance)
        self.host_basis = basis

    @property
    def leverage(self) -> float:
        return float(np.max(self.host_basis**2, initial=1 / self.n))

    @cached_property
    def cells(self) -> tuple[Integers, Floats] | None:
        """Where the columns are M·Q for a few cells: each row's cell, and the forms Q·w·Qᵀ."""
        if self.nuisance is not None:
            return None
        basis, weights = map(self.session.backend.to_host, (self.basis, self.weights))
        key = np.sin(np.arange(1, self.columns + 1)) @ basis
        order = np.argsort(key)
        starts = np.diff(key[order], prepend=-np.inf) > 1e-11
        cells, q = (np.cumsum(starts) - 1)[np.argsort(order)], basis[:, order[starts]]
        if q.shape[1] > 255 or np.abs(q[:, cells] - basis).max() > 1e-11:
            return None
        return cells, (q.T * weights[:, None, :]) @ q

    def permuted(self, permutations: Array) -> Array:
        return self.session.xp.astype(permutations, self.session.xp.int32, copy=False)

    def tensor(self, permutations: Array, blocks: Sequence[slice], dtype: DType) -> list[Array]:
        return self.session.map(self.by_rows(permutations, blocks, dtype), blocks)

    def by_rows(self, permutations: Array, blocks: Sequence[slice], dtype: DType) -> Rows:
        session, xp, nuisance = self.session, self.session.xp, self.nuisance
        basis = self.basis if nuisance is not None else xp.astype(self.basis, dtype, copy=False)
        starts = session.backend.arange(0, self.columns)[:, None] * self.n

        def moved(rows: slice) -> Array:
            places = _by_row(session, permutations, rows)[:, None, :] + starts
            return session.backend.lookup(xp.reshape(basis, (-1,)), places)

        if nuisance is None:
            return moved
        all_rows = steps(self.n, length(blocks[0]))  # a worker's blocks begin with its share
        fit = session.sum(lambda rows: nuisance[rows, :].T @ flat(xp, moved(rows)), all_rows)

        def residual(rows: slice) -> Array:
            z = moved(rows)
            z -= xp.reshape(nuisance[rows, :] @ fit, z.shape)
            return xp.astype(z, dtype, copy=False)

        return residual


class Refitted(Contrasts):
    """Contrasts that units of unequal size exchange, and so must be made orthonormal anew.

    `nuisance` must hold the intercept.
    """

    copies = 2
    label_bytes = None

    def tensor(self, permutations: Array, blocks: Sequence[slice], dtype: DType) -> list[Array]:
        backend, xp = self.session.backend, self.session.xp

        def gram_schmidt(few: slice) -> Array:
            done: list[Array] = []
            for k in range(self.columns):
                z = backend.lookup(self.basis[k, :], permutations[few, :])
                z -= (z @ self.nuisance) @ self.nuisance.T  # type: ignore[union-attr]
                for q in done:
                    z -= q * backend.dot(q, z)[:, None]
                size = xp.sqrt(backend.dot(z, z))[:, None]
                done.append(z / xp.where(size > 1e-4, size, xp.inf))
            return xp.stack(done)

        return _by_replicates(self, gram_schmidt, permutations.shape[0], blocks, dtype)


class Drawn(Contrasts):
    """Contrasts whose columns the draw itself gives, as (R, N · columns)."""

    copies = 4
    cells = label_bytes = None

    def permuted(self, columns: Array) -> Array:
        return columns

    def tensor(self, columns: Array, blocks: Sequence[slice], dtype: DType) -> list[Array]:
        xp = self.session.xp
        z = xp.reshape(
            _by_row(self.session, columns, slice(0, columns.shape[1])), (self.n, self.columns, -1)
        )
        return [xp.astype(z[rows, ...], dtype, copy=False) for rows in blocks]


class MeanDifferences:
    """Differences between the means of sets of groups, whose sizes change with the replicate.

    Each row of `sides` marks one set with 1 and the other with −1. Its column has unit length.
    """

    implies_last = False
    copies = 2
    label_bytes = None

    def __init__(self, session: Session, codes: Integers, sides: Floats, weights: Floats) -> None:
        upload = session.backend.upload
        self.session, self.n, (self.columns, self.groups) = session, len(codes), sides.shape
        self.codes, self.weights = upload(codes.astype(np.int32)), upload(weights)
        self.first, self.second = upload(1.0 * (sides > 0)), upload(1.0 * (sides < 0))
        self.recipe = partial(MeanDifferences, codes=codes, sides=sides, weights=weights)
        self.leverage = 1 / int(np.bincount(codes).min())
        self.df = np.abs(weights).sum(axis=1)

    @classmethod
    def one_way(cls, session: Session, codes: Integers) -> MeanDifferences:
        """Each group against all later ones. These are orthogonal, and their forms add up to S."""
        k = int(codes.max()) + 1
        return cls(session, codes, (np.eye(k) - np.triu(np.ones(k), 1))[:-1], np.ones((1, k - 1)))

    def permuted(self, permutations: Array) -> Array:
        return self.session.backend.lookup(self.codes, permutations)

    def tensor(self, labels: Array, blocks: Sequence[slice], dtype: DType) -> list[Array]:
        backend, xp = self.session.backend, self.session.xp
        group = backend.arange(0, self.groups, xp.int32)

        def differences(few: slice) -> Array:
            groups = labels[few, :]
            sizes = backend.floats(xp.count_nonzero(groups == group[:, None, None], axis=2))
            a, b = (self.first @ sizes)[:, :, None], (self.second @ sizes)[:, :, None]
            z = (self.first[:, None, :] / a - self.second[:, None, :] / b) * xp.sqrt(
                a * b / (a + b)
            )
            starts = backend.arange(0, length(few), xp.int32)[:, None] * self.groups
            return backend.lookup(xp.reshape(z, (self.columns, -1)), groups + starts)

        return _by_replicates(self, differences, labels.shape[0], blocks, dtype)


class Flips:
    """One column of signs, for the wild bootstrap. It is not centred, and need not be.

    Its form is in H∘(Γ − left·rightᵀ), where H = term·termᵀ. All three are (N, c): see `Hollow`.
    """

    implies_last = False
    copies = columns = label_bytes = 1

    def __init__(self, session: Session, term: Floats, left: Floats, right: Floats) -> None:
        self.session, self.n, self.df = session, len(term), np.array([np.sum(term**2), 0])
        self.term, self.left, self.right = map(session.backend.upload, (term, left, right))
        self.weights = 1 - session.backend.floats(session.backend.arange(0, 2))[:, None]
        """The column (1, 0), made on the device to spare an upload."""
        self.recipe = partial(Flips, term=term, left=left, right=right)
        self.leverage = float(np.max(term**2))

    def permuted(self, throws: Array) -> Array:
        return self.session.xp.astype(throws, self.session.xp.int8)

    def tensor(self, throws: Array, blocks: Sequence[slice], dtype: DType) -> list[Array]:
        return self.session.map(self.by_rows(throws, blocks, dtype), blocks)

    def by_rows(self, throws: Array, blocks: Sequence[slice], dtype: DType) -> Rows:
        def signs(rows: slice) -> Array:
            coins = _by_row(self.session, throws, rows)[:, None, :]
            return self.session.xp.astype(1 - 2 * coins, dtype)

        return signs

    def hollowed(self, tile: Array, rows: slice, columns: slice) -> Array:
        """A tile of D as that of −2·H∘(Γ − left·rightᵀ), which stands in for D in the form."""
        hollowed = (2 * self.left[rows, :]) @ self.right[columns, :].T
        hollowed += tile
        hollowed *= self.term[rows, :] @ self.term[columns, :].T
        return hollowed

    def fitted_forms(self, signs: Array) -> Array:
        """For (R, N) signs, their forms in H∘(left·rightᵀ), which need no distances: (R,)."""
        forms = self.session.backend.zeros(signs.shape[0])
        for k in range(self.term.shape[1]):
            z = signs * self.term[:, k]
            forms += self.session.backend.dot(z @ self.left, z @ self.right)
        return forms


Design = OneHot | Contrasts | MeanDifferences | Flips


def _by_replicates(
    design: Design,
    make: Callable[[slice], Array],
    count: int,
    blocks: Sequence[slice],
    dtype: DType,
) -> list[Array]:
    """A tensor from pieces of shape (columns, a few replicates, N), cut along N into `blocks`."""
    session, xp = design.session, design.session.xp
    chunks = session.batches(count, design.n, design.columns + 1)
    parts = session.map(lambda few: xp.astype(make(few), dtype, copy=False), chunks)

    def block(rows: slice) -> Array:
        turned = xp.permute_dims(session.join([p[:, :, rows] for p in parts], axis=1), (2, 0, 1))
        return xp.reshape(xp.reshape(turned, (-1,)), turned.shape)

    return [block(rows) for rows in blocks]


def _by_row(session: Session, values: Array, rows: slice) -> Array:
    """Some columns of (R, N) values as rows, laid out anew."""
    return session.xp.reshape(session.xp.reshape(values[:, rows].T, (-1,)), (length(rows), -1))


def flat(xp: Any, tensor: Array) -> Array:
    """The design matrices of all replicates side by side: (N, columns · R)."""
    return xp.reshape(tensor, (tensor.shape[0], -1))


def permuted_in_pieces(design: Design, draw: Draw, batch: slice) -> Array:
    """``design.permuted(draw(batch))``, sorted a scratch block at a time."""
    session = design.session

    def permuted(part: slice) -> Array:
        session.meter.advance(0)
        return design.permuted(draw(part_of(batch, part)))

    return session.join(session.map(permuted, session.batches(length(batch), design.n)))
