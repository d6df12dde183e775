"""The checked training data, to which any number of models can be fitted."""

from dataclasses import dataclass, replace

from ctexpectile._inference.dependence import dependence_of
from ctexpectile._inference.selection import select_by_bic
from ctexpectile._input.features import Features
from ctexpectile._input.search_range import check_room
from ctexpectile._layout import Centring, Layout, Shape
from ctexpectile._result import Result, Settings
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample


@dataclass(frozen=True)
class Training:
    sample: Sample
    features: Features
    centring: Centring
    shape: Shape
    region: Region  # the range, before any grid
    n_jobs: int | None

    def fit(self, settings: Settings, region: Region, n_thresholds: int) -> Result:
        """Fit this many thresholds, or say why there is no room for them."""
        sample, shape = self.sample, self.shape
        check_room(region, sample, n_thresholds, shape)
        solution = settings.solve(sample, shape, region, n_thresholds, self.n_jobs)
        n_steps = region.n_estimated(n_thresholds)
        return Result(
            settings,
            self.features,
            Layout(shape, n_thresholds, n_steps, self.centring, sample.origin),
            region,
            solution,
            solution.losses / sample.total_weight,
            sample,
            self._describe(),
        )

    def select(self, settings: Settings, region: Region, most: int) -> Result:
        """Choose the number of thresholds by BIC, among fits that may cross."""
        room = region.packed(self.sample, most).size
        free = replace(settings, non_crossing=False)
        counts = filter(self.shape.allows, range(room + 1))
        chosen = select_by_bic((self.fit(free, region, k) for k in counts), most)
        if not settings.non_crossing:
            return chosen
        ordered = self.fit(settings, region, chosen.layout.n_thresholds)
        return replace(ordered, bic=chosen.bic)

    def _describe(self) -> str:
        sample = self.sample
        words = f"Data: {sample.x.size:,} rows"
        if sample.repeats is not None:
            words += f" with frequency weights that total {sample.total_weight:,.10g}"
        elif sample.weights is not None:
            words += " with sampling weights"
        return f"{words}{dependence_of(sample).describe()}."
