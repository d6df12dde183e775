"""Bent-line regression of one quantile."""

from typing import Any

from ctexpectile._base.curve import is_far_from_centre
from ctexpectile._base.docstrings import with_attributes_of, with_parameters_of
from ctexpectile._base.regression import BentLineRegression
from ctexpectile._input.parameters import check_share
from ctexpectile._result import Settings
from ctexpectile._solver.losses import CHECK, Loss
from ctexpectile._typing import Array
from ctexpectile.regressor import BentLineExpectileRegressor

__all__ = ["BentLineQuantileRegressor"]


@with_attributes_of(BentLineExpectileRegressor, "")
@with_parameters_of(BentLineExpectileRegressor)
class BentLineQuantileRegressor(BentLineRegression):
    """Fit a bent line to the median of y, or to another quantile.

    Use this if y has outliers, which move a quantile far less than an expectile. The
    model is that of Li, Wei, Chappell and He (2011). The quantile is a line in x whose
    slope changes at each threshold, plus a linear term in the other columns. The fit
    minimises the pinball (check) loss exactly, and a single threshold is proven best.

    Several fits can have the same loss. The one with the leftmost threshold is then
    chosen. At given thresholds, it is the curve that is lowest on average over the
    rows, and then the one with the least height, slopes and effects, in that order. So
    the order of the rows does not matter.

    ``fit`` takes no ``time``. For a series, pass stretches of time as ``clusters``.

    Parameters
    ----------
    quantile : float, default=0.5
        The share of y below the curve, strictly between 0 and 1. At 0.5 it is the
        median.
    cov_type : {"auto", "classical", "hc0", "hc3"}, default="auto"
        How the noise is measured. Each choice is a sandwich estimator that rests on y's
        density at the curve. ``"auto"`` lets the noise's scale change with x, the
        covariates and the weights. With ``clusters`` it acts as ``"hc3"``.
        ``"classical"`` presumes that the noise's variance is even, or inversely
        proportional to ``sample_weight``, and cannot be combined with ``clusters``.
        ``"hc0"`` and ``"hc3"`` estimate the variance of each row's score, which the
        other two take as known.
    max_iter : int, default=100
        The fit at one threshold takes at most about so many simplex steps for each
        coefficient. A search makes at most 60 times as many such fits.

    Attributes
    ----------
    loss_ : float
        The weighted mean pinball loss.
    share_below_ : float
        The weighted share of the training rows strictly below the curve.
    optimality_gap_ : float
        A proven bound on how far ``loss_`` is above the least possible loss, as a share
        of ``loss_``. It is NaN with a grid, or with several estimated thresholds.
    n_iter_ : int
        The number of simplex steps in the fit at the final thresholds.

    Examples
    --------
    >>> from ctexpectile import BentLineQuantileRegressor
    >>> from ctexpectile.datasets import make_bent_line
    >>> X, y = make_bent_line(5000, random_state=0)
    >>> y[:100] += 1000
    >>> model = BentLineQuantileRegressor().fit(X, y)
    >>> print(model.threshold_.round(1), model.slopes_.round(1))
    1.5 [3. 1.]
    """

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        threshold_feature: int | str = 0,
        categorical_features: Any = "from_dtype",
        n_thresholds: int | str = 1,
        max_thresholds: int = 5,
        threshold_range: Any = None,
        trim: float | str = "auto",
        grid: Any = None,
        flat: str | None = None,
        slope_bounds: Any = None,
        cov_type: str = "auto",
        weight_type: str = "sampling",
        keep_data: bool = True,
        max_iter: int = 100,
        tol: float = 1e-10,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.quantile = quantile
        self.threshold_feature = threshold_feature
        self.categorical_features = categorical_features
        self.n_thresholds = n_thresholds
        self.max_thresholds = max_thresholds
        self.threshold_range = threshold_range
        self.trim = trim
        self.grid = grid
        self.flat = flat
        self.slope_bounds = slope_bounds
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.keep_data = keep_data
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = is_far_from_centre(self.quantile)
        return tags

    def _loss(self) -> Loss:
        return CHECK

    def _fit_settings(self) -> Settings:
        return self._settings((check_share(self.quantile, "quantile"),))

    def predict(self, X: Any) -> Array:
        """Return the fitted quantile at each row of X, of shape (n_samples,)."""
        return self._curves(X)[0]
