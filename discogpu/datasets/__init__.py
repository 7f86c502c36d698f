"""The paper's two examples."""

from __future__ import annotations

from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

__all__ = ["Dataset", "gravity", "iris"]


class Dataset(NamedTuple):
    """A response and its labels, in the order that `disco` takes them.

    Examples
    --------
    >>> import discogpu as dg
    >>> len(dg.datasets.gravity().groups)
    81
    """

    x: NDArray[np.float64]
    groups: NDArray[Any]


def gravity() -> Dataset:
    """81 measurements of the acceleration due to gravity, in eight series of experiments.

    The US National Bureau of Standards made them in Washington in 1934–35. They are deviations
    from 980 cm/s², as R's package boot ships them.

    Returns
    -------
    Dataset
        `x` has shape (81,), and `groups` holds the series, 1 to 8.

    Examples
    --------
    >>> import discogpu as dg
    >>> g, series = dg.datasets.gravity()
    >>> g[:3]
    array([76., 82., 83.])
    """
    cells = _read("gravity.csv")
    return Dataset(cells[:, 0].astype(float), cells[:, 1].astype(int))


def iris() -> Dataset:
    """Sepal length and width and petal length and width, in cm, of 50 flowers of three species.

    The data are those of Anderson (1935) and Fisher (1936), as R ships them.

    Returns
    -------
    Dataset
        `x` has shape (150, 4), and `groups` holds the species.

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.datasets.iris().x.shape
    (150, 4)
    """
    cells = _read("iris.csv")
    return Dataset(cells[:, :4].astype(float), cells[:, 4])


def _read(name: str) -> NDArray[np.str_]:
    lines = files(__name__).joinpath(name).read_text(encoding="ascii").splitlines()
    return np.array([line.split(",") for line in lines[1:]])
