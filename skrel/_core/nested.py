"""Nested parameters whose parent is still None."""

from typing import Any, Self

from sklearn.base import BaseEstimator, clone


class NestedDefaultsMixin:
    """Lets ``set_params(part__x=...)`` work while ``part`` stands for its default."""

    def _default_parts(self) -> dict[str, BaseEstimator]:
        """New default objects, by the name of the parameter that holds each."""
        raise NotImplementedError

    def _part(self, name: str) -> Any:
        """An unfitted copy of a part, or its default."""
        part = getattr(self, name)
        return self._default_parts()[name] if part is None else clone(part)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A nested one replaces a parent of None with the default object."""
        for name, default in self._default_parts().items():
            wanted = any(key.startswith(f"{name}__") for key in params)
            if wanted and params.get(name, getattr(self, name)) is None:
                params[name] = default
        return super().set_params(**params)  # type: ignore[misc]
