"""Ways in which groups can differ. Each takes a Generator, and gives the samples of the groups."""

import numpy as np

Rng = np.random.Generator


def chain(rng: Rng, p: int, rho: float, n: int = 100) -> np.ndarray:
    """Neighbouring columns have the correlation rho."""
    x = rng.normal(size=(n, p))
    for k in range(1, p):
        x[:, k] = rho * x[:, k - 1] + (1 - rho**2) ** 0.5 * x[:, k]
    return x


def four_blobs(rng: Rng, last: float) -> np.ndarray:
    corners = rng.integers(2, size=(500, 2))
    return (
        40 * corners + rng.normal(size=(500, 2)) * np.where(corners.all(axis=1), last, 1)[:, None]
    )


def ripples(rng: Rng, p: int, height: float) -> np.ndarray:
    """The perturbed uniform of Schrab and others (2023), by rejection."""
    x = rng.random((2000, p))
    quarter, inside = np.divmod(4 * x, 1)
    bumps = np.exp(1 - 1 / (1 - (2 * inside - 1) ** 2)) * (-1) ** quarter
    signs = rng.choice([-1, 1], (2,) * p)[tuple((quarter // 2).astype(int).T)]
    return x[rng.uniform(0, 1 + height, 2000) < 1 + height * signs * bumps.prod(axis=1)][:500]


def counts(rng: Rng, fold: float) -> np.ndarray:
    means = np.geomspace(np.exp(-2), np.exp(5), 200)
    means[5::20] *= fold
    return rng.poisson(rng.gamma(0.5, 2 * means, (100, 200))) * 1.0


def paper(alternative: object) -> object:
    return lambda rng: np.split(alternative(rng, 1)[0], 4)


def normals(p: int, change: object, n: int = 100) -> object:
    """A standard normal sample, and another that has been changed."""
    return lambda rng: (rng.normal(size=(n, p)), change(rng.normal(size=(n, p))))


def first(count: int, of: int) -> np.ndarray:
    return np.arange(of) < count


def cases() -> tuple[dict, dict, dict]:
    """The nulls and the paper's cases; those on which the aspects were chosen; and others."""
    from discogpu.alternatives import GammaLognormal, NoncentralT

    units = 3.0 ** np.arange(10)
    others = {
        "none: skewed, 160 and 40 rows": lambda r: np.split(r.lognormal(size=(200, 20)), [160]),
        "none: counts in five groups": lambda r: np.split(r.poisson(0.3, (60, 8)), [3, 10, 20, 40]),
        "the paper's noncentral t": paper(NoncentralT(0.2, dimension=50)),
        "the paper's gamma": paper(GammaLognormal(0.4, dimension=50)),
    }
    chosen_on = {
        "all 100 columns shift": normals(100, lambda x: x + 0.085),
        "2 correlated columns shift": lambda r: (chain(r, 2, 0.5), chain(r, 2, 0.5) + 0.35),
        "3 of 500 columns shift": normals(500, lambda x: x + 0.55 * first(3, 500)),
        "spread": normals(100, lambda x: 1.035 * x),
        "shape": lambda r: (chain(r, 100, 0), r.gamma(14, 14**-0.5, (100, 100)) - 14**0.5),
        "correlation": lambda r: (chain(r, 50, 0), chain(r, 50, 0.25)),
        "a shift in Cauchy data": lambda r: (
            r.standard_cauchy((2, 100, 20)) + np.reshape([0, 0.25], (2, 1, 1))
        ),
        "a shift in mixed units": lambda r: np.multiply(
            normals(10, lambda x: x + 0.28 * first(5, 10))(r), units
        ),
        "sparse counts": lambda r: (counts(r, 1), counts(r, 2)),
        "a tenth respond": normals(20, lambda x: x + first(10, 100)[:, None]),
        "blobs": lambda r: (four_blobs(r, 1), four_blobs(r, 1.6)),
        "ripples, 1 column": lambda r: (r.random((500, 1)), ripples(r, 1, 0.3)),
        "ripples, 2 columns": lambda r: (r.random((500, 2)), ripples(r, 2, 0.6)),
    }
    fresh = {
        "two modes, 3 columns": lambda r: (
            chain(r, 3, 0),
            0.6 * chain(r, 3, 0) + r.choice([-0.8, 0.8], (100, 3)),
        ),
        "heavier tails, 10 columns": lambda r: (
            chain(r, 10, 0),
            r.standard_t(6, (100, 10)) * 1.5**-0.5,
        ),
        "a ring and a disc": lambda r: (
            chain(r, 2, 0),
            (lambda x: x / np.linalg.norm(x, axis=1)[:, None] ** 0.35)(chain(r, 2, 0)),
        ),
        "more zeros": lambda r: (
            r.poisson(3, (2, 60, 30)) * (r.random((2, 60, 30)) > [[[0.2]], [[0.24]]])
        ),
        "a common factor, 30 columns": normals(
            30, lambda x: (x + 0.25 * x[:, :1] * ~first(1, 30)) / 1.03
        ),
        "one of six small groups shifts": lambda r: (
            r.normal(size=(6, 12, 5)) + 0.6 * first(1, 6)[:, None, None]
        ),
        "15 rows shift, against 200": lambda r: (
            chain(r, 20, 0.5, 200),
            chain(r, 20, 0.5, 15) + 0.3,
        ),
        "compositions": lambda r: [r.dirichlet(np.geomspace(3, 0.1, 40) * f, 50) for f in (1, 1.2)],
    }
    return others, chosen_on, fresh
