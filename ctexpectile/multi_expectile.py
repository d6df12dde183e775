"""Bent-line regression at many expectile levels at once."""

from typing import Any

import numpy as np

from ctexpectile._base.docstrings import with_parameters_of
from ctexpectile._base.estimator import result_of
from ctexpectile._base.regression import BentLineRegression
from ctexpectile._inference.testing.equality import equal_thresholds
from ctexpectile._inference.testing.parallel import equal_slopes
from ctexpectile._input.parameters import check_flag, check_jobs, check_levels
from ctexpectile._report.checks import warn_of_inference
from ctexpectile._report.hypotheses import EqualSlopesResult, EqualThresholdsResult
from ctexpectile._result import Result, Settings
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn
from ctexpectile.regressor import BentLineExpectileRegressor

__all__ = ["BentLineMultiExpectileRegressor"]


@with_parameters_of(BentLineExpectileRegressor)
class BentLineMultiExpectileRegressor(BentLineRegression):
    """Fit bent lines to several expectiles, to compare the centre with the tails.

    There is one curve for each expectile level in ``taus``, and by default the curves
    do not cross. Attributes and the results of methods have a leading axis with an
    entry for each curve, in the order of ``taus_``. ``predict`` gives the curve whose
    tau is nearest 0.5, and ``predict_expectiles`` gives all of them.

    Parameters
    ----------
    taus : sequence of float, default=(0.1, 0.25, 0.5, 0.75, 0.9)
        Distinct expectile levels, each strictly between 0 and 1.
    shared_thresholds : bool, default=False
        Whether all curves bend at the same values of x. The fit then minimises the sum
        of their losses. Each is divided by its own least value, so that the tails count
        as much as the centre.
    non_crossing : bool, default=True
        Whether the curves must keep their order where there are data. That is, for each
        distinct row of covariates, from its least x to its greatest. ``fit`` warns if
        this constraint moves an estimate by more than two standard errors. Standard
        errors, profile intervals and bands ignore the constraint, and the bootstrap
        allows for it.

    Attributes
    ----------
    taus_ : ndarray of shape (n_taus,)
        The expectile levels, in ascending order.
    level_weights_ : ndarray of shape (n_taus,)
        Each curve's weight in the summed loss. Their mean is 1.
    binding_ : ndarray of bool, of shape (n_taus - 1,)
        Whether the constraint between each curve and the next binds. It does if the two
        touch, or if the unconstrained fit of either would cross the other.
    thresholds_, slope_changes_ : ndarray of shape (n_taus, n_thresholds)
        Where each curve's slope changes, in ascending order, and by how much. The
        thresholds are dates if x is.
    jumps_ : ndarray of shape (n_taus, n_thresholds)
        These are all 0, since the curves are continuous.
    threshold_ : ndarray of shape (n_taus,)
        Each curve's threshold, if it has exactly one.
    slopes_, segment_intercepts_ : ndarray of shape (n_taus, n_thresholds + 1)
        Each segment's line, from left to right, when numeric covariates are 0 and
        categorical ones are at their baseline.
    values_at_thresholds_ : ndarray of shape (n_taus, n_thresholds)
        The curves' heights at their bends, at the same covariates.
    intercept_, coef_, coef_names_ : ndarray, ndarray, list of str
        For each curve, its intercept, and a coefficient for each column of X or dummy
        of a category. The entry for x is the leftmost slope.
    params_, param_names_ : ndarray of shape (n_taus, n_params), list of str
        The intercept, the leftmost slope, the slope changes, the covariates' effects,
        and last the thresholds; and their names.
    loss_, share_below_ : ndarray of shape (n_taus,)
        Each curve's mean loss, and the weighted share of the training rows below it.
    optimality_gap_ : ndarray of shape (n_taus,)
        A proven bound on how far each loss is above the least possible, as a share of
        it. It is NaN where the search proves nothing, as where the constraint binds.
    threshold_range_, n_thresholds_, n_iter_ : tuple, int, int or ndarray
        The range that was searched, the number of thresholds, and the Newton steps.
    bic_ : ndarray of shape (max_thresholds + 1,)
        With ``"bic"``, the criterion for each number of thresholds, relative to none.
    n_features_in_, feature_names_in_, format_version_ : int, ndarray of str, int
        X's number of columns and their names, and the format in which this is saved.

    Examples
    --------
    >>> from ctexpectile import BentLineMultiExpectileRegressor
    >>> from ctexpectile.datasets import make_bent_line
    >>> X, y = make_bent_line(5000, random_state=0)
    >>> model = BentLineMultiExpectileRegressor((0.1, 0.5, 0.9), shared_thresholds=True)
    >>> model.fit(X, y).threshold_.round(1)
    array([1.5, 1.5, 1.5])
    >>> model.predict_expectiles(X).shape
    (5000, 3)
    """

    _many_levels = True

    def __init__(
        self,
        taus: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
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
        self.taus = taus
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
        return self._settings(
            check_levels(self.taus, "taus"),
            shared=check_flag(self.shared_thresholds, "shared_thresholds"),
            non_crossing=check_flag(self.non_crossing, "non_crossing"),
        )

    def _set_attributes(self, result: Result) -> None:
        super()._set_attributes(result)
        self.taus_ = np.array(result.settings.taus)
        self.level_weights_ = result.solution.level_weights.copy()
        self.binding_ = result.solution.binding.copy()

    def predict_expectiles(self, X: Any) -> Array:
        """Return every curve at each row of X, of shape (n_samples, n_taus).

        With ``non_crossing=True`` each row is sorted. That changes nothing where
        there are training data, and keeps the order elsewhere, where lines may cross.
        """
        curves = self._curves(X).T
        return np.sort(curves, axis=1) if self._result.settings.non_crossing else curves

    def predict(self, X: Any) -> Array:
        """Return the curve whose tau is nearest 0.5, or the lower of two as near."""
        curves = self.predict_expectiles(X)
        return curves[:, self._result.central_level]

    def test_equal_thresholds(self) -> EqualThresholdsResult:
        """Test whether every curve bends at the same values of x.

        This is a score test at the fit with shared thresholds, so its result does
        not depend on ``shared_thresholds`` or ``non_crossing``. It presumes that
        every curve does bend.

        Returns
        -------
        :class:`~ctexpectile.results.EqualThresholdsResult`
            It has ``statistic``, ``pvalue`` and ``df``, and prints in words.
        """
        result = result_of(self)
        result.rows("test_equal_thresholds()")
        if result.n_levels < 2 or result.layout.n_steps == 0:
            raise ValueError(
                "There are no thresholds to compare. Fit at least two curves, with at "
                "least one threshold that is not fixed by grid or threshold_range."
            )
        statistic, pvalue, df = equal_thresholds(result, check_jobs(self.n_jobs))
        warn_of_inference(result)
        if np.isnan(pvalue):
            message = (
                "The data do not identify the shared thresholds, so the p-value is "
                "NaN. Check for a bend with ThresholdTest, or use fewer thresholds, "
                "as where a segment of fixed slope has shrunk to nothing."
            )
            warn([Note("no-p-value", message)])
        return EqualThresholdsResult(statistic, pvalue, df)

    def test_equal_slopes(self) -> EqualSlopesResult:
        """Test whether the curves are parallel, so that they differ only in height.

        If they are not, the spread or the shape of y's distribution changes with x or
        with a covariate. The idea is that of Newey and Powell (1987, Econometrica 55,
        819-847), but this is a score test, which keeps its size on fewer rows than
        their Wald test. It compares the slopes and the covariates' effects at
        thresholds that all curves share. It does not need the curves to bend, and does
        not depend on ``shared_thresholds``, ``non_crossing`` or ``cov_type``.

        Returns
        -------
        :class:`~ctexpectile.results.EqualSlopesResult`
            It has ``statistic``, ``pvalue`` and ``df``, and prints in words.
        """
        result = result_of(self)
        result.rows("test_equal_slopes()")
        if result.n_levels < 2 or result.layout.n_coef < 2:
            raise ValueError(
                "There are no slopes to compare. Fit at least two curves, with at "
                "least one slope or covariate whose coefficient is not fixed."
            )
        if result.layout.shape.through is not None:
            raise ValueError(
                "Curves through one point cannot be parallel unless they coincide. To "
                "test whether the spread changes, refit with through=None."
            )
        outcome = equal_slopes(result, check_jobs(self.n_jobs))
        warn_of_inference(result)
        return EqualSlopesResult(*outcome)
