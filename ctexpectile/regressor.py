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
    """Continuous threshold (bent-line) expectile regression.

    The tau-expectile of y is a line in x whose slope changes at each threshold,
    plus a linear term in the other columns z. With one threshold t, as in [1]_, it is::

        beta0 + beta1 * x + beta2 * max(x - t, 0) + z @ gamma

    This is also called segmented, piecewise linear, kink or joinpoint regression. The
    threshold is the breakpoint (change point, knot, joinpoint).

    The fit minimises the mean of ``abs(tau - (r <= 0)) * r**2`` over the residuals r.
    With one or two thresholds, it is the proven global minimum over the range, unless
    ``optimality_gap_`` says otherwise.

    Parameters
    ----------
    tau : float, default=0.5
        The expectile level, strictly between 0 and 1. At 0.5 it is the mean.
    family : {"gaussian", "poisson", "binomial"}, default="gaussian"
        With ``"poisson"``, y is a count or a rate, ``sample_weight`` is the exposure,
        and the bent line is the log of y's expectile. With ``"binomial"``, y is 0 or 1
        or a proportion, ``sample_weight`` is the number of trials, and the line is the
        logit. The squared residual becomes the unit deviance, so at tau 0.5 the model
        is a GLM. Predictions and bands are on y's scale, and all else on the link's.
        Neither takes ``through``.
    threshold_feature : int or str, default=0
        The column x that bends, by position or name.
    categorical_features : "from_dtype", list or None, default="from_dtype"
        A data frame's columns of categorical, enum or text type get a dummy for each
        category level but the baseline: the first that is declared, or else the first
        in sorted order. A list of names or positions marks further columns, in arrays
        too. ``None`` refuses categories.
    n_thresholds : int or "bic", default=1
        The number of thresholds, from 0. ``"bic"`` chooses it by a scaled BIC, and
        takes no list in ``slope_bounds`` or ``threshold_range``.
    max_thresholds : int, default=5
        The most thresholds that ``"bic"`` tries.
    threshold_range : (low, high) or list of them, default=None
        Where thresholds may lie, in x's units. An end that is ``None`` follows
        ``trim``. Any range is clipped to the second-smallest and second-largest
        distinct x, or beside a known slope to the smallest or largest. A list gives
        each threshold its own range, from left to right. Equal ends fix a threshold.
    trim : "auto" or float, default="auto"
        With a number, the range runs between the ``trim`` and ``1 - trim`` weighted
        quantiles of x, and a segment between two thresholds holds at least that share
        of the weight. ``"auto"`` starts from 0.05, of the rows or of the weight. The
        range is then extended past an end that the best threshold or its confidence set
        reaches, and a segment may shrink to five rows if that fits far better.
    grid : int or array-like, default=None
        ``None`` searches every real threshold. An int tries that many evenly spaced
        candidates, and an array those candidates, whatever the range. An array of
        exactly ``n_thresholds`` values fixes the thresholds.
    flat : {"left", "right", "both"}, default=None
        The outer segments whose slope is fixed at 0. ``"both"`` needs two thresholds.
    slope_bounds : (low, high) or list of them, default=None
        Bounds on every segment's slope, or on each, from left to right. ``None`` is an
        open end, and equal ends fix a slope. ``(0, None)`` is non-decreasing, and
        ``[(None, 0), (0, 0), (0, None)]`` is a valley with a flat floor. If x holds
        dates, slopes are per day.
    through : (x0, y0), default=None
        A point that the curve passes through, with numeric covariates at 0 and
        categories at their baseline.
    jumps : bool or "only", default=False
        ``True`` lets the level change at each threshold, as well as the slope.
        ``"only"`` keeps one slope throughout, and with ``slope_bounds=(0, 0)`` the
        curve is a staircase. A jump applies from its threshold on, so a fixed one is
        the first x of the new regime. An estimated one is midway between the two values
        of x that it separates, and has a confidence set but no standard error. Jumps
        take no ``through`` and no bootstrap.
    cov_type : {"auto", "classical", "hc0", "hc3"}, default="auto"
        How the noise is measured, for every interval, band and p-value, and for
        ``"bic"``. ``"auto"`` is a moderated sandwich, in which each row borrows from a
        smooth model of the noise. In a tail it also moves bands outward, to correct the
        curve's bias. With ``clusters`` it is ``"hc3"``.
        ``"classical"`` presumes noise that is even, or inversely proportional to
        ``sample_weight``. At the mean it gives the usual t and F intervals, or with a
        ``family`` the quasi-likelihood ones. It takes no ``clusters``.
        ``"hc0"`` is the paper's sandwich, and ``"hc3"`` corrects it for
        leverage. On few rows the first is too short, and the second too long. With
        ``time``, both act as ``"auto"``.
    ar_order : int or "auto", default="auto"
        The model of a series' errors, used with ``time``. ``"auto"`` averages over
        white noise, autoregressions, seasons, and slow noise plus measurement error. An
        integer presumes an autoregression of that order, as R's ``gls`` does.
    weight_type : {"sampling", "frequency"}, default="sampling"
        Whether inference reads ``sample_weight`` as survey or precision weights,
        whose scale does not matter, or as counts of repeated rows.
    keep_data : bool, default=True
        ``False`` stores no training rows, which leaves prediction and Wald inference.
    max_iter : int, default=100
        The most Newton (IRLS) steps in one solve. A search makes at most 30 times as
        many solves.
    tol : float, default=1e-10
        The relative excess loss at which a search may stop.
    n_jobs : int, default=None
        joblib workers for grids, profiles and the bootstrap. No result depends on it.
    progress : bool, default=False
        Whether the long loops in ``fit`` and in every method show a tqdm bar.

    Attributes
    ----------
    thresholds_, slope_changes_ : ndarray of shape (n_thresholds,)
        In ascending order of threshold. Thresholds are dates if x is.
    threshold_ : float or date
        The threshold, if there is exactly one.
    slopes_ : ndarray of shape (n_thresholds + 1,)
        Each segment's slope, from left to right.
    jumps_ : ndarray of shape (n_thresholds,)
        The curve just after each threshold, less the curve just before: 0 without
        ``jumps``.
    intercept_ : float
        The leftmost segment's.
    segment_intercepts_ : ndarray of shape (n_thresholds + 1,)
        Segment k is ``segment_intercepts_[k] + slopes_[k] * x``.
    values_at_thresholds_ : ndarray of shape (n_thresholds,)
        The curve at each bend, or just before each jump. Both are at the covariates' 0
        and baseline.
    coef_ : ndarray of shape (n_coded_features,)
        One for each column of X, or for each dummy of a category. x's entry is the
        leftmost slope. An aliased covariate's is 0.
    coef_names_ : list of str
        The name of each entry of ``coef_``, such as ``diet[2]``.
    params_ : ndarray of shape (n_params,)
        Intercept, leftmost slope, slope changes, covariates, any jumps, and thresholds.
    param_names_ : list of str
        The name of each entry of ``params_``.
    loss_ : float
        The weighted mean of ``abs(tau - (r <= 0)) * r**2``, with a family's unit
        deviance in place of ``r**2``.
    share_below_ : float
        The weighted share of the training rows below the curve. It is not ``tau``.
    optimality_gap_ : float
        A proven bound on how far ``loss_`` is above the least, relative to ``loss_``.
        NaN where nothing is proven: with a grid, three or more estimated thresholds,
        or two under most shapes or a family. Several jumps are proven at the mean
        without covariates, on up to 2,000 values of x, or 300 if they share a slope.
    threshold_range_ : tuple
        The range that was searched. With ``trim="auto"``, a confidence set may run on
        past it.
    n_thresholds_ : int
        The number that was given or chosen.
    bic_ : ndarray of shape (max_thresholds + 1,)
        With ``"bic"``, the criterion for each number of thresholds, relative to
        none. It is approximate for a number that is far from being chosen, and NaN for
        one that was not fitted.
    n_iter_ : int
        The Newton steps in the final solve.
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
                f"tau must be one number, got {self.tau!r}. For several levels, use "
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
        """Test whether bends without jumps would do.

        It sets this many bends against as many thresholds at which the level may jump
        too, whichever of the two this model is. If its shape allows no bend, as with
        ``jumps="only"``, both have free slopes. Each draw of a wild bootstrap from the
        continuous fit refits both, so a draw costs about two fits.

        Parameters
        ----------
        n_resamples : int, default=999
        random_state : int, Generator, RandomState or None, default=None

        Returns
        -------
        result
            An object with ``statistic`` and ``pvalue``, which prints in words.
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
