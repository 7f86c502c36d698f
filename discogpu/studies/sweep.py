"""Power over a grid of settings."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from discogpu.hints import Draws, LabelsLike, Seed, StudyTest
from discogpu.inputs.arguments import check_seed
from discogpu.messages import InputWarning, warn
from discogpu.oneway.manova import DimensionError
from discogpu.results.power import SweepResult
from discogpu.studies.checkpoint import Checkpoint
from discogpu.studies.power import check_tests, power
from discogpu.studies.study import BY_PERMUTATION, Generator, advising

RESERVED = ("test", "power", "standard_error")


@advising()
def sweep(
    alternative: Callable[..., Generator],
    grid: Mapping[str, Iterable[Any]],
    *,
    groups: LabelsLike | Callable[..., LabelsLike] | None = None,
    tests: StudyTest | Sequence[StudyTest] = ("disco",),
    seed: Seed = None,
    checkpoint: str | os.PathLike[str] | None = None,
    draws: Draws = "host",
    **common: Any,
) -> SweepResult:
    """Estimate power at each point of a grid, such as effect size by dimension.

    Every point uses the same seed, so that a curve is not roughened by fresh draws.

    Parameters
    ----------
    alternative : callable
        Called with each point's values as keywords, it returns a generator for `power`. The
        classes in `discogpu.alternatives` are such callables.
    grid : mapping of name to values
        All combinations are run. ``"index"`` goes to the test, and other names to `alternative`.
    groups : sequence of labels or callable, optional
        The labels, or a function that makes them from the same keywords as `alternative`.
        By default, the generator's attribute ``groups``.
    tests, seed, draws, **common
        As in `power`. Where the dimension is too large for MANOVA, its power is NaN.
    checkpoint : path, optional
        A folder, which gets a checkpoint for each point.

    Returns
    -------
    SweepResult
        Its ``to_frame()`` has a row for each point and test. `plot.power_curves` draws it.

    Examples
    --------
    >>> import discogpu as dg
    >>> grid = {"delta": [0.0, 0.5], "dimension": [2, 10]}
    >>> result = dg.sweep(dg.alternatives.NoncentralT, grid, simulations=100, seed=1)
    >>> list(result.to_frame().columns)
    ['delta', 'dimension', 'test', 'power', 'standard_error']
    """
    axes, tests = _axes(grid), check_tests(tests)
    if "index" in axes and "index" in common:
        raise ValueError("index is given both in grid and as a keyword. Leave out one.")
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    folder = None if checkpoint is None else Path(checkpoint)
    paths = [folder and folder / f"point-{i}.jsonl" for i in range(len(points))]
    if seed is None and paths[0] and (stored := Checkpoint(paths[0]).settings):
        seed = stored["seed"]
    seed, rows, common = check_seed(seed), [], common | {"draws": draws}

    for point, path in zip(points, paths, strict=True):
        keywords = {name: value for name, value in point.items() if name != "index"}
        generate = alternative(**keywords)
        labels = getattr(generate, "groups", None) if groups is None else groups
        if labels is None:
            raise TypeError("groups must be given, since the generator has no attribute `groups`.")
        labels = labels(**keywords) if callable(labels) else labels
        options = common | {"index": point["index"]} if "index" in point else common
        try:
            result = power(generate, labels, tests=tests, seed=seed, checkpoint=path, **options)
        except DimensionError as error:
            if not (others := [test for test in tests if test in BY_PERMUTATION]):
                raise
            warn(InputWarning(f"At {point} the power of MANOVA is given as NaN. {error}"))
            path = path and path.with_suffix(".disco.jsonl")
            result = power(generate, labels, tests=others, seed=seed, checkpoint=path, **options)
        for test in tests:
            estimate = result.tests.get(test)
            rate = {name: getattr(estimate, name, float("nan")) for name in RESERVED[1:]}
            rows.append(point | {"test": test} | rate)
    return SweepResult(
        tuple(axes), tuple(rows), result.simulations, result.level, seed, result.metric, draws
    )


def _axes(grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError("grid must map names to values, as in {'delta': [0, 0.1, 0.2]}.")
    if taken := set(grid) & set(RESERVED):
        raise ValueError(f"grid cannot use the name {taken.pop()!r}, which the result needs.")
    axes = {
        name: list(values)
        if isinstance(values, Iterable) and not isinstance(values, str)
        else [values]
        for name, values in grid.items()
    }
    if empty := [name for name, values in axes.items() if not values]:
        raise ValueError(f"grid has no values for {empty[0]!r}.")
    return axes
