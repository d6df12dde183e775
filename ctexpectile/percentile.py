"""Bent-line percentile curves and prediction intervals."""

from typing import Any

import numpy as np

from ctexpectile._base.docstrings import with_attributes_of, with_parameters_of
from ctexpectile._input.parameters import check_flag, check_percentiles
from ctexpectile._result import Result, Settings
from ctexpectile._solver.levels.calibration import normal_levels
from ctexpectile._typing import Array
from ctexpectile.multi_expectile import BentLineMultiExpectileRegressor

__all__ = ["BentLinePercentileRegressor"]


@with_attributes_of(BentLineMultiExpectileRegressor, "n_percentiles")
@with_parameters_of(BentLineMultiExpectileRegressor)
class BentLinePercentileRegressor(BentLineMultiExpectileRegressor):
    """Fit bent lines with given percentages of y below them, as in a growth chart.

    Each is an expectile curve, whose tau is chosen so that the given share of new rows
    will lie below it, as in [1]_. Two such curves make a prediction interval. The share
    is right on average over x. It is right at every x only if y's distribution shifts
    and scales with x but keeps its shape, and ``fit`` warns where that is clearly not
    so.

    No expectile reaches a very extreme percentile of few rows. A curve with d
    parameters stops at the tau that leaves about 2 d rows beyond it. It is then moved
    outward the rest of the way, by a quantile of its leave-one-out residuals. Intervals
    and bands allow for tau or that shift having been estimated. There is no bootstrap.

    Parameters
    ----------
    percentiles : float or sequence of float, default=(5, 50, 95)
        Distinct percentages, each strictly between 0 and 100.
    non_crossing : bool, default=True
        Whether the curves must keep their order where there are data. Intervals and
        bands ignore this constraint.
    n_jobs : int, default=None
        The number of joblib workers for grids and profiles. No result depends on it.

    Attributes
    ----------
    percentiles_ : ndarray of shape (n_percentiles,)
        The percentiles in ascending order, which is the order of every result's leading
        axis.
    taus_ : ndarray of shape (n_percentiles,)
        The expectile levels that were found.
    moved_ : ndarray of bool, of shape (n_percentiles,)
        Which curves were moved outward from their expectile. ``loss_`` and ``profile``
        describe the curves before that.

    References
    ----------
    .. [1] Efron (1991), on regression percentiles by asymmetric least squares.

    Examples
    --------
    >>> from ctexpectile import BentLinePercentileRegressor
    >>> from ctexpectile.datasets import make_bent_line
    >>> X, y = make_bent_line(2000, random_state=0)
    >>> model = BentLinePercentileRegressor((5, 50, 95)).fit(X, y)
    >>> model.share_below_.round(2)
    array([0.05, 0.5 , 0.95])
    >>> low, _, high = model.predict_percentiles(X).T  # a 90% prediction interval
    """

    def __init__(
        self,
        percentiles: Any = (5, 50, 95),
        *,
        shared_thresholds: bool = False,
        non_crossing: bool = True,
        threshold_feature: int | str = 0,
        categorical_features: Any = "from_dtype",
        n_thresholds: int | str = 1,
        max_thresholds: int = 5,
        threshold_range: Any = None,
        trim: float | str = "auto",
        grid: Any = None,
        flat: str | None = None,
        slope_bounds: Any = None,
        through: Any = None,
        cov_type: str = "auto",
        ar_order: int | str = "auto",
        weight_type: str = "sampling",
        keep_data: bool = True,
        max_iter: int = 100,
        tol: float = 1e-10,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.percentiles = percentiles
        self.shared_thresholds = shared_thresholds
        self.non_crossing = non_crossing
        self.threshold_feature = threshold_feature
        self.categorical_features = categorical_features
        self.n_thresholds = n_thresholds
        self.max_thresholds = max_thresholds
        self.threshold_range = threshold_range
        self.trim = trim
        self.grid = grid
        self.flat = flat
        self.slope_bounds = slope_bounds
        self.through = through
        self.cov_type = cov_type
        self.ar_order = ar_order
        self.weight_type = weight_type
        self.keep_data = keep_data
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.progress = progress

    def _fit_settings(self) -> Settings:
        percentiles = check_percentiles(self.percentiles)
        return self._settings(
            tuple(normal_levels(np.array(percentiles) / 100).tolist()),
            shared=check_flag(self.shared_thresholds, "shared_thresholds"),
            non_crossing=check_flag(self.non_crossing, "non_crossing"),
            percentiles=percentiles,
        )

    def _set_attributes(self, result: Result) -> None:
        super()._set_attributes(result)
        self.percentiles_ = np.array(result.settings.percentiles)
        self.moved_ = result.solution.moved

    def predict_percentiles(self, X: Any) -> Array:
        """Return every curve at each row of X, of shape (n_samples, n_percentiles).

        With ``non_crossing=True`` each row ascends, even far from the data.
        """
        return self.predict_expectiles(X)

    def predict(self, X: Any) -> Array:
        """Return the curve whose percentile is nearest 50, or the lower of two."""
        return super().predict(X)
