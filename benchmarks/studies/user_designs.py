"""Designs like users' data: short, noisy in places, weighted, grouped."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks.studies.designs import expectile_of, student_expectile


@dataclass(frozen=True)
class Drawn:
    """One sample, with the truth about its expectile or quantile."""

    X: np.ndarray
    y: np.ndarray
    params: np.ndarray  # NaN where the design defines no true value
    metadata: dict[str, Any] = field(default_factory=dict)  # for `fit`
    options: dict[str, Any] = field(default_factory=dict)  # for the estimator

    def curve(self, X: np.ndarray) -> np.ndarray:
        intercept, slope, change, *effects, threshold = self.params
        bend = change * np.maximum(X[:, 0] - threshold, 0)
        return intercept + slope * X[:, 0] + bend + X[:, 1:] @ effects

    def band_rows(self) -> np.ndarray:
        """Return the bend and 11 even steps over x, at the first row's covariates."""
        x = self.X[:, 0]
        places = np.r_[self.params[-1], np.linspace(x.min(), x.max(), 11)]
        return np.column_stack([places, np.tile(self.X[0, 1:], (places.size, 1))])


class UserDesign(NamedTuple):
    name: str
    n: int
    tau: float

    def draw(
        self, rng: np.random.Generator, bent: float = 1.0, is_quantile: bool = False
    ) -> Drawn:
        """Draw a sample, with its bend, with a share of it, or with none."""
        name, n, tau = self
        shift = stats.norm.ppf(tau) if is_quantile else expectile_of("norm", tau)
        if name.startswith("subjects"):
            return _subjects(rng, shift, bent, dummies=name.endswith("dummies"))
        x, z = rng.uniform(0, 10, n), np.empty((n, 0))
        intercept, slope, noise = 0.0, 0.0, np.ones(n)
        metadata, options = {}, {}
        match name:
            case "step test":
                x, change, threshold, noise = np.linspace(0, 10, n), 2, 6.5, 0.1 * noise
            case "short series":
                x, change, threshold, noise = np.linspace(0, 10, n), 1.5, 4, 0.5 * noise
            case "ten rows":
                x, change, threshold, noise = np.linspace(0, 10, n), 2, 5.3, 0.5 * noise
            case "small fan":
                x = np.linspace(0, 10, n)
                change, threshold, noise = 2.5, 4, 0.1 + 0.15 * x
            case "t, 3" | "t, 1.5":
                change, threshold = 2, 4
            case "doses":
                x = np.arange(0.0, 50, 10).repeat(n // 5)
                change = 0.1
                threshold = 8
                noise = 0.3 * noise
                options = {"flat": "left"}
            case "fan":
                change, threshold, noise = 1, 3, 0.1 + 0.3 * x
            case "weak":
                slope, change, threshold = 1, -0.3, 5
            case "late":
                change, threshold = 4, 8.7
            case "skewed":
                x = rng.exponential(3, n)
                change, threshold, noise = 2, 3, 0.5 + 0.2 * x
            case "proportional noise":
                x = rng.lognormal(size=n)
                intercept = 1
                slope = 1
                change = 2
                threshold = 2
            case "precision weights":
                x, slope, change, threshold = np.linspace(1, 100, n), 1, 2, 60
            case "counts":
                intercept, change, threshold = 2, 3, 5
            case "months":
                x = np.linspace(0, 10, n)
                z = 1.0 * (np.arange(n)[:, None] % 12 == np.arange(1, 12))
                slope, change, threshold = 1, -1, 5
            case "20 covariates":
                z, slope, change, threshold = rng.normal(size=(n, 20)), 1, -1, 5
            case "categories":
                z = 1.0 * (np.arange(n)[:, None] % 5 == np.arange(1, 5))
                slope, change, threshold, noise = 1, -1.5, 5, 1 + z[:, -1]
        change *= bent
        curve = intercept + slope * x + change * np.maximum(x - threshold, 0)
        if name == "precision weights":
            noise, metadata = 0.03 * curve, {"sample_weight": curve**-2.0}
        if name == "proportional noise":
            noise = 0.5 * curve
        y = curve + noise * (rng.normal(size=n) - shift)
        if name.startswith("t, "):
            dof = float(name[3:])
            shift = (
                stats.t.ppf(tau, dof) if is_quantile else student_expectile(dof, tau)
            )
            y = curve + rng.standard_t(dof, n) - shift
        if name == "counts":
            y = rng.poisson(curve)
        params = np.r_[intercept, slope, change, np.zeros(z.shape[1]), threshold]
        return Drawn(np.column_stack([x, z]), y, params, metadata, options)


def _subjects(
    rng: np.random.Generator, shift: float, bent: float, dummies: bool
) -> Drawn:
    """Draw 18 subjects on days 0 to 9, each with a level and a slope of its own."""
    subject, x = np.arange(18).repeat(10), np.tile(np.arange(10.0), 18)
    u, v = rng.normal(size=(2, 18))[:, subject]
    hinge = np.maximum(x - 2, 0) * bent
    y = (11 + 7 * u) * hinge + 25 * v + 25 * rng.normal(size=180)
    # The error is normal on each day. Dummies take each subject's mean out of it.
    variance = 49 * hinge**2 + 1250
    z = np.empty((180, 0))
    if dummies:
        variance = 49 * (hinge - hinge.mean()) ** 2 + 625 * 0.9
        z = 1.0 * (subject[:, None] == np.arange(1, 18))
    y -= np.sqrt(variance) * shift
    levels = np.full(1 + z.shape[1], np.nan if dummies else 0.0)
    params = np.r_[levels[0], 0, 11 * bent, levels[1:], 2]
    return Drawn(np.column_stack([x, z]), y, params, {"clusters": subject})


_SIZES = {
    "step test": (7, 10),
    "short series": (15, 25),
    "doses": (30,),
    "fan": (100, 300),
    "weak": (200,),
    "late": (30, 200),
    "skewed": (100,),
    "proportional noise": (80, 300),
    "precision weights": (50,),
    "counts": (200,),
    "categories": (1000,),
    "subjects": (180,),
    "subjects with dummies": (180,),
}


def _designs(sizes: dict[str, tuple[int, ...]]) -> list[UserDesign]:
    return [
        UserDesign(name, n, tau)
        for name in sizes
        for n in sizes[name]
        for tau in (0.5, 0.8)
        if name != "counts" or tau == 0.5
    ]


USER_DESIGNS = _designs(_SIZES)
FEW_ROWS = _designs({"ten rows": (10,), "small fan": (30,)})
HEAVY_TAILS = _designs({"t, 3": (50, 200), "t, 1.5": (50, 200)})
MANY_PARAMETERS = _designs({"months": (48,), "20 covariates": (60,)})
