"""Power over a grid of settings."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from discogpu.hints import Draws, LabelsLike, Seed, StudyTests
from discogpu.inputs.arguments import check_seed
from discogpu.messages import InputWarning, warn
from discogpu.oneway.manova import STATISTICS, DimensionError
from discogpu.results.power import PowerResult, SweepResult, rows_of
from discogpu.studies.checkpoint import Checkpoint
from discogpu.studies.diagnostics import advising
from discogpu.studies.drawing import Generator
from discogpu.studies.own_tests import Tests, check_tests
from discogpu.studies.power import power

RESERVED = ("test", "power", "standard_error")


@advising()
def sweep(
    alternative: Callable[..., Generator],
    grid: Mapping[str, Iterable[Any]],
    *,
    groups: LabelsLike | Callable[..., LabelsLike] | None = None,
    strata: LabelsLike | Callable[..., LabelsLike] | None = None,
    clusters: LabelsLike | Callable[..., LabelsLike] | None = None,
    tests: StudyTests = ("disco",),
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
    strata, clusters : sequence of labels or callable, optional
        Given as `groups` is.
    tests, seed, draws, **common
        As in `power`. Where the dimension is too large for MANOVA, its power is NaN.
    checkpoint : path, optional
        A folder, which gets a checkpoint for each point.

    Returns
    -------
    SweepResult
        Its ``to_frame()`` has a row for each point and test. `plot.power_curves` draws it,
        and ``at_level`` gives it at another level.

    Examples
    --------
    >>> import discogpu as dg
    >>> grid = {"delta": [0.0, 0.5], "dimension": [2, 10]}
    >>> result = dg.sweep(dg.alternatives.NoncentralT, grid, simulations=100, seed=1)
    >>> list(result.to_frame().columns)
    ['delta', 'dimension', 'test', 'power', 'standard_error']
    """
    axes, named = _axes(grid), check_tests(tests)
    if "index" in axes and "index" in common:
        raise ValueError("index is given both in grid and as a keyword. Leave out one.")
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    folder = None if checkpoint is None else Path(checkpoint)
    paths = [folder and folder / f"point-{i}.jsonl" for i in range(len(points))]
    if seed is None and paths[0] and (stored := Checkpoint(paths[0]).settings):
        seed = stored["seed"]
    seed, studies = check_seed(seed), []
    common = common | {"draws": draws, "seed": seed}
    design = {"groups": groups, "strata": strata, "clusters": clusters}

    for point, path in zip(points, paths, strict=True):
        try:
            studies.append(_at(point, alternative, design, named, path, common))
        except Exception as error:
            error.add_note(f"The sweep was at {point}.{_on_whole_floats(point, error)}")
            raise
    last = studies[-1]
    rows = tuple(row for pair in zip(points, studies, strict=True) for row in rows_of(*pair, named))
    return SweepResult(
        tuple(axes), rows, last.simulations, last.level, seed, last.metric, draws, tuple(studies)
    )


def _at(
    point: dict[str, Any],
    alternative: Callable[..., Generator],
    design: dict[str, Any],
    tests: Tests,
    path: Path | None,
    common: dict[str, Any],
) -> PowerResult:
    """The study at one point, without MANOVA if the dimension is too large for that."""
    keywords = {name: value for name, value in point.items() if name != "index"}
    generate = alternative(**keywords)
    if design["groups"] is None:
        design = design | {"groups": getattr(generate, "groups", None)}
    if design["groups"] is None:
        raise TypeError("groups must be given, since the generator has no attribute `groups`.")
    options: dict[str, Any] = {
        name: labels(**keywords) if callable(labels) else labels for name, labels in design.items()
    }
    options |= common | ({"index": point["index"]} if "index" in point else {})
    study: Any = partial(power, generate, **options)
    try:
        return study(tests=tests, checkpoint=path)
    except DimensionError as error:
        others = {name: test for name, test in tests.items() if test not in list(STATISTICS)}
        if not others:
            raise
        warn(InputWarning(f"At {point} the power of MANOVA is given as NaN. {error}"))
        return study(tests=others, checkpoint=path and path.with_suffix(".disco.jsonl"))


def _on_whole_floats(point: dict[str, Any], error: Exception) -> str:
    """A hint where a size may have come as a float, as those of ``np.linspace`` do."""
    names = [name for name, v in point.items() if isinstance(v, float) and v.is_integer() and v > 0]
    if not (names and isinstance(error, TypeError | IndexError) and "int" in str(error)):
        return ""
    return f" If {' or '.join(names)} is a size, give ints, as np.linspace(..., dtype=int) does."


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
