"""The observation laws, each with density h(y) mu^k exp(-mu c(y)), and their parameter vectors."""

from dataclasses import dataclass
from typing import Any

from scipy.special import gammaln

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats


@saved_as("ngss.family")
@dataclass
class ObservationFamily:
    """The law of a row given its level."""

    name: str
    #: "count", "positive" or "symmetric".
    kind: str
    #: The shape parameters that are estimated.
    shapes: tuple[str, ...] = ()
    fixed_nu: float = 1.0

    @property
    def overdispersed(self) -> bool:
        """Whether counts have gamma noise of shape chi, which the exact filter cannot take."""
        return self.name == "negative_binomial"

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
        if shape == "weibull_shape":
            return 0.01, 1000.0
        # With values equal to the location, the ged likelihood is unbounded as nu falls to 0.
        if self.kind == "symmetric":
            return 0.1, 100.0
        return (0.01, 1e5) if shape == "nu" else (1e-3, 1e9)


FAMILIES = {
    family.name: family
    for family in (
        ObservationFamily("poisson", "count"),
        ObservationFamily("negative_binomial", "count", ("chi",)),
        ObservationFamily("gamma", "positive", ("chi",)),
        ObservationFamily("weibull", "positive", ("nu",)),
        ObservationFamily("generalized_gamma", "positive", ("nu", "chi")),
        ObservationFamily("sr_gamma", "positive", ("chi",)),
        ObservationFamily("sr_weibull", "positive", ("nu",)),
        ObservationFamily("normal", "symmetric", fixed_nu=2.0),
        ObservationFamily("laplace", "symmetric"),
        ObservationFamily("ged", "symmetric", ("nu",)),
    )
}
#: The failures in an interval of age, where the hazard is the level times a power of age.
TRENDING_HAZARD = ObservationFamily("trending_hazard", "count", ("weibull_shape",))


@saved_as("ngss.layout")
@dataclass
class ParameterLayout:
    """A parameter vector holds the discount, the shapes, the location, then the coefficients."""

    family: ObservationFamily
    location_names: list[str]
    coef_names: list[str]

    @property
    def names(self) -> list[str]:
        own = ["discount", *self.family.shapes, *self.location_names]
        return own + [f"coef[{name}]" if name in own else name for name in self.coef_names]

    @property
    def reported(self) -> list[str]:
        """The names that summaries list. Like its levels, a hazard's trend is not among them."""
        hidden = self.family.shapes if self.family == TRENDING_HAZARD else ()
        return [name for name in self.names if name not in hidden]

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
