"""The expectile loss, the share of it that a model explains, and a scorer."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import make_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from ctexpectile._base.curve import CurveRegression
from ctexpectile._base.estimator import result_of
from ctexpectile._input.alignment import warn_if_misaligned
from ctexpectile._input.parameters import check_share
from ctexpectile._input.response import read_outcomes
from ctexpectile._input.table import read_numbers, read_weights
from ctexpectile._result import Settings, central_level
from ctexpectile._solver.als import expectile_weights, fit_als
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn
from ctexpectile.additive import AdditiveBentLineRegressor, additive_result
from ctexpectile.grouped import GroupedBentLineRegressor

__all__ = ["d2_expectile_score", "make_expectile_scorer", "mean_expectile_loss"]


def _read(y_true: Any, y_pred: Any, sample_weight: Any) -> tuple[Array, Array, Array]:
    """Return y, the residuals and weights that sum to 1, where those are positive."""
    y = read_numbers(y_true, "y_true").values
    if y.size == 0:
        raise ValueError("y_true is empty. Pass at least one value.")
    residuals = y - read_numbers(y_pred, "y_pred", y.size).values
    weights = read_weights(sample_weight, y.size)
    warn_if_misaligned(y_true=y_true, y_pred=y_pred, sample_weight=sample_weight)
    weights = np.ones(y.size) if weights is None else weights / weights.max()
    kept = weights > 0
    return y[kept], residuals[kept], weights[kept] / weights.sum()


def _loss(residuals: Array, tau: float, weights: Array) -> float:
    return float(expectile_weights(residuals, tau, weights) @ residuals**2)


def mean_expectile_loss(
    y_true: Any, y_pred: Any, *, tau: float = 0.5, sample_weight: Any = None
) -> float:
    """Return the weighted mean of ``abs(tau - (r <= 0)) * r**2``.

    Here r is ``y_true - y_pred``. At tau 0.5 this is half the mean squared error.

    Examples
    --------
    >>> mean_expectile_loss([0, 2], [1, 0], tau=0.75)
    1.625
    """
    _, residuals, weights = _read(y_true, y_pred, sample_weight)
    return _loss(residuals, check_share(tau, "tau"), weights)


def d2_expectile_score(
    y_true: Any, y_pred: Any, *, tau: float = 0.5, sample_weight: Any = None
) -> float:
    """Return the share of the expectile loss explained, against the best constant.

    At tau 0.5 this is R². As there, a constant ``y_true`` scores 1 if the prediction
    is perfect and 0 if not.

    Examples
    --------
    >>> round(d2_expectile_score([1, 2, 3], [1, 2, 4]), 3)
    0.5
    """
    tau = check_share(tau, "tau")
    y, residuals, weights = _read(y_true, y_pred, sample_weight)
    loss = _loss(residuals, tau, weights)
    baseline = fit_als(np.ones((1, y.size)), y - y[0], weights, tau).loss
    return 1 - loss / baseline if baseline > 0 else float(loss == 0)


def make_expectile_scorer(tau: float | None = None) -> Any:
    """Return a scorer for scikit-learn's model selection, which gives D² at one tau.

    D² is the share of the expectile loss that a model explains, as R² is of the squared
    error.

    Parameters
    ----------
    tau : float, default=None
        The expectile level to score at. ``None`` uses the tau at which the estimator,
        or a pipeline's last step, was fitted. Scores at different values of tau cannot
        be compared, so a search over tau needs a number here.

    Examples
    --------
    >>> from ctexpectile import BentLineExpectileRegressor
    >>> from ctexpectile.datasets import make_bent_line
    >>> X, y = make_bent_line(random_state=0)
    >>> model = BentLineExpectileRegressor(0.9).fit(X, y)
    >>> make_expectile_scorer()(model, X, y) == make_expectile_scorer(0.9)(model, X, y)
    True
    """
    if tau is None:
        return OwnLevelScorer()
    return make_scorer(d2_expectile_score, tau=check_share(tau, "tau"))


class OwnLevelScorer:
    """D² at the level that the estimator predicts; see ``make_expectile_scorer``."""

    def __init__(self) -> None:
        self._request: bool | str | None = None

    def __call__(
        self, estimator: Any, X: Any, y: Any, sample_weight: Any = None
    ) -> float:
        tau = _own_level(estimator)
        predictions = estimator.predict(X)
        y, weights = read_outcomes(X, y, sample_weight, len(predictions))
        return d2_expectile_score(y, predictions, tau=tau, sample_weight=weights)

    def _accept_sample_weight(self) -> bool:
        # Without metadata routing, scikit-learn asks this of each scorer in a dict.
        return True

    def __repr__(self) -> str:
        return "make_expectile_scorer()"

    def set_score_request(
        self, *, sample_weight: bool | str | None
    ) -> "OwnLevelScorer":
        """Say whether metadata routing passes weights, as on any other scorer."""
        self._request = sample_weight
        return self

    def get_metadata_routing(self) -> Any:
        """Return what this scorer asks of metadata routing."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._request)
        return request


def _level_of(settings: Settings, level: int) -> float:
    tau = settings.taus[level]
    if settings.kind == "quantile":
        message = (
            "make_expectile_scorer() scores with the expectile loss, but this model "
            "fits a quantile, which minimises the pinball loss. Score it with "
            f"scikit-learn's `make_scorer(d2_pinball_score, alpha={tau:g})`, from "
            "sklearn.metrics."
        )
        warn([Note("scorer", message)], UserWarning)
    return tau


def _own_level(estimator: Any) -> float:
    if isinstance(estimator, Pipeline):
        return _own_level(estimator[-1])
    if isinstance(estimator, FrozenEstimator):
        return _own_level(estimator.estimator)
    if isinstance(estimator, CurveRegression):
        result = result_of(estimator)  # set_params may have changed tau since the fit.
        return _level_of(result.settings, result.central_level)
    if isinstance(estimator, AdditiveBentLineRegressor):
        return _level_of(additive_result(estimator).settings, 0)
    if isinstance(estimator, GroupedBentLineRegressor):
        check_is_fitted(estimator)
        return _own_level(next(iter(estimator.estimators_.values())))
    for wrapped in ("best_estimator_", "regressor_"):
        if hasattr(estimator, wrapped):
            return _own_level(getattr(estimator, wrapped))
    if hasattr(estimator, "taus_"):
        return float(estimator.taus_[central_level(estimator.taus_)])
    if not hasattr(estimator, "tau"):
        raise ValueError(
            f"{type(estimator).__name__} has no tau to score at. Give one, as in "
            "make_expectile_scorer(0.9)."
        )
    return float(estimator.tau)
