"""Nested parameters whose parent is still None."""

from typing import Any, Self

import joblib
from sklearn.base import BaseEstimator, clone


class NestedDefaultsMixin:
    """Lets ``set_params(part__x=...)`` work while ``part`` stands for its default.

    A default may depend on other parameters. So that the order of calls does not matter, a part
    that was made from a default keeps following it in all that the user has not set.
    """

    #: For each part made from its default, the names of the parameters that the user set.
    _set_by_user: dict[str, list[str]]

    def _default_parts(self) -> dict[str, BaseEstimator]:
        """New default objects, by the name of the parameter that holds each."""
        raise NotImplementedError

    def _is_default(self, name: str) -> bool:
        return getattr(self, name) is None

    def _part(self, name: str) -> Any:
        """An unfitted copy of a part, or its default."""
        return self._default_parts()[name] if self._is_default(name) else clone(getattr(self, name))

    def set_params(self, **params: Any) -> Self:
        """Set parameters, in any order.

        Parameters
        ----------
        **params : dict
            New values by name. A nested one, ``part__name``, may be set while ``part`` is left at
            its default, which then becomes the object that it stood for.

        Returns
        -------
        self
            The estimator.
        """
        nested = {key: params.pop(key) for key in list(params) if "__" in key}
        following = getattr(self, "_set_by_user", {})
        following = {name: keys for name, keys in following.items() if name not in params}
        before = self._default_parts() if following else {}
        super().set_params(**params)  # type: ignore[misc]
        for name, default in self._default_parts().items():
            keys = [key.partition("__")[2] for key in nested if key.startswith(f"{name}__")]
            if keys and self._is_default(name):
                setattr(self, name, default)
                following[name] = keys
            elif name in following:
                part = getattr(self, name)
                setattr(self, name, _follow(part, before[name], default, following[name]))
                following[name] = sorted({*following[name], *keys})
        vars(self).pop("_set_by_user", None)
        if following:
            self._set_by_user = following
        return super().set_params(**nested)  # type: ignore[misc]

    def __sklearn_clone__(self) -> Self:
        # A search clones its estimator before it sets a candidate's parameters.
        copy = super().__sklearn_clone__()  # type: ignore[misc]
        if hasattr(self, "_set_by_user"):
            copy._set_by_user = dict(self._set_by_user)
        return copy


def _follow(part: Any, old: BaseEstimator, new: BaseEstimator, set_by_user: list[str]) -> Any:
    """``part`` as it would be had it been made from the ``new`` default, and not the ``old``."""
    if type(part) is not type(old) or joblib.hash(old) == joblib.hash(new):
        return part
    defaults = old.get_params()
    return new.set_params(
        **{
            key: value
            for key, value in part.get_params().items()
            if key in set_by_user or joblib.hash(value) != joblib.hash(defaults.get(key))
        }
    )
