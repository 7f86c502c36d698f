"""What the algorithms on the tiles of D share: all their questions are sums over those tiles.

Where D is kept, each question is answered by itself. Otherwise the questions wait until an answer
is needed, and one pass serves them all, here or in shares on the workers.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from discogpu.backend.base import Array, DType, Floats, Integers
from discogpu.engine.algorithms.base import Later, ModelAlgorithm, Shape, on_the_host
from discogpu.engine.data.response import Response
from discogpu.engine.distances.glance import Glance, glance_at
from discogpu.engine.distances.rounding import NeedsFloat64, Rounding, mean_variance
from discogpu.engine.distances.summands import bin_sums, group_sums, times
from discogpu.engine.distances.tiles import Summand, TileMap, Tiles
from discogpu.engine.progress import SILENT, Meter
from discogpu.engine.resampling.permutations import Arrangements, Draw, Given, Shuffles
from discogpu.engine.resampling.tensors import Design, Flips, OneHot
from discogpu.engine.session import Session
from discogpu.engine.sizes import float32s, length

Mapping: TypeAlias = Callable[[Session, Response], TileMap]
"""Sets up, in any session, the map from D to another matrix."""

MOST_SENT = 2**24
"""The most entries of permutations that are sent to workers. With more rows than that allows, the
sorting is a small part of a worker's time."""


@dataclass(frozen=True)
class Part:
    """Some of the replicates of an answer, or all of one that has none."""

    held: int
    """The bytes that its summand holds during the pass."""
    summand: Callable[[], Summand]


@dataclass(frozen=True)
class Question:
    """A sum over the tiles, in a form that can be sent to a worker."""

    parts: Callable[[TileAlgorithm], list[Part]]
    mapping: Mapping | None = None
    effects: Floats | None = None
    """The row effects to take out of the tiles, which must be the same for all workers."""


@dataclass
class _Asked:
    question: Question
    meter: Meter
    answer: Any = field(default=None, repr=False)


class TileAlgorithm(ModelAlgorithm):
    """An algorithm whose dispersions are a `Summand` for each batch of replicates."""

    mapping: Mapping | None = None
    row_effects: Array = None
    """What float32 sums take out of the rows and columns of each tile: (N,), in float32."""
    mean_distance: float | None = None
    """Where the rows' effects hardly differ, the one number that serves for each pair."""
    workers: Callable[[list[Question], Meter], list[Floats]] | None = None
    """What answers the questions, if this session does not."""

    def __init__(self, session: Session, response: Response, shape: Shape) -> None:
        super().__init__(session, response, shape)
        is_one_pass = shape.share is not None or (not shape.replicates and shape.largest)
        keeping = None if is_one_pass else self.least_memory(shape)
        self.tiles = Tiles(
            session, response, shape.index, keeping, self.tile_shape(),
            share=shape.share, float32=shape.float32,
        )  # fmt: skip
        self.response, self.scale = response, self.tiles.source.scale
        self.remakes_distances = not self.tiles.keeps
        self._maps: dict[Mapping | None, TileMap | None] = {None: None}
        self._glances: dict[Mapping | None, Glance] = {}
        self._waiting: list[_Asked] = []
        self._float32: tuple[Rounding, _Asked] | None = None

    @abstractmethod
    def tile_shape(self) -> tuple[int, int] | None:
        """The height and width of a tile, or None for those that suit the device."""

    @abstractmethod
    def summand(self, design: Any, draw: Draw, batch: slice, dtype: DType) -> Summand:
        """The `dispersions` of a batch. Each pair of rows adds the same in all algorithms."""

    @abstractmethod
    def held(self, design: Any, dtype: DType) -> int:
        """The bytes that `summand` holds for each replicate."""

    def dispersions(
        self, design: Design, draw: Draw, batch: slice, dtype: DType, meter: Meter
    ) -> Array:
        return self.tiles.sum(self._on_its_matrix(self.summand(design, draw, batch, dtype)), meter)

    def parts(self, design: Design, draw: Draw, count: int, dtype: DType) -> list[Part]:
        """The replicates in batches that leave half of the free memory to the others."""
        with self.session.claiming(self.session.free // 2, "one pass"):
            batches, _ = self.batches(design, count, dtype)
        each = self.held(design, dtype)
        return [
            Part(each * length(batch), partial(self.summand, design, draw, batch, dtype))
            for batch in batches
        ]

    def observe(self, groups: OneHot | None, meter: Meter) -> float:
        return self.ask_within(groups, meter)()

    def ask_within(self, groups: OneHot | None, meter: Meter) -> Later[float]:
        """W = Σₖ Gₖₖ / 2nₖ and T = ΣD / 2N, for G = MᵀDM (Section 5.1).

        W is a sum of distances and not T − S, so it keeps its digits when it is far below T.
        """
        codes = np.zeros(self.shape.n, np.int64) if groups is None else groups.host_codes
        sums = self.ask_group_sums(codes, meter)

        def within() -> float:
            self.row_sums, in_group = sums()
            self._take_row_sums()
            return 0.0 if groups is None else float(np.sum(in_group / groups.sizes[codes])) / 2

        return within

    def ask_group_sums(self, codes: Integers, meter: Meter, exponent: float = 1) -> Later[Floats]:
        """Ask for `summands.group_sums`."""
        return self.ask(partial(_group_sums, codes=codes, exponent=exponent), meter)

    def ask_dispersions(
        self,
        design: Design,
        arrangements: Arrangements,
        numbers: Integers,
        dtype: DType,
        meter: Meter,
    ) -> Later[Floats]:
        if not self.remakes_distances:
            return super().ask_dispersions(design, arrangements, numbers, dtype, meter)
        in_float32 = dtype == self.session.xp.float32
        if self.workers is not None:
            arrangements = _made_once(self.session, arrangements, numbers)
        parts = partial(_dispersions, design.recipe, arrangements, numbers, in_float32)
        centres = in_float32 and self.shape.screens and not isinstance(design, Flips)
        return self.ask(parts, meter, dithered(self.glance.effects) if centres else None)

    def ask_times(
        self, columns: Floats, meter: Meter, within: Integers | None = None
    ) -> Later[Floats]:
        products = self.ask_d_times(columns, meter, within, apart=False)
        return lambda: products() / -2

    def ask_d_times(
        self,
        columns: Floats,
        meter: Meter,
        units: Integers | None,
        apart: bool,
        exponent: float = 1,
    ) -> Later[Floats]:
        """Ask for D times the (N, c) columns, as in `summands.times`."""
        parts = partial(_times, columns=columns, units=units, apart=apart, exponent=exponent)
        return self.ask(parts, meter)

    def ask_bin_sums(self, bin_of_row: Integers, meter: Meter) -> Later[Floats]:
        """Ask for MᵀDM, where the rows are sorted by their bin."""
        return self.ask(partial(_bin_sums, bin_of_row=bin_of_row), meter)

    def ask(
        self,
        parts: Callable[[TileAlgorithm], list[Part]],
        meter: Meter,
        effects: Floats | None = None,
    ) -> Later[Floats]:
        return partial(self._answer, self._put(Question(parts, self.mapping, effects), meter))

    def entries(self, i: Array, j: Array) -> Array:
        return self.tiles.source.entries(i, j) / -2

    def mapped(self, mapping: Mapping, tile_map: TileMap) -> TileAlgorithm:
        """This algorithm for another matrix. `tile_map` is what `mapping` gives in this session."""
        self._maps[mapping] = tile_map
        self.tiles.keep_too(tile_map, self.session.budget // 8)
        return self.view(mapping)

    @property
    def glance(self) -> Glance:
        if self.mapping not in self._glances:
            self._glances[self.mapping] = glance_at(self.tiles, self._maps[self.mapping])
        return self._glances[self.mapping]

    def expect_rounding(self, replicates: int) -> None:
        """Go on with distances in float32 only if they look precise enough."""
        rounding, df = (
            Rounding.of_tiles(self.tiles),
            self.shape.columns if self.shape.largest else 1,
        )
        if not rounding.is_promising(self.tiles, self.glance, df, replicates):
            raise NeedsFloat64
        self._float32 = rounding, self._put(Question(_mean_variance), SILENT)

    def distance_errors(self, design: Design) -> Floats | None:
        if self._float32 is None:
            return None
        rounding, variance = self._float32
        of_a_form = rounding.deviation(rounding.checked(*self._answer(variance)), design.leverage)
        return of_a_form * np.sqrt(design.df)[:, None]

    def answers(self, questions: Sequence[Question], meter: Meter) -> list[Floats]:
        """Answer here, in one pass if all that the questions hold fits the budget."""
        parts = []
        for number, question in enumerate(questions):
            view = self.view(question.mapping, question.effects)
            parts += [(number, view, part) for part in question.parts(view)]
        passes = list(_fitting(parts, self.session.free // 2))
        sums: list[list[Floats]] = [[] for _ in questions]
        for together in passes:
            summands = [view._on_its_matrix(part.summand()) for _, view, part in together]
            totals = self.tiles.sums(summands, meter.part(1 / len(passes)))
            del summands
            for (number, _, _), total in zip(together, totals, strict=True):
                sums[number].append(on_the_host(self.session.backend, total))
        return [np.concatenate(of_question, axis=-1) for of_question in sums]

    def _put(self, question: Question, meter: Meter) -> _Asked:
        asked = _Asked(question, meter)
        if self.remakes_distances:
            self._waiting.append(asked)
        return asked

    def _answer(self, asked: _Asked) -> Floats:
        if asked.answer is None:
            together, self._waiting[:] = self._waiting[:] or [asked], []
            meter = self.session.meter.with_share(sum(each.meter.share for each in together))
            answers = (self.workers or self.answers)([each.question for each in together], meter)
            for each, answer in zip(together, answers, strict=True):
                each.answer = answer
        return asked.answer

    def view(self, mapping: Mapping | None, effects: Floats | None = None) -> TileAlgorithm:
        """A copy for that matrix and those row effects. It shares the tiles and the questions."""
        if mapping is not None and mapping not in self._maps:
            self._maps[mapping] = mapping(self.session, self.response)
        view = copy(self)
        view.mapping, view.mean_distance = mapping, None
        view.row_effects = None if effects is None else self._in_float32(effects)
        return view

    def _on_its_matrix(self, summand: Summand) -> Summand:
        if self.mapping is None:
            return summand
        return replace(summand, mapping=self._maps[self.mapping])

    def _take_row_sums(self) -> None:
        """Set all that follows from the row sums of D."""
        n, self.total = self.shape.n, float(self.row_sums.sum()) / (2 * self.shape.n)
        unevenness = float(self.row_sums.std()) / n
        self.typical = self.total / n + unevenness
        if not self.shape.p:  # one given distance, which is at most 1, may tower over T / N
            self.typical += 1 / n
        if self.remakes_distances:  # the replicates have been asked for with rough effects
            return
        if not self.compiled and unevenness < self.total / (4 * n):
            self.mean_distance = 2 * self.total / n  # all rows' lie within about an eighth of it
        else:
            effects = (self.row_sums - self.total) / n
            self.row_effects = self._in_float32(dithered(effects) if self.compiled else effects)

    def _in_float32(self, values: Floats) -> Array:
        return self.session.backend.receive(values.astype(np.float32))


def dithered(effects: Floats) -> Floats:
    """The row effects with small changes, or else equal distances would all be rounded alike."""
    size = abs(effects.mean()) + effects.std()
    return effects + np.sin(np.arange(len(effects)) ** 2.0) * (size / 64)


def _made_once(session: Session, arrangements: Arrangements, numbers: Integers) -> Arrangements:
    """For the workers: the permutations themselves, where sending them costs less than sorting."""
    if not isinstance(arrangements, Shuffles) or not session.tuning.threaded:
        return arrangements
    n, count = arrangements.n, len(numbers)
    if n >= 2**15 or n * count > MOST_SENT or float32s(2, n, count) > session.free:
        return arrangements
    draw = arrangements.prepare(session.backend, numbers)
    batches = session.batches(count, n, blocks=4)
    return Given(session.join(session.map(lambda few: draw(few).astype(np.int16), batches)))


def _fitting(parts: list[Any], room: int) -> Iterator[list[Any]]:
    """The parts in runs that hold at most `room` bytes, or that are a single part."""
    start = held = 0
    for end, (_, _, part) in enumerate(parts):
        if held and held + part.held > room:
            yield parts[start:end]
            start, held = end, 0
        held += part.held
    yield parts[start:]


def _whole(summand: Summand) -> list[Part]:
    """The one part of an answer whose memory the caller has claimed."""
    return [Part(0, lambda: summand)]


def _group_sums(algorithm: TileAlgorithm, codes: Integers, exponent: float) -> list[Part]:
    session, groups = algorithm.session, int(codes.max()) + 1
    if groups == 1:
        on_device = session.backend.zeros(len(codes), dtype=session.xp.int32)
    else:
        on_device = session.backend.upload(codes.astype(np.int32))
    return _whole(group_sums(session, on_device, groups, exponent))


def _times(
    algorithm: TileAlgorithm, columns: Floats, units: Integers | None, apart: bool, exponent: float
) -> list[Part]:
    session = algorithm.session
    return _whole(times(session, session.backend.upload(columns), units, apart, exponent))


def _bin_sums(algorithm: TileAlgorithm, bin_of_row: Integers) -> list[Part]:
    return _whole(bin_sums(algorithm.session, bin_of_row))


def _mean_variance(algorithm: TileAlgorithm) -> list[Part]:
    return _whole(mean_variance(algorithm.tiles))


def _dispersions(
    recipe: Callable[[Session], Design],
    arrangements: Arrangements,
    numbers: Integers,
    in_float32: bool,
    algorithm: TileAlgorithm,
) -> list[Part]:
    session = algorithm.session
    draw = arrangements.prepare(session.backend, numbers)
    dtype = session.xp.float32 if in_float32 else session.backend.real
    return algorithm.parts(recipe(session), draw, len(numbers), dtype)
