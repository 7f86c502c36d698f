"""What a test within blocks says of their alignment, and of an effect that varies among them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.settings import Settings
from discogpu.diagnostics.design import (
    SIGNIFICANT,
    disagrees,
    names_given,
    unexchangeable_clusters,
)
from discogpu.engine.codes import confounding, crossed
from discogpu.engine.data.means import centred
from discogpu.engine.data.response import Response
from discogpu.engine.procedures.anova import (
    effective_columns,
    share_of_blocks,
    share_of_columns,
)
from discogpu.engine.procedures.f_test import f_pvalue
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.engine.session import Session, run
from discogpu.engine.sizes import float64s
from discogpu.messages import ValidityWarning, either, option

FEWEST_STRATA = 3
"""Two strata are seldom a sample, and leave one degree of freedom by which to judge an effect."""
MOST_GROUPS = 64
"""With more groups, their contrasts would cost more than the test that is being checked."""
UNEVEN = 0.02
"""From this share of the groups' contrasts between the blocks, as with 43% and 57% treated."""
SMALL_ERROR = 80
"""With so few degrees of freedom for each of the groups', a near miss swells it by a tenth."""


def alignment_note(restrictions: Restrictions, codes: Integers, where: str = "") -> str:
    rows_move = restrictions.moves_for(codes) == "rows"
    blocks = " × ".join(names_given(restrictions)) if rows_move else "strata"
    return f"Aligned: the means of the {blocks} were taken out first{where}."


def check_the_blocks(
    response: Response,
    codes: Integers,
    restrictions: Restrictions,
    pvalue: float,
    settings: Settings,
) -> Iterator[ValidityWarning]:
    """Warn where the rows or clusters that a test moved may not be exchangeable."""
    yield from unexchangeable_clusters(codes, restrictions, pvalue)
    yield from uneven_effect(response, codes, restrictions, pvalue, settings)


def uneven_effect(
    response: Response,
    codes: Integers,
    restrictions: Restrictions,
    pvalue: float,
    settings: Settings,
    name: str | None = None,
) -> Iterator[ValidityWarning]:
    """Warn of a finding that varies among the strata, and does not hold against that variation.

    That is what an offset of each sample looks like, where a donor's cells of one group are one
    sample. Both are ANOVA's tests: the interaction against the rows, and the groups against the
    interaction. `name` is that of a model's term.
    """
    strata, groups = restrictions.strata, int(codes.max()) + 1
    if strata is None or restrictions.clusters is not None or not pvalue <= SIGNIFICANT:
        return
    cells = crossed(codes, strata)
    df_rows = len(cells) - int(cells.max()) - 1
    if strata.max() + 1 < FEWEST_STRATA or 3 * df_rows < len(cells) or groups > MOST_GROUPS:
        return

    def pvalues(session: Session) -> tuple[float, float]:
        if (design := _design(session, codes)) is None:
            return 1.0, 1.0
        basis = _basis(centred(design, strata))
        df_groups = basis.shape[1]
        if (df_interaction := int(cells.max() - strata.max()) - df_groups) < 1:
            return 1.0, 1.0
        of_cells, of_strata = (share_of_blocks(session, response, b) for b in (cells, strata))
        of_groups = share_of_columns(session, response, basis)
        interaction, columns = (
            of_cells - of_strata - of_groups,
            effective_columns(session, response),
        )
        return (
            float(f_pvalue(interaction, 1 - of_cells, (df_interaction, df_rows), columns)),
            float(f_pvalue(of_groups, interaction, (df_groups, df_interaction), columns)),
        )

    of_interaction, across_strata = run(pvalues, response.array, settings)
    if of_interaction < 0.01 and disagrees(pvalue, across_strata):
        remedy = f"{option('clusters')} in place of {option('strata')}"
        if name is None:
            as_units = "disco_model('~ C(g)', {'g': groups}, response=x, clusters=strata)"
            remedy = either(as_units, remedy)
        yield ValidityWarning(
            f"The effect of {name or 'the groups'} varies among the strata, and against that "
            f"variation it has p = {across_strata:.2g}. If the strata are a sample, such as "
            "donors, or a stratum's rows of one group are one sample, then this p-value is far too "
            f"small. Use {remedy}."
        )


def hidden_by_blocks(
    response: Response,
    codes: Integers,
    blocks: Integers | None,
    pvalue: float,
    settings: Settings,
    among: int = 1,
) -> Iterator[ValidityWarning]:
    """Warn of a miss in blocks that were not aligned, where the effect itself hid that they differ.

    It can swell the error of a small design, or with uneven allocation cancel the blocks' means.
    Only the labels show that, and a decision that looked at them would not leave the test exact.
    A p-value that is adjusted for being one `among` many has ANOVA's adjusted too.
    """
    if blocks is None or not pvalue > SIGNIFICANT or (df := int(codes.max())) >= MOST_GROUPS:
        return
    df_blocks = int(blocks.max())
    df_rows = len(codes) - 1 - df_blocks - df
    is_uneven = confounding(codes, blocks) >= UNEVEN
    if not df_blocks or df_rows < 1 or not (is_uneven or df_rows <= SMALL_ERROR * df):
        return

    def hidden(session: Session) -> float | None:
        """ANOVA's p-value within the blocks, if it finds both them and the groups."""
        if (design := _design(session, codes)) is None:
            return None
        inside = centred(design, blocks)
        within, columns = _basis(inside), effective_columns(session, response)
        of_groups = share_of_columns(session, response, within)
        of_blocks = share_of_blocks(session, response, blocks)
        if not (error := 1 - of_groups - of_blocks) > 1e-6:
            return None

        def anova(share: float, df: int) -> float:
            return float(f_pvalue(share, error, (df, df_rows), columns))

        if not (found := among * anova(of_groups, within.shape[1])) <= min(SIGNIFICANT, pvalue / 2):
            return None
        offset = of_groups - share_of_blocks(session, response, codes)
        differ = anova(of_blocks + offset, df_blocks)
        if is_uneven and offset > 0:  # the blocks' contrast that goes with the groups is sharper
            between = _basis(design - design.mean(axis=0) - inside)
            along = share_of_columns(session, response, between)
            differ = min(differ, anova(along + offset, between.shape[1]))
        return found if differ <= SIGNIFICANT else None

    if (found := run(hidden, response.array, settings)) is not None:
        yield ValidityWarning(
            "The blocks differ once the groups are allowed for, and can hide the effect. Within "
            f"the blocks, ANOVA gives p = {found:.2g}. Use {option('align', True)}."
        )


def _design(session: Session, codes: Integers) -> Floats | None:
    """The groups' one-hot design, or None if the budget has no room to check a test with it."""
    groups = int(codes.max()) + 1
    size = float64s(8, len(codes), groups)
    if not session.try_claim(size, 2 * size):
        return None
    return 1.0 * (codes[:, None] == np.arange(groups))


def _basis(columns: Floats) -> Floats:
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > 1e-8]
