"""Nested parameters whose parent is still None."""

from typing import Any, Self

from sklearn.base import BaseEstimator, clone


class NestedDefaultsMixin:
    """Lets ``set_params(part__x=...)`` work while ``part`` stands for its default."""

    def _default_parts(self) -> dict[str, BaseEstimator]:
        """New default objects, by the name of the parameter that holds each."""
        raise NotImplementedError

    def _is_default(self, name: str) -> bool:
        return getattr(self, name) is None

    def _part(self, name: str) -> Any:
        """An unfitted copy of a part, or its default."""
        return self._default_parts()[name] if self._is_default(name) else clone(getattr(self, name))

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A nested one replaces a parent left at its default with that object."""
        # Plain parameters go first, since a default may depend on them.
        nested = {key: params.pop(key) for key in list(params) if "__" in key}
        super().set_params(**params)  # type: ignore[misc]
        for name, default in self._default_parts().items():
            if self._is_default(name) and any(key.startswith(f"{name}__") for key in nested):
                nested[name] = default
        return super().set_params(**nested)  # type: ignore[misc]
