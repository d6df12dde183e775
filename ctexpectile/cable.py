"""Expectile regression with a gradual bend: the bent cable."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from ctexpectile._base.checked import with_remarks
from ctexpectile._base.curve import CurveRegression, is_far_from_centre
from ctexpectile._base.docstrings import with_parameters_of
from ctexpectile._base.estimator import result_of
from ctexpectile._inference.cable import fit_cable, sharpness
from ctexpectile._inference.intervals.cable import cable_layout, cable_uncertainty
from ctexpectile._inference.intervals.parameters import profile_intervals
from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._input import parameters as check
from ctexpectile._input.refusals import refuse_with_cable
from ctexpectile._input.training import Table
from ctexpectile._model.cable import CableShape
from ctexpectile._report import checks
from ctexpectile._report.cable import summarise_cable
from ctexpectile._report.document import Summary
from ctexpectile._report.hypotheses import SharpnessResult
from ctexpectile._report.rows import SummaryOptions
from ctexpectile._result import Result
from ctexpectile._typing import Array
from ctexpectile.regressor import BentLineExpectileRegressor

__all__ = ["BentCableRegressor"]


def _explaining_refusals(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a method say why it takes no option that only a sharp bend has."""

    @wraps(method)
    def checked(self: Any, *arguments: Any, **options: Any) -> Any:
        refuse_with_cable(options)
        return method(self, *arguments, **options)

    return checked


@with_parameters_of(BentLineExpectileRegressor)
class BentCableRegressor(CurveRegression):
    """Expectile regression on two straight lines that a parabola joins smoothly.

    Use this when the slope may change gradually. The stretch of x over which it changes
    is the *transition*. The model is the bent cable of [1]_. It holds the sharp bend of
    ``BentLineExpectileRegressor`` as a special case, and also the quadratic plateau.
    The other columns of X are linear covariates.

    The search for the transition is deterministic, but it is not proven to find the
    best. The loss is never above that of the best sharp bend, unless ``quadratic``
    rules a sharp bend out. The model has one bend and one value of tau. It takes no
    ``family``, jumps, quantile loss or ``time``.

    Parameters
    ----------
    flat : {"left", "right"}, default=None
        The side on which the line's slope is fixed at 0.
    quadratic : {"left", "right"}, default=None
        The side on which the parabola runs on to the end of x and beyond, so that there
        is no line on that side. ``flat="right", quadratic="left"`` is the quadratic
        plateau. One side cannot be both flat and quadratic.
    n_jobs : int, default=None
        Accepted as in the other regressors. This search runs on one core.

    Attributes
    ----------
    transition_ : ndarray of shape (2,)
        Where the parabola starts and ends. They are equal for a sharp bend, and are
        dates if x is. An end that ``quadratic`` fixes is that end of the training x.
    slopes_ : ndarray of shape (2,)
        The slope at the transition's start and at its end.
    intercept_ : float
        The intercept of the line that touches the curve at the transition's start.
    coef_, coef_names_ : ndarray of shape (n_coded_features,), list of str
        A coefficient for each column of X, or for each dummy of a category, and their
        names. The entry for x is the first slope.
    params_, param_names_ : ndarray of shape (n_params,), list of str
        The intercept, the first slope, the slope change, the covariates' effects, and
        last the transition's start and end; and their names.
    loss_ : float
        The weighted mean of ``abs(tau - (r <= 0)) * r**2`` over the residuals r.
    share_below_ : float
        The weighted share of the training rows below the curve. It is not ``tau``.
    n_iter_ : int
        The Newton steps in the final solve.
    n_features_in_, feature_names_in_ : int, ndarray of str
        The number of X's columns, and their names if it had any.
    format_version_ : int
        The format in which the fitted estimator is saved.

    References
    ----------
    .. [1] Chiu, G., Lockhart, R. and Routledge, R. (2006). Journal of the American
       Statistical Association 101, 542-553.

    Examples
    --------
    >>> import numpy as np
    >>> from ctexpectile import BentCableRegressor
    >>> x = np.linspace(0, 10, 200)
    >>> noise = np.random.default_rng(0).normal(0, 0.05, 200)
    >>> y = 9 - np.maximum(6 - x, 0) ** 2 / 4 + noise
    >>> model = BentCableRegressor(flat="right", quadratic="left").fit(x[:, None], y)
    >>> model.transition_.round(1)
    array([0., 6.])
    """

    @_explaining_refusals
    def __init__(
        self,
        tau: float = 0.5,
        *,
        flat: str | None = None,
        quadratic: str | None = None,
        threshold_feature: int | str = 0,
        categorical_features: Any = "from_dtype",
        cov_type: str = "auto",
        weight_type: str = "sampling",
        max_iter: int = 100,
        tol: float = 1e-10,
        n_jobs: int | None = None,
    ) -> None:
        self.tau = tau
        self.flat = flat
        self.quadratic = quadratic
        self.threshold_feature = threshold_feature
        self.categorical_features = categorical_features
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs

    set_params = _explaining_refusals(CurveRegression.set_params)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = is_far_from_centre(self.tau)
        return tags

    def _fit(self, table: Table) -> Result:
        flat = check.check_option(self.flat, "flat", None, "left", "right")
        side = check.check_option(self.quadratic, "quadratic", None, "left", "right")
        if side is not None and side == flat:
            raise ValueError(
                f"The {side} side cannot be both flat and quadratic. For a quadratic "
                "plateau, use flat='right' with quadratic='left'."
            )
        refuse_with_cable(["time"] * (table.time is not None))
        settings = self._settings((check.check_share(self.tau, "tau"),))
        training = self._read_training(table, 0)
        line = training.fit(settings.for_rows(training.sample), training.region, 0)
        fitted = fit_cable(line, CableShape(flat, quadratic=side))
        result = with_remarks(fitted, checks.CABLE_FIT)
        self._set_attributes(result)
        self.transition_ = result.features.axis.restore(result.solution.thresholds[0])
        return result

    def _uncertainty(self) -> ThresholdUncertainty:
        return cable_uncertainty(result_of(self))

    def predict(self, X: Any) -> Array:
        """Return the fitted expectile at each row of X, of shape (n_samples,)."""
        return self._curves(X)[0]

    def conf_int(self, level: float = 0.95) -> Array:
        """Return profile confidence intervals for ``params_``.

        Each interval allows for every transition that the data admit.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        ndarray of shape (n_params, 2)
            If x holds dates, the transition is in days since 1970, as in ``params_``.
        """
        result, confidence = result_of(self), check.check_share(level, "level")
        checks.warn_of_inference(result)
        return self._of_params(
            profile_intervals(result, confidence, self._uncertainty())
        )

    def test_sharpness(self) -> SharpnessResult:
        """Test whether a sharp bend would fit as well as this gradual one.

        The test presumes that there is a bend of some kind.

        Returns
        -------
        :class:`~ctexpectile.results.SharpnessResult`
            It has ``statistic`` and ``pvalue``, and prints its hypotheses in words.
        """
        result = result_of(self)
        if (side := cable_layout(result).shape.quadratic) is not None:
            raise ValueError(
                f"With quadratic={side!r} the transition runs to the end of x, so it "
                "cannot be sharp. To test for a sharp bend, refit with quadratic=None."
            )
        checks.warn_of_inference(result)
        return SharpnessResult(*sharpness(result))

    def _summarise(self, options: SummaryOptions) -> Summary:
        return summarise_cable(result_of(self), options)
