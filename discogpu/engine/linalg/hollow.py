"""Hollowing: the residual Γ with each unit's own share taken out, for the wild bootstrap.

Let Z span a term, U the rest of the model, and Q = I − UUᵀ. Λ is block diagonal, with a block for
each unit, and is chosen so that Γ̃ = Q(Γ − Λ)Q is zero in those blocks. Then tr(ZᵀΓ̃Z) is a sum
over pairs of different units, and has mean 0 under the null however their spreads differ. A
replicate gives each unit a random sign. Outside the blocks Γ̃ = Γ − UBᵀ − BUᵀ, so all of this is of
low rank.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.codes import rows_of_each


class Blocks:
    """Block diagonal matrices with a block for each unit, kept as flat vectors of entries."""

    def __init__(self, units: Integers) -> None:
        order, sizes = np.argsort(units, kind="stable"), np.bincount(units)
        own_size = sizes[units[order]]
        self.rows = [order[own_size == size].reshape(-1, size) for size in np.unique(sizes)]
        """For each size, the rows of the units that have it."""

    def pairs(self) -> tuple[Integers, Integers]:
        """The row and column of each entry."""
        i = [np.repeat(rows, rows.shape[1], axis=1).ravel() for rows in self.rows]
        j = [np.tile(rows, rows.shape[1]).ravel() for rows in self.rows]
        return np.concatenate(i), np.concatenate(j)

    def split(self, entries: Floats) -> list[Floats]:
        shapes = [(*rows.shape, rows.shape[1]) for rows in self.rows]
        parts = np.split(entries, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def times(self, entries: Floats, columns: Floats) -> Floats:
        product = np.empty_like(columns)
        for rows, blocks in zip(self.rows, self.split(entries), strict=True):
            product[rows] = blocks @ columns[rows]
        return product

    def of_outer(self, a: Floats, b: Floats) -> Floats:
        """The blocks of abᵀ + baᵀ."""
        halves = (a[rows] @ b[rows].mT for rows in self.rows)
        return np.concatenate([(half + half.mT).ravel() for half in halves])


@dataclass(frozen=True)
class Hollow:
    """With signs s, a replicate is Σₖ (s∘zₖ)ᵀ(Γ − UBᵀ − BUᵀ)(s∘zₖ), over the columns of `term`."""

    term: Floats
    """Z, scaled up by what the fit takes from the residuals."""
    left: Floats
    right: Floats
    """``left @ right.T`` is UBᵀ + BUᵀ."""
    constant: float
    """What the blocks themselves add to each replicate, whatever its signs."""
    bias: float
    """tr(ZᵀΛZ), the part of the term's dispersion that the null expects."""


def hollow(
    z: Floats, u: Floats, gamma_u: Floats, diagonal_blocks: Floats, blocks: Blocks
) -> Hollow:
    """From the bases Z and U, the product ΓU, and Γ's `diagonal_blocks` entries in the blocks."""

    def partner(a_u: Floats) -> Floats:
        """B, for which QAQ = A − UBᵀ − BUᵀ."""
        return a_u - u @ (u.T @ a_u) / 2

    def projected(entries: Floats) -> Floats:
        return entries - blocks.of_outer(u, partner(blocks.times(entries, u)))

    # Conjugate gradients. With cells of two rows the system is singular, but it has solutions.
    residual = diagonal_blocks - blocks.of_outer(u, partner(gamma_u))
    shares, step, size = np.zeros_like(diagonal_blocks), residual, residual @ residual
    enough = max(1e-26 * size, 1e-30 * (diagonal_blocks @ diagonal_blocks + np.sum(gamma_u**2)))
    for _ in range(500):
        image = projected(step)
        if size <= enough or (curvature := step @ image) <= 1e-10 * (step @ step):
            break
        shares, residual = shares + size / curvature * step, residual - size / curvature * image
        size, before = residual @ residual, size
        step = residual + size / before * step

    b = partner(gamma_u - blocks.times(shares, u))
    scaled = rescaled(z, u, blocks)
    constant = np.sum(scaled * blocks.times(diagonal_blocks - blocks.of_outer(u, b), scaled))
    bias = np.sum(z * blocks.times(shares, z))
    return Hollow(scaled, np.hstack([u, b]), np.hstack([b, u]), float(constant), float(bias))


def hollow_of_large_units(
    z: Floats, u: Floats, gamma_u: Floats, units: Integers, within: Callable[[Floats], Floats]
) -> Hollow:
    """`hollow`, with no block held whole. ``within(columns)`` multiplies by Γ's own blocks.

    Signs never lead out of the few directions that a unit's rows of Z and U span. So each unit is
    replaced by as many made-up rows as it has such directions.
    """
    members, both = rows_of_each(units), np.hstack([z, u])
    frames = [np.linalg.qr(both[rows])[0] for rows in members]
    widths = [frame.shape[1] for frame in frames]
    axes = np.zeros(both.shape)
    for rows, frame in zip(members, frames, strict=True):
        axes[rows, : frame.shape[1]] = frame

    def down(columns: Floats) -> list[Floats]:
        return [frame.T @ columns[rows] for rows, frame in zip(members, frames, strict=True)]

    def up(columns: Floats) -> Floats:
        whole = np.empty((len(z), columns.shape[1]))
        parts = np.split(columns, np.cumsum(widths)[:-1])
        for rows, frame, part in zip(members, frames, parts, strict=True):
            whole[rows] = frame @ part
        return whole

    blocks, gamma_on_axes = Blocks(np.repeat(np.arange(len(widths)), widths)), down(within(axes))
    entries = [gamma_on_axes[k][:, : widths[k]].ravel() for k in np.argsort(widths, kind="stable")]
    small_z, small_u, products = (np.vstack(down(columns)) for columns in (z, u, gamma_u))
    reduced = hollow(small_z, small_u, products, np.concatenate(entries), blocks)
    return replace(reduced, term=up(reduced.term), left=up(reduced.left), right=up(reduced.right))


def settled(value: float) -> float:
    """A figure of a design, without its rounding error.

    Balanced designs lie exactly on the limits of the rules, where that error would pick the test.
    """
    return round(float(value), 10)


def effective_units(z: Floats, units: Integers) -> float:
    """The number of equally weighted units that would carry the term as these do."""
    leverage = np.bincount(units, np.sum(z * z, axis=1))
    return settled(leverage.sum() ** 2 / (leverage @ leverage))


def rescaled(z: Floats, u: Floats, blocks: Blocks) -> Floats:
    """Z with each unit's rows times the inverse root of its block of Q."""
    scaled = z.copy()
    for rows in blocks.rows:
        vectors, values, _ = np.linalg.svd(u[rows], full_matrices=False)
        left = 1 - values**2
        gain = np.where(left > 1e-9, np.maximum(left, 1e-9) ** -0.5 - 1, 0.0)
        scaled[rows] += vectors @ (gain[:, :, None] * (vectors.mT @ z[rows]))
    return scaled
