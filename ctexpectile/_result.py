"""What a fit leaves behind: all that inference, summaries and plots read."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np

from ctexpectile._input.features import Features
from ctexpectile._model.layout import Layout
from ctexpectile._model.matrix import Matrix, shifted, with_zeros
from ctexpectile._model.shape import Shape
from ctexpectile._solver.convex import ConvexProblem
from ctexpectile._solver.feasible import admitting
from ctexpectile._solver.levels.solution import Solution, fit_levels, keep_in_order
from ctexpectile._solver.losses import SQUARED, Loss
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.quantile import QuantileProblem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample
from ctexpectile._solver.search.optimise import Search, optimise
from ctexpectile._typing import Array
from ctexpectile._warn import Note

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

# A fit is called proven if its relative excess loss is bounded by this, or by `tol` if
# that is larger. The bounds allow for rounding, so a lower floor would call finished
# searches unproven. A higher one would weaken what "proven" means.
_PROVEN_EXCESS = 1e-9


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters as they were when it was fitted."""

    taus: tuple[float, ...]
    tol: float
    max_iter: int
    cov_type: str
    shared: bool = False
    non_crossing: bool = False
    percentiles: tuple[float, ...] | None = None  # if the levels are chosen for them
    loss: Loss = SQUARED

    @property
    def small_sample_cov_type(self) -> str:
        """``cov_type``, for ``"bic"`` and the score test, which cannot do with hc0."""
        return "hc3" if self.cov_type == "hc0" else self.cov_type

    @property
    def papers_ties(self) -> bool:
        """Whether standard errors count a row that lies on a threshold on its left.

        The paper does. The default counts it half on each side.
        """
        return self.cov_type in ("hc0", "hc3", "classical")

    @property
    def shares(self) -> Array:
        """The percentiles, as shares."""
        return np.array(self.percentiles or ()) / 100

    @property
    def index(self) -> tuple[str, tuple[float, ...]]:
        """What users know the levels by, and each one's value."""
        if self.percentiles:
            return "percentile", self.percentiles
        return ("tau" if self.kind == "expectile" else self.kind), self.taus

    @property
    def prefix(self) -> str:
        return "percentile " if self.percentiles else f"{self.index[0]}="

    def label(self, level: int) -> str:
        """Name a level in a sentence."""
        return (
            f"{self.prefix}{self.index[1][level]:{'.12g' if self.percentiles else 'g'}}"
        )

    @property
    def kind(self) -> str:
        return "percentile" if self.percentiles else self.loss.kind

    def title(self, level: int) -> str:
        """Name a level in a heading."""
        return self.label(level).replace("=", " = ")

    def for_rows(self, sample: Sample) -> "Settings":
        """Return a regressor's settings for these rows.

        Clusters have no model of the noise, so ``"auto"`` becomes ``"clustered"``. That
        is ``"hc3"`` in all but ``papers_ties``.
        """
        is_clustered = self.cov_type == "auto" and sample.clusters is not None
        return replace(self, cov_type="clustered") if is_clustered else self

    def falls_short(self, excess_bounds: Array | float) -> bool:
        """Say whether a bound on the excess loss is too large for a proven fit."""
        return bool(np.any(excess_bounds > max(self.tol, _PROVEN_EXCESS)))

    def problem(
        self, sample: Sample, shape: Shape, level_weights: Array | None = None
    ) -> Problem:
        shares = [1.0] * len(self.taus) if level_weights is None else level_weights
        given = (sample, self.taus, shape, self.tol, self.max_iter, tuple(shares))
        if sample.loss.kind == "quantile":
            return QuantileProblem(*given, is_even=self.cov_type == "classical")
        return Problem(*given) if sample.loss.is_squared else ConvexProblem(*given)

    def solve(
        self,
        sample: Sample,
        shape: Shape,
        region: Region,
        n_thresholds: int,
        n_jobs: int | None = None,
        search: Search = optimise,
    ) -> Solution:
        """Fit these rows as the settings say."""
        problem = self.problem(sample, shape)
        free = fit_levels(
            problem,
            region,
            n_thresholds,
            shared=self.shared,
            n_jobs=n_jobs,
            search=search,
        )
        if not self.non_crossing:
            return free
        region = admitting(region, shape, sample, free.thresholds)
        search_range = region.extended_past(free.thresholds)
        return keep_in_order(
            problem, search_range, free, shared=self.shared, n_jobs=n_jobs
        )


class Points(NamedTuple):
    """Rows to draw."""

    x: Array
    z: Matrix
    y: Array
    weights: Array | None


@dataclass(frozen=True, eq=False)
class Result:
    """A fitted regression. Whatever is derived from it is computed ``once``."""

    settings: Settings
    features: Features
    layout: Layout
    region: Region
    solution: Solution
    mean_losses: Array
    sample: Sample | None  # None with keep_data=False
    description: str  # of the training data, in words
    remarks: tuple[Note, ...] = ()  # what `fit` warned of
    bic: Array | None = None
    given_weight: float = np.nan  # the sum of the weights, in the user's units
    is_term: bool = False  # whether this is one column's model in an additive fit
    known: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def n_levels(self) -> int:
        return len(self.settings.taus)

    @property
    def central_level(self) -> int:
        settings = self.settings
        return central_level(
            settings.shares if settings.percentiles else np.array(settings.taus)
        )

    @property
    def coef(self) -> Array:
        """The coefficients of the curves that are reported."""
        solution = self.solution
        return (
            solution.coef if solution.moves is None else solution.coef + solution.moves
        )

    @property
    def slope_changes(self) -> Array:
        return self.layout.slope_changes(self.solution.coef)

    @property
    def is_perfect(self) -> bool:
        """Whether every curve passes through all of the training rows."""
        return bool(self.solution.losses.max() <= self.rows().loss_floor)

    @property
    def perfect_levels(self) -> Array:
        """Which curves leave only rounding errors; none, if the rows were not kept."""
        if self.sample is None:
            return np.zeros(self.n_levels, bool)
        return np.array([self.sample.is_rounding(x) for x in self.solution.losses])

    @property
    def search_range(self) -> Region:
        """The search range, extended at each end that a threshold has passed."""
        return self.region.extended_past(self.solution.thresholds)

    @property
    def names(self) -> list[str]:
        """The names of ``reported``."""
        return self.layout.names(self.features.x_name, self.features.covariate_names)

    def rows(self, purpose: str = "This", instead: str = "") -> Sample:
        """Return the training rows, or say that ``purpose`` needs them."""
        if self.sample is None:
            raise ValueError(
                f"{purpose} needs the training rows, which keep_data=False did not "
                f"store. Refit with keep_data=True{instead and ', or '}{instead}."
            )
        return self.sample

    def rows_to_plot(self) -> Sample:
        return self.rows("A plot without X and y", instead="pass them")

    def training_points(self) -> Points:
        """Return the training rows in the user's units. Aliased covariates are 0."""
        sample = self.rows_to_plot()
        centring = self.layout.centring
        z = with_zeros(
            shifted(sample.z, centring.z), centring.kept, centring.n_covariates
        )
        # Only trials and exposures have a unit that matters.
        unit = self.given_weight / sample.total_weight if sample.loss.link_name else 1.0
        weights = None if sample.weights is None else sample.weights * unit
        return Points(sample.x.copy(), z, sample.y + centring.y, weights)

    def covariate_means(self) -> dict[int, float]:
        """Return the mean of each column that is not aliased; void for a category."""
        centring, columns = self.layout.centring, self.features.sources
        kept = [columns[j] for j in centring.kept]
        means = centring.z
        if self.layout.shape.through is not None and self.sample is not None:
            means = self.sample.z @ self.sample.row_weights / self.sample.total_weight
        return dict(zip(kept, means.tolist(), strict=True))

    def problem(self) -> Problem:
        return self.settings.problem(
            self.rows(), self.layout.shape, self.solution.level_weights
        )

    def predict(self, x: Array, z: Matrix) -> Array:
        """Return ``curves`` on y's scale."""
        return self.settings.loss.inverse(self.curves(x, z))

    def curves(self, x: Array, z: Matrix) -> Array:
        """Return the curves (the paper's equation 1), of shape (n_levels, n)."""
        levels = zip(self.solution.thresholds, self.coef, strict=True)
        return np.array([self.layout.curve(x, z, each, coef) for each, coef in levels])

    def reported(self) -> Array:
        """Return each level's quantities, in the order of ``layout.indices``."""
        return self.layout.reported(self.solution.thresholds, self.coef)

    def derivatives(self, level: int) -> Array:
        """Return the derivatives of one level's ``reported``, in its coordinates."""
        solution = self.solution
        return self.layout.derivatives(solution.thresholds[level], solution.coef[level])


def once(
    compute: Callable[Concatenate[Result, Arguments], Answer],
) -> Callable[Concatenate[Result, Arguments], Answer]:
    """Keep a function's answers on the result. Callers must not change them."""

    @wraps(compute)
    def recall(result: Result, /, *arguments: Any) -> Any:
        key = (compute.__name__, *arguments)
        if key not in result.known:
            result.known[key] = compute(result, *arguments)  # type: ignore[call-arg]
        return result.known[key]

    return recall  # type: ignore[return-value]


def remember(
    result: Result, function: Callable[[Result], Answer], answer: Answer
) -> None:
    """Give a result without rows the answer of a ``once`` function that needs them."""
    result.known[(function.__name__,)] = answer


def refitted(result: Result) -> Result:
    """Return the result of a new search, after a change of range, shape or settings."""
    sample, layout = result.rows(), result.layout
    solution = result.settings.solve(
        sample, layout.shape, result.region, layout.n_thresholds
    )
    return replace(
        result, solution=solution, mean_losses=solution.losses / sample.total_weight
    )


class SharedThresholdFit(NamedTuple):
    """Levels that share their thresholds, with their problem and its fit."""

    levels: range
    problem: Problem
    fit: Fit


@once
def shared_threshold_fits(result: Result) -> list[SharedThresholdFit]:
    """Return one fit of all levels if they share thresholds, else one for each."""
    problem = result.problem()
    solution = result.solution
    if result.settings.shared:
        fit = problem.evaluate(solution.thresholds[0], solution.coef)
        return [SharedThresholdFit(range(result.n_levels), problem, fit)]
    return separate_fits(problem, solution)


def separate_fits(problem: Problem, solution: Solution) -> list[SharedThresholdFit]:
    """Return a fit for each level, as if no threshold were shared."""
    return [
        SharedThresholdFit(range(level, level + 1), *solution.alone(problem, level))
        for level in range(len(problem.taus))
    ]


def fit_of_level(result: Result, level: int) -> SharedThresholdFit:
    return next(
        shared_fit
        for shared_fit in shared_threshold_fits(result)
        if level in shared_fit.levels
    )


def level_residuals(result: Result) -> tuple[Array, ...]:
    """Return each level's residuals, before any outward shift of a percentile curve."""
    return tuple(
        each
        for shared_fit in shared_threshold_fits(result)
        for each in shared_fit.fit.residuals
    )


def central_level(taus: Array) -> int:
    """Return the index of the level nearest 0.5; the lower level wins a tie."""
    return int(abs(taus - 0.5).round(12).argmin())


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fitted test: what it asked, and what it found at each level."""

    method: str
    features: Features
    shape: Shape
    n_thresholds: int  # in the null model
    taus: Array
    candidates: Array
    process: Array  # (n_levels, n_candidates), on the scale of the statistic
    null_distribution: Array
    significance: float
    description: str
    remarks: tuple[Note, ...]
    hinges: Array  # the thresholds at which `transform` appends one
    loss: Loss = SQUARED

    @property
    def statistics(self) -> Array:
        """The process's greatest absolute value at each level: for CUSUM, T_n."""
        return abs(self.process).max(axis=1)

    @property
    def pvalues(self) -> Array:
        """(1 + exceedances) / (1 + draws), which is never 0."""
        exceedances = (self.null_distribution >= self.statistics[:, None]).sum(axis=1)
        return (1 + exceedances) / (1 + self.null_distribution.size)

    def critical_value(self, significance: float) -> float:
        """Return what a statistic must exceed to have at most this p-value."""
        descending = np.sort(self.null_distribution)[::-1]
        attainable = np.arange(1, descending.size + 1) / (1 + descending.size)
        count = np.count_nonzero(attainable <= significance)
        return float(descending[count - 1]) if count else np.inf


@dataclass(frozen=True, eq=False)
class Grouping:
    """What a grouped model knows beside its groups' own results."""

    keys: list[int]  # the columns of X that name the group
    by: str  # those, in words
    separate: dict[Any, Any]  # each group's estimator, with thresholds of its own
    weights: Array | None  # of each group's loss, if the thresholds are shared
    clusters_span_groups: bool
    remarks: tuple[Note, ...]
    known: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
