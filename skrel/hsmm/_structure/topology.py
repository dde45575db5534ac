"""Which states exist, which are semi-Markov, and which moves between them are allowed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrel._core.checks import check_integer, check_option
from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats, Ints

MAX_STATES = 2000


@saved_as("hsmm.topology")
@dataclass
class Topology:
    starts: Bools
    moves: Bools
    semi: Bools
    failure: int | None
    #: The fault mode of each branch.
    modes: Ints
    #: The emission of each state, which states of one macro-state share.
    emits: Ints

    @classmethod
    def build(
        cls, topology: Any, n_states: Any, n_branches: Any, semi: Any, failure: Any
    ) -> "Topology":
        n_states = check_integer(n_states, "n_states", 1, MAX_STATES)
        n_branches = check_integer(n_branches, "n_branches", 1, MAX_STATES)
        named = isinstance(topology, str)
        if named and check_option(topology, "topology", _NAMES) == "left_to_right":
            moves = _branching_moves(n_states, n_branches)
        elif n_branches > 1:
            raise ValueError("n_branches above 1 needs topology='left_to_right'.")
        else:
            shape = (n_states, n_states)
            moves = np.ones(shape, dtype=bool) if named else _mask(topology, "topology", shape)

        onward = moves & ~np.eye(len(moves), dtype=bool)
        absorbing: Bools = ~onward.any(axis=1)
        semi = _semi_mask(semi, absorbing, n_branches)
        np.fill_diagonal(moves, absorbing | (moves.diagonal() & ~semi))
        failure = _failure_state(failure, absorbing)
        # A chain that only moves forward starts in the states that nothing leads to.
        starts: Any = (
            np.ones(len(moves), dtype=bool) if np.tril(onward).any() else ~onward.any(axis=0)
        )
        if failure is not None:
            starts[failure] = False
        return cls(
            starts, moves, semi, failure, np.zeros(n_branches, dtype=np.intp), np.arange(len(moves))
        )

    @property
    def n_states(self) -> int:
        return len(self.semi)

    @property
    def n_emissions(self) -> int:
        return int(self.emits.max()) + 1

    @property
    def n_branches(self) -> int:
        return len(self.modes)

    @property
    def only_forward(self) -> bool:
        return self.n_states > 1 and not np.tril(self.moves, -1).any()

    @property
    def working(self) -> Ints:
        """Every state but the failure state."""
        return np.flatnonzero(np.arange(self.n_states) != self.failure)

    def places(self) -> dict[str, Ints]:
        """Each state's branch, fault mode and stage. Failure is the last stage, in branch -1."""
        n_stages = len(self.working) // self.n_branches
        branch, stage = np.full(self.n_states, -1), np.full(self.n_states, n_stages)
        branch[self.working], stage[self.working] = np.divmod(
            np.arange(len(self.working)), n_stages
        )
        return {"branch": branch, "fault_mode": np.append(self.modes, -1)[branch], "stage": stage}

    def fitted_to(self, startprob: Floats, transmat: Floats) -> "Topology":
        """The topology as starting values leave it: EM never revives a move of probability 0."""
        return replace(self, starts=self.starts | (startprob > 0), moves=transmat > 0)

    def require_failure(self) -> int:
        if self.failure is None:
            raise ValueError(
                "Remaining life needs a failure state. Use topology='left_to_right', or a mask "
                "with an absorbing state, or give failure_state to from_params."
            )
        return self.failure

    def is_symmetric_under(self, order: Ints) -> bool:
        return bool(
            np.array_equal(self.moves, self.moves[np.ix_(order, order)])
            and np.array_equal(self.starts, self.starts[order])
            and (self.failure is None or order[self.failure] == self.failure)
        )

    def n_parameters(self) -> dict[str, int]:
        return {
            "startprob": int(self.starts.sum()) - 1,
            "transmat": int(self.moves.sum()) - self.n_states,
        }


_NAMES = ("ergodic", "left_to_right")


def _branching_moves(n_states: int, n_branches: int) -> Bools:
    if n_states < 2:
        raise ValueError("A left-to-right model needs n_states of at least 2; the last is failure.")
    total = n_branches * (n_states - 1) + 1
    check_integer(total, "The number of states, n_branches * (n_states - 1) + 1,", 2, MAX_STATES)
    branch = np.arange(total) // (n_states - 1)
    moves = np.triu(branch[:, None] == branch)
    moves[:, -1] = True
    return moves


def _mask(values: Any, name: str, shape: tuple[int, ...]) -> Bools:
    mask = np.array(values)
    if mask.shape != shape or mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"As a mask, {name} must hold true or false (1 or 0) and have shape {shape} to match "
            f"n_states; got {values!r}."
        )
    return mask.astype(bool)


def _semi_mask(semi: Any, absorbing: Bools, n_branches: int) -> Bools:
    if isinstance(semi, str):
        semi = bool(check_option(semi, "semi, unless it is a bool or a mask,", ["auto"]))
    if isinstance(semi, bool | np.bool_):
        return ~absorbing & semi
    per_branch = (len(absorbing) - 1) // n_branches
    if n_branches > 1 and np.shape(semi) == (per_branch + 1,):
        semi = np.append(np.tile(semi[:-1], n_branches), semi[-1])
    mask = _mask(semi, "semi", absorbing.shape)
    if (mask & absorbing).any():
        raise ValueError(
            f"State {np.argmax(mask & absorbing)} is never left, so it cannot be semi-Markov. "
            "Mark it as Markov, or allow a transition out of it."
        )
    return mask


def _failure_state(failure: Any, absorbing: Bools) -> int | None:
    if isinstance(failure, str):
        check_option(failure, "failure_state, unless it is a state or None,", ["auto"])
        has_one = absorbing.any() and not absorbing.all()
        return int(np.flatnonzero(absorbing)[-1]) if has_one else None
    if failure is None:
        return None
    state = check_integer(failure, "failure_state", 0, len(absorbing) - 1)
    if not absorbing[state] or absorbing.all():
        raise ValueError(
            f"failure_state={state} must be a state that can be entered and is never left."
        )
    return state
