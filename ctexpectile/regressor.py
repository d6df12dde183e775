"""Bent-line regression at one expectile level."""

from typing import Any

from ctexpectile._base.curve import is_far_from_centre
from ctexpectile._base.estimator import result_of
from ctexpectile._base.regression import BentLineRegression
from ctexpectile._inference.testing.continuity import continuity
from ctexpectile._input import parameters as check
from ctexpectile._input.families import read_loss
from ctexpectile._input.refusals import refuse_with_jumps
from ctexpectile._progress import with_progress
from ctexpectile._report.checks import notes_of
from ctexpectile._report.hypotheses import ContinuityResult
from ctexpectile._report.jumps import INFINITE_BEND, continuity_hypotheses
from ctexpectile._result import Settings
from ctexpectile._solver.losses import Loss
from ctexpectile._typing import Array
from ctexpectile._warn import warn

__all__ = ["BentLineExpectileRegressor"]


class BentLineExpectileRegressor(BentLineRegression):
    """Fit a line whose slope changes at unknown values of x, at the mean or in a tail.

    The curve describes the tau-expectile of y. An expectile is a weighted mean, in
    which values above the curve count tau and values below it count 1 - tau. So
    ``tau=0.5`` fits the mean, and ``tau=0.9`` follows the upper part of the data.

    One column of X, called x, bends at a *threshold* t. The other columns, called z,
    are linear covariates. With one threshold, as in [1]_, the curve is::

        beta0 + beta1 * x + beta2 * max(x - t, 0) + z @ gamma

    This continuous threshold model is also called segmented, piecewise linear, kink or
    joinpoint regression. Its threshold is then called the breakpoint, change point,
    knot or joinpoint.

    The fit minimises the mean of ``abs(tau - (r <= 0)) * r**2`` over the residuals r.
    With one or two thresholds, the search proves that no other position in its range
    fits better, unless ``optimality_gap_`` says otherwise. The fit reports a threshold
    even if the data have no bend, so ask ``ThresholdTest`` first.

    Parameters
    ----------
    tau : float, default=0.5
        The expectile level, strictly between 0 and 1. At 0.5 the curve is the mean of
        y. A higher value follows the upper tail, and a lower one the lower tail.
    family : {"gaussian", "poisson", "binomial"}, default="gaussian"
        The kind of y. With ``"poisson"``, y is a count or a rate, ``sample_weight`` is
        the exposure, and the bent line is the log of y's expectile. With
        ``"binomial"``, y is 0 or 1 or a proportion, ``sample_weight`` is the number of
        trials, and the bent line is the log odds. For both, the unit deviance replaces
        the squared residual, so at tau 0.5 the model is a generalised linear model.
        Predictions and bands are on y's scale, and slopes and effects are on the log or
        log-odds scale. Neither family can be combined with ``through``.
    threshold_feature : int or str, default=0
        The column of X that bends, by position or name. It is called x below.
    categorical_features : "from_dtype", list or None, default="from_dtype"
        Which columns are categorical. By default they are a data frame's columns of
        categorical, enum or text type. A list of names or positions marks further
        columns, in arrays too, and ``None`` refuses categorical columns. Each category
        gets a dummy variable, except for the baseline. That is the first category that
        the dtype declares, or else the first in sorted order.
    n_thresholds : int or "bic", default=1
        The number of thresholds, where 0 fits a straight line. ``"bic"`` chooses the
        number by a scaled Bayesian information criterion. It cannot be combined with a
        list in ``slope_bounds`` or ``threshold_range``.
    max_thresholds : int, default=5
        The most thresholds that ``"bic"`` tries.
    threshold_range : (low, high) or list of them, default=None
        Where the thresholds may lie, in x's units. An end that is ``None`` is set by
        ``trim``. A list gives each threshold its own range, from left to right, and
        equal ends fix a threshold. A range is cut to leave each outer segment one more
        distinct value of x, unless that segment's slope is fixed.
    trim : "auto" or float, default="auto"
        The share of the rows at each end of x in which no threshold is sought, so that
        a few outer rows cannot decide the fit. A segment between two thresholds must
        hold that share too. With weights, it is a share of the weight. A number is a
        strict limit. ``"auto"`` starts from 0.05, and gives way to the data. It extends
        the range past an end that the best threshold or its confidence set reaches, and
        lets a segment shrink to five rows if that fits far better.
    grid : int or array-like, default=None
        The candidate thresholds. ``None`` searches every real number in the range. An
        integer tries that many evenly spaced candidates. An array tries its own values,
        whatever the range. An array of exactly ``n_thresholds`` values therefore fixes
        the thresholds.
    flat : {"left", "right", "both"}, default=None
        The outer segments whose slope is fixed at 0. ``"left"`` is a hockey stick, and
        ``"right"`` a plateau. ``"both"`` needs two thresholds.
    slope_bounds : (low, high) or list of them, default=None
        Limits on the slopes. One pair applies to every segment, and a list has a pair
        for each segment, from left to right. ``None`` is an open end, and equal ends
        fix a slope. So ``(0, None)`` is a curve that never falls, and ``[(None, 0), (0,
        0), (0, None)]`` is a valley with a flat floor. If x holds dates, slopes are per
        day.
    through : (x0, y0), default=None
        A point that the curve must pass through, when numeric covariates are 0 and
        categorical ones are at their baseline.
    jumps : bool or "only", default=False
        Whether the curve may jump at each threshold. With ``True``, both its height and
        its slope change there. With ``"only"``, it keeps one slope throughout, and with
        ``slope_bounds=(0, 0)`` it is a staircase. A jump applies from its threshold on,
        so give a known jump as the first x of the new regime. An estimated jump lies
        midway between the two values of x that it separates, and has a confidence set
        but no standard error. Jumps cannot be combined with ``through`` or the
        bootstrap.
    cov_type : {"auto", "classical", "hc0", "hc3"}, default="auto"
        How the noise is measured, for every interval, band and p-value, and for
        ``"bic"``. ``"auto"`` allows for uneven noise and suits few rows. It is a
        sandwich estimator in which each row's variance is shrunk toward a smooth model
        of the noise. In a tail it also moves bands outward, to correct the curve's
        bias. With ``clusters`` it acts as ``"hc3"``. ``"classical"`` presumes that the
        noise's variance is even, or inversely proportional to ``sample_weight``. At the
        mean it gives the usual t and F intervals, or with a ``family`` the
        quasi-likelihood ones. It cannot be combined with ``clusters``. ``"hc0"`` is the
        paper's sandwich, and ``"hc3"`` corrects that for leverage. On few rows,
        intervals are too short with the first and too long with the second. With
        ``time``, both act as ``"auto"``.
    ar_order : int or "auto", default="auto"
        The model of the errors, if ``fit`` is given ``time``. ``"auto"`` averages over
        white noise, autoregressions, seasons, and slow noise plus measurement error. An
        integer presumes an autoregression of that order, as R's ``gls`` does.
    weight_type : {"sampling", "frequency"}, default="sampling"
        What ``sample_weight`` means. ``"sampling"`` is for survey weights, precisions,
        exposures and trials, whose scale does not matter. ``"frequency"`` is for counts
        of repeated rows. The choice changes intervals and tests, and not the estimates.
    keep_data : bool, default=True
        Whether the fitted model stores the training rows. Without them it can still
        predict and give Wald intervals, but not profile intervals or the bootstrap.
    max_iter : int, default=100
        The most Newton (IRLS) steps in the fit at one threshold. A search makes at most
        30 times as many such fits.
    tol : float, default=1e-10
        A search stops once its loss is within this share of the least possible loss.
    n_jobs : int, default=None
        The number of joblib workers for grids, profiles and the bootstrap. No result
        depends on it.
    progress : bool, default=False
        Whether the long loops in ``fit`` and in every method show a tqdm bar.

    Attributes
    ----------
    thresholds_, slope_changes_ : ndarray of shape (n_thresholds,)
        Where the slope changes, in ascending order, and by how much. The thresholds are
        dates if x is.
    threshold_ : float or date
        The threshold, if there is exactly one.
    slopes_ : ndarray of shape (n_thresholds + 1,)
        Each segment's slope, from left to right.
    jumps_ : ndarray of shape (n_thresholds,)
        The curve's height just after each threshold, less its height just before. These
        are 0 unless ``jumps`` is set.
    intercept_ : float
        The intercept of the leftmost segment.
    segment_intercepts_ : ndarray of shape (n_thresholds + 1,)
        Each segment's intercept. Segment k is the line ``segment_intercepts_[k] +
        slopes_[k] * x``, when numeric covariates are 0 and categorical ones are at
        their baseline.
    values_at_thresholds_ : ndarray of shape (n_thresholds,)
        The curve's height at each bend, or just before each jump, at the same
        covariates.
    coef_ : ndarray of shape (n_coded_features,)
        A coefficient for each column of X, or for each dummy of a categorical column.
        The entry for x is the leftmost slope. A covariate that is a linear combination
        of earlier ones has the coefficient 0.
    coef_names_ : list of str
        The name of each entry of ``coef_``, such as ``diet[2]``.
    params_ : ndarray of shape (n_params,)
        The intercept, the leftmost slope, the slope changes, the covariates' effects,
        any jumps, and last the thresholds.
    param_names_ : list of str
        The name of each entry of ``params_``.
    loss_ : float
        The weighted mean of ``abs(tau - (r <= 0)) * r**2``, with a family's unit
        deviance in place of ``r**2``.
    share_below_ : float
        The weighted share of the training rows below the curve. It is not ``tau``.
    optimality_gap_ : float
        A proven bound on how far ``loss_`` is above the least possible loss, as a share
        of ``loss_``. It is NaN where the search proves nothing: with a grid, with three
        or more estimated thresholds, or with two under a ``family`` or most constraints
        on the slopes. Several jumps are proven best at the mean without covariates, on
        up to 2,000 values of x, or 300 if they share a slope.
    threshold_range_ : tuple
        The range that was searched. With ``trim="auto"``, a confidence set may run on
        past it.
    n_thresholds_ : int
        The number of thresholds, as it was given or chosen.
    bic_ : ndarray of shape (max_thresholds + 1,)
        With ``"bic"``, the criterion for each number of thresholds, less that for a
        straight line. It is approximate for a number that is far from being chosen, and
        NaN for one that was not fitted.
    n_iter_ : int
        The number of Newton steps in the fit at the final thresholds.
    n_features_in_, feature_names_in_ : int, ndarray of str
        The number of X's columns, and their names if it had any.
    format_version_ : int
        The format in which the fitted estimator is saved.

    References
    ----------
    .. [1] Zhang, F. and Li, Q. "A Continuous Threshold Expectile Model".
       arXiv:1611.02609, equations 1 and 2.

    Examples
    --------
    >>> from ctexpectile import BentLineExpectileRegressor
    >>> from ctexpectile.datasets import make_bent_line
    >>> X, y = make_bent_line(5000, tau=0.8, random_state=0)
    >>> model = BentLineExpectileRegressor(tau=0.8).fit(X, y)
    >>> print(model.threshold_.round(1), model.slopes_.round(1))
    1.5 [3. 1.]
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
        family: str = "gaussian",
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
        jumps: bool | str = False,
        cov_type: str = "auto",
        ar_order: int | str = "auto",
        weight_type: str = "sampling",
        keep_data: bool = True,
        max_iter: int = 100,
        tol: float = 1e-10,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.tau = tau
        self.family = family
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
        self.jumps = jumps
        self.cov_type = cov_type
        self.ar_order = ar_order
        self.weight_type = weight_type
        self.keep_data = keep_data
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        tags.regressor_tags.poor_score = is_far_from_centre(self.tau)
        return tags

    def _loss(self) -> Loss:
        return read_loss(self.family)

    def _fit_settings(self) -> Settings:
        if isinstance(self.tau, list | tuple):
            raise ValueError(
                f"tau must be one number, got {self.tau!r}. For several, use "
                "BentLineMultiExpectileRegressor."
            )
        return self._settings((check.check_share(self.tau, "tau"),))

    def predict(self, X: Any) -> Array:
        """Return the fitted expectile at each row of X, of shape (n_samples,)."""
        return self._curves(X)[0]

    @with_progress
    def test_continuity(
        self, n_resamples: int = 999, random_state: Any = None
    ) -> ContinuityResult:
        """Test whether the curve jumps, against the null hypothesis that it only bends.

        The test compares a model with this many bends and a model with as many jumps.
        It does not matter which of the two this model is. If its shape allows no bend,
        as with ``jumps="only"``, both models have free slopes. The p-value comes from a
        wild bootstrap, in which each draw refits both models.

        Parameters
        ----------
        n_resamples : int, default=999
            The number of draws.
        random_state : int, Generator, RandomState or None, default=None
            The seed of the draws.

        Returns
        -------
        :class:`~ctexpectile.results.ContinuityResult`
            It has ``statistic`` and ``pvalue``, and prints in words.
        """
        result = result_of(self)
        result.rows("test_continuity()")
        count = check.check_count(n_resamples, "n_resamples", 1, check.MOST_RESAMPLES)
        refuse_with_jumps(result.layout.shape.through is not None, "through")
        if result.layout.n_thresholds == 0:
            raise ValueError(
                "This model has no threshold at which to test continuity. Fit with "
                "n_thresholds=1, or ask ThresholdTest(jumps=True) whether there is one."
            )
        seed, n_jobs = check.check_seed(random_state), check.check_jobs(self.n_jobs)
        statistic, pvalue, is_infinite = continuity(result, count, seed, n_jobs)
        warn([INFINITE_BEND] if is_infinite else [])
        warn(notes_of(result, "few-clusters", "extreme-level", "thin-side"))
        return ContinuityResult(
            statistic, pvalue, count, *continuity_hypotheses(result)
        )
