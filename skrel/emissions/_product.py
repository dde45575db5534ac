"""Different emissions for different columns."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from skrel._core.typing import Floats, Ints
from skrel._panel import Features
from skrel.emissions._base import Emission, Sums


class Product(Emission):
    """Emissions over separate columns that are independent given the state.

    Parameters
    ----------
    parts : list of (name, emission, columns)
        Every feature belongs to one part. One part may give None for all the remaining columns.
        A part's parameters are nested under its name, as in ``emission__sensors__n_components``.

    Attributes
    ----------
    parts_ : dict from name to fitted emission

    Examples
    --------
    >>> from skrel.emissions import Categorical, Gaussian, Poisson, Product
    >>> codes, alarms = ("code", Categorical(), ["code"]), ("alarms", Poisson(), ["n_alarms"])
    >>> emission = Product([codes, alarms, ("sensors", Gaussian(), None)])
    >>> emission.set_params(sensors__n_components=2).get_params()["sensors"]
    Gaussian(n_components=2)
    """

    def __init__(self, parts: Sequence[tuple[str, Emission, Any]]) -> None:
        self.parts = parts

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters.

        Parameters
        ----------
        deep : bool, default=True
            Whether to list each part, and its parameters as ``<name>__<parameter>``.

        Returns
        -------
        dict
            Values by name.
        """
        params: dict[str, Any] = {"parts": self.parts}
        for name, emission, _ in self._checked_parts() if deep else ():
            params[name] = emission
            params |= {f"{name}__{key}": value for key, value in emission.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, or replace a part by its name.

        Parameters
        ----------
        **params : dict
            Values by the names of ``get_params``.

        Returns
        -------
        Product
            This emission.
        """
        self.parts = params.pop("parts", self.parts)
        if any(name in params for name, _, _ in self._checked_parts()):
            self.parts = [
                (name, params.pop(name, part), columns) for name, part, columns in self.parts
            ]
        return super().set_params(**params)

    def bind(self, features: Features) -> None:
        super().bind(features)
        parts = self._checked_parts()
        named = {
            n: features.locate(c, f"The columns of part {n!r}")
            for n, _, c in parts
            if c is not None
        }
        taken = [index for indices in named.values() for index in indices]
        rest = [index for index in range(len(features.all)) if index not in taken]
        self._columns = [named.get(name, rest) for name, _, _ in parts]
        uses = np.bincount(
            np.concatenate(self._columns).astype(np.intp), minlength=len(features.all)
        )
        for index in np.flatnonzero(uses != 1):
            raise ValueError(
                f"Column {features.all[index].name!r} is in {uses[index]} parts of the Product; "
                "it must be in exactly one."
            )
        if not all(self._columns):
            raise ValueError("A part of the Product has no columns left; remove it.")
        self.parts_ = {name: clone(emission) for name, emission, _ in parts}
        for part, columns in zip(self.parts_.values(), self._columns, strict=True):
            part.bind(Features([features.all[index] for index in columns]))

    @property
    def n_parameters_(self) -> int:
        return sum(part.n_parameters_ for part in self.parts_.values())

    def initialize(
        self, values: Floats, offsets: Ints, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        self._size(n_states, values.shape[1])
        self._each(values, lambda part, own: part.initialize(own, offsets, labels, n_states, rng))
        return self

    def start_features(self, values: Floats, offsets: Ints) -> Floats:
        return np.hstack(self._each(values, lambda part, own: part.start_features(own, offsets)))

    def row_features(self, values: Floats, offsets: Ints) -> Floats:
        return np.hstack(self._each(values, lambda part, own: part.row_features(own, offsets)))

    def check_training(self, values: Floats) -> None:
        self._each(values, lambda part, own: part.check_training(own))

    def prepare(self, values: Floats, offsets: Ints) -> list[Any]:
        return self._each(values, lambda part, own: part.prepare(own, offsets))

    def evaluate(self, rows: list[Any]) -> tuple[Floats, list[Any]]:
        results = [part.evaluate(own) for part, own in zip(self.parts_.values(), rows, strict=True)]
        return np.sum([density for density, _ in results], axis=0), [cache for _, cache in results]

    def statistics(self, rows: list[Any], posterior: Floats, cache: list[Any]) -> Sums:
        parts = zip(self.parts_.values(), rows, cache, strict=True)
        return Sums(part.statistics(own, posterior, kept) for part, own, kept in parts)

    def maximize(self, statistics: Sums) -> None:
        for part, own in zip(self.parts_.values(), statistics, strict=True):
            part.maximize(own)

    def penalty(self) -> float:
        return sum(part.penalty() for part in self.parts_.values())

    def n_context(self) -> int:
        return max(part.n_context() for part in self.parts_.values())

    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        return self._join([part.sample(states, offsets, rng) for part in self.parts_.values()])

    def predict(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        return self._join(self._each(values, lambda part, own: part.predict(own, offsets, proba)))

    def impute(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        return self._join(self._each(values, lambda part, own: part.impute(own, offsets, proba)))

    def state_order(self) -> Ints | None:
        # That of the first part, if every part has one.
        orders = [part.state_order() for part in self.parts_.values()]
        return None if any(order is None for order in orders) else orders[0]

    def reorder(self, order: Ints) -> None:
        for part in self.parts_.values():
            part.reorder(order)

    def _each(self, values: Floats, work: Callable[[Emission, Floats], Any]) -> list[Any]:
        parts = zip(self.parts_.values(), self._columns, strict=True)
        return [work(part, np.ascontiguousarray(values[:, columns])) for part, columns in parts]

    def _join(self, blocks: list[Floats]) -> Floats:
        return np.hstack(blocks)[:, np.argsort(np.concatenate(self._columns))]

    def _checked_parts(self) -> list[tuple[str, Emission, Any]]:
        parts = list(self.parts) if isinstance(self.parts, list | tuple) else []
        triples = all(isinstance(part, list | tuple) and len(part) == 3 for part in parts)
        if not (parts and triples and all(isinstance(part[1], Emission) for part in parts)):
            raise ValueError(
                f"parts must be a list of (name, emission, columns); got {self.parts!r}."
            )
        names = [part[0] for part in parts]
        if len({"parts", *names}) <= len(names) or any("__" in str(name) for name in names):
            raise ValueError(
                f"The parts need distinct names, without '__' or 'parts'; got {names}."
            )
        return parts
