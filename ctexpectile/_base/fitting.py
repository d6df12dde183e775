"""The checked training data, to which any number of models can be fitted."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ctexpectile._base.percentiles import fit_percentiles
from ctexpectile._inference.auto_range import search_past_trim
from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.selection import select_by_bic
from ctexpectile._input.features import Features
from ctexpectile._input.parameters import is_integer
from ctexpectile._input.room import check_room
from ctexpectile._input.search_range import apply_grid, read_range
from ctexpectile._model.layout import Centring, Layout
from ctexpectile._model.shape import Shape
from ctexpectile._progress import bar
from ctexpectile._result import Result, Settings
from ctexpectile._solver.feasible import admitting, capacity
from ctexpectile._solver.levels.calibration import normal_levels, reachable
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample
from ctexpectile._solver.search.optimise import Search


@dataclass(frozen=True)
class Training:
    sample: Sample
    features: Features
    centring: Centring
    shape: Shape
    region: Region  # the range, before any grid
    n_jobs: int | None
    dated: bool  # whether a series' times are dates
    given_weight: float  # as in `Result`

    def fit(
        self,
        settings: Settings,
        region: Region,
        n_thresholds: int,
        search: Search = search_past_trim,
    ) -> Result:
        """Fit this many thresholds, or say why there is no room for them."""
        sample, shape = self.sample, self.shape
        check_room(region, sample, n_thresholds, shape, self.features.axis)
        free_thresholds = region.estimated(n_thresholds)
        layout = Layout(
            shape, n_thresholds, free_thresholds, self.centring, sample.origin
        )
        if settings.percentiles:
            settings, solution = fit_percentiles(
                settings, sample, layout, region, self.n_jobs
            )
        else:
            solution = settings.solve(
                sample, shape, region, n_thresholds, self.n_jobs, search
            )
        return Result(
            settings,
            self.features,
            layout,
            admitting(region, shape, sample, solution.thresholds),
            solution,
            solution.losses / sample.total_weight,
            sample,
            self.describe(),
            given_weight=self.given_weight,
        )

    def on_grid(self, grid: Any, n_thresholds: int | None, span: Region) -> Region:
        """Confine a range to the grid, if there is one."""
        axis = self.features.axis
        return apply_grid(span, self.sample, self.shape, axis, grid, n_thresholds)

    def fit_on_grid(self, settings: Settings, grid: Any, n_thresholds: int) -> Result:
        """Fit the model with its thresholds on ``grid``, if there is one.

        A number of grid points is spread over the extended range.
        """
        span = self.region
        if is_integer(grid) and span.limits is not None:
            span = self.fit(self._plain(settings), span, n_thresholds).search_range
        return self.fit(settings, self.on_grid(grid, n_thresholds, span), n_thresholds)

    def off_grid(self, grid: Any, n_thresholds: int | None) -> Region:
        """Return every real threshold in the grid's span, unless the grid fixes them.

        A model that is judged by what a further bend would add must be fitted here. On
        the grid, that bend would repair the rounding of the others.
        """
        region = self.on_grid(grid, n_thresholds, self.region)
        if region.fixed:
            return region
        return self.region if is_integer(grid) else region.without_grid()

    def anywhere(self, trim: Any) -> "Training":
        """Return the data with the range that ``trim`` alone gives."""
        region = read_range(self.sample, self.shape, self.features, None, trim, None)
        return replace(self, region=region)

    def with_further_bend(self, null: Result) -> Result:
        """Return a test's alternative, or its null model if the rows are too few."""
        count = self.shape.next_count(null.layout.n_thresholds)
        n_added = 2 * (count - null.layout.n_thresholds)
        left = self.sample.x.size - null.layout.n_coordinates - n_added
        if left < 2 or capacity(self.region, self.shape, self.sample, count) < count:
            return null
        return self.fit(null.settings, self.region, count)

    def select(self, settings: Settings, grid: Any, most: int) -> Result:
        """Choose the number of thresholds by BIC, among fits that may cross."""
        room = capacity(
            self.on_grid(grid, None, self.region), self.shape, self.sample, most
        )
        region = self.off_grid(grid, None)
        free = self._plain(settings)
        counts = list(filter(self.shape.allows, range(room + 1)))
        with bar(len(counts), "numbers of thresholds") as advance:
            fit = partial(self.fit, free, region)
            chosen = select_by_bic(fit, counts, most, advance)
        if grid is None and free == settings:
            return chosen
        span = self.region if grid is None else chosen.search_range
        count = chosen.layout.n_thresholds
        final = self.fit(settings, self.on_grid(grid, None, span), count)
        return replace(final, bic=chosen.bic)

    def _plain(self, settings: Settings) -> Settings:
        """Return settings for fits that may cross, with a guess at any percentiles."""
        taus = settings.taus
        if settings.percentiles:
            n_coordinates = 4 + self.centring.kept.size
            shares = reachable(settings.shares, self.sample, n_coordinates)
            taus = tuple(normal_levels(shares).tolist())
        return replace(settings, taus=taus, non_crossing=False, percentiles=None)

    def describe(self) -> str:
        sample = self.sample
        words = f"Data: {sample.x.size:,} rows"
        if sample.repeats is not None:
            words += f" with frequency weights that total {sample.total_weight:,.10g}"
        elif sample.has_other_weights:
            words += " with weights"
        elif sample.weights is not None:
            words += f" with {sample.loss.weights_name}"
        words += dependence_of(sample).describe()
        if self.dated:
            words += " day" if words.endswith(" 1") else " days"
        return f"{words}."
