"""What the model made of some rows, from which every answer about their life is read."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from skrel._core.parallel import ROWS_PER_SHARD
from skrel._core.typing import Array, Floats, Ints
from skrel._panel import Panel
from skrel.rul._feeds import Findings
from skrel.rul._law_kernel import count_down, mix, read
from skrel.rul._life_law import LEVELS, LifeLaw

#: The columns of ``Assessment.rows``. Beside the estimate there may be two more: one under the
#: other reading of a step or a long gap, and the last one before sensors were lost, to count down
#: from. Each has the chance that it is the one to believe.
LAW, ESTIMATE, WIDENING, OTHER, OTHER_CHANCE, EARLIER, ELAPSED, EARLIER_CHANCE, FAILED = range(9)
N_COLUMNS = FAILED + 1
#: A feed is found to be broken some rows late, so the last good estimate may be tainted.
EARLIER_WIDENING = 1.15
NOTHING = np.empty(0)


@dataclass
class Assessment:
    rows: Floats
    findings: Findings
    #: For units seen from new, and for those that were not.
    laws: tuple[LifeLaw, LifeLaw]
    names: list[Hashable]
    tick: float
    #: One step in the unit of life, and the cap in that unit.
    step: float
    cap: float
    whole: bool

    def read(self, quantiles: Floats = NOTHING, times: Floats = NOTHING) -> Floats:
        """The mean, the quantiles and the chance of outlasting each time, side by side."""
        ask = LEVELS, self.tick, self.cap / self.step, self.whole, quantiles, times / self.step
        blocks = [
            read(self._laws(self.rows[start : start + ROWS_PER_SHARD]), *ask)
            for start in range(0, len(self.rows), ROWS_PER_SHARD)
        ]
        answers = np.vstack(blocks) if len(blocks) > 1 else blocks[0]
        lives = answers[:, : 1 + len(quantiles)]
        np.minimum(lives * self.step, self.cap, out=lives)  # exactly, despite rounding
        return answers

    def status(self, rows: Ints | slice = slice(None)) -> dict[str, Array]:
        return self.findings.columns(self.names, rows)

    def warn(self, panel: Panel) -> None:
        self.findings.warn(panel, self.names)

    def survival_draws(
        self, times: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        position = np.interp(1 - self.read(times=times)[:, 1:], LEVELS, np.arange(len(LEVELS)))
        below = np.minimum(position.astype(np.intp), len(LEVELS) - 2)
        share, late = position - below, self.rows[:, LAW] > 0
        groups = [law.groups(self.rows[:, ESTIMATE]) for law in self.laws]
        n_groups = self.laws[0].errors.shape[1]
        below += len(LEVELS) * np.where(late, n_groups + groups[1], groups[0])[:, None]
        # Both laws rest on the same units, so each draw gives them the same shift.
        draws = self.laws[int(late.all())].plausible_levels(n_draws, rng)
        for levels in draws:
            levels = np.tile(levels.ravel(), 2)
            yield 1 - levels.take(below) - share * np.diff(levels).take(below)

    def _laws(self, rows: Floats) -> Floats:
        late = rows[:, LAW] > 0
        if late.all() or not late.any():
            return _laws_from(self.laws[int(late[0])], rows)
        laws = np.empty((len(rows), len(LEVELS)))
        laws[~late], laws[late] = map(_laws_from, self.laws, (rows[~late], rows[late]))
        return laws


def _laws_from(law: LifeLaw, rows: Floats) -> Floats:
    laws = law.laws(rows[:, ESTIMATE], rows[:, WIDENING].copy())
    if not rows[:, [OTHER_CHANCE, EARLIER_CHANCE, FAILED]].any():
        return laws
    if (some := np.flatnonzero(rows[:, EARLIER_CHANCE])).size:
        earlier = law.laws(rows[some, EARLIER], np.full(len(some), EARLIER_WIDENING))
        left = count_down(earlier, LEVELS, rows[some, ELAPSED])
        laws[some] = mix(laws[some], left, LEVELS, rows[some, EARLIER_CHANCE])
    if (some := np.flatnonzero(rows[:, OTHER_CHANCE])).size:
        other = law.laws(rows[some, OTHER], rows[some, WIDENING])
        laws[some] = mix(laws[some], other, LEVELS, rows[some, OTHER_CHANCE])
    laws[rows[:, FAILED] > 0] = 0
    return laws
