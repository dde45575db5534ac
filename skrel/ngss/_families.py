"""The observation laws, each with density h(y) mu^k exp(-mu c(y)), and their parameter vectors."""

from dataclasses import dataclass
from typing import Any

from scipy.special import gammaln

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats


@saved_as("ngss.family")
@dataclass
class Family:
    name: str
    #: "count", "positive" or "symmetric".
    kind: str
    #: The shape parameters that are estimated.
    shapes: tuple[str, ...] = ()
    fixed_nu: float = 1.0

    def constants(self, shapes: Floats) -> tuple[Any, Any, Any]:
        """nu, k and log kappa, where c(y) = kappa |y - m|^nu. Counts have their own k."""
        given = dict(zip(self.shapes, shapes, strict=True))
        nu = given.get("nu", self.fixed_nu)
        if self.kind == "symmetric":
            return nu, 1 / nu, nu / 2 * (gammaln(3 / nu) - gammaln(1 / nu))
        return nu, given.get("chi", 1.0), 0.0

    def link(self, nu: Any) -> Any:
        """What multiplies x'beta in the log of the state."""
        return -nu if self.name.startswith("sr_") else 1.0

    def limits(self, shape: str) -> tuple[float, float]:
        # With values equal to the location, the ged likelihood is unbounded as nu falls to 0.
        if self.kind == "symmetric":
            return 0.1, 100.0
        return (0.01, 1e5) if shape == "nu" else (1e-3, 1e9)


FAMILIES = {
    family.name: family
    for family in (
        Family("poisson", "count"),
        Family("gamma", "positive", ("chi",)),
        Family("weibull", "positive", ("nu",)),
        Family("generalized_gamma", "positive", ("nu", "chi")),
        Family("sr_gamma", "positive", ("chi",)),
        Family("sr_weibull", "positive", ("nu",)),
        Family("normal", "symmetric", fixed_nu=2.0),
        Family("laplace", "symmetric"),
        Family("ged", "symmetric", ("nu",)),
    )
}


@saved_as("ngss.layout")
@dataclass
class Layout:
    """A parameter vector holds the discount, the shapes, the location, then the coefficients."""

    family: Family
    location_names: list[str]
    coef_names: list[str]

    @property
    def names(self) -> list[str]:
        own = ["discount", *self.family.shapes, *self.location_names]
        return own + [f"coef[{name}]" if name in own else name for name in self.coef_names]

    @property
    def shapes(self) -> slice:
        return slice(1, 1 + len(self.family.shapes))

    @property
    def location(self) -> slice:
        return slice(self.shapes.stop, self.shapes.stop + len(self.location_names))

    @property
    def coef(self) -> slice:
        return slice(self.location.stop, self.size)

    @property
    def size(self) -> int:
        return self.location.stop + len(self.coef_names)
