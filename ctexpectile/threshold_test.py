"""The test for a bend, as a transformer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from ctexpectile._base.docstrings import with_parameters_of
from ctexpectile._base.estimator import BentLineEstimator, result_of
from ctexpectile._base.fitting import Training
from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.series import autocorrelation
from ctexpectile._inference.testing.gaussian import Drawing
from ctexpectile._inference.testing.outlier import outlying_row
from ctexpectile._inference.testing.run import run_test
from ctexpectile._input import parameters as check
from ctexpectile._input.containers import as_frame
from ctexpectile._input.families import read_loss
from ctexpectile._input.refusals import refuse_with, refuse_with_jumps
from ctexpectile._input.search_range import read_grid
from ctexpectile._input.table import as_matrix
from ctexpectile._input.training import Table
from ctexpectile._model.shape import NO_THRESHOLDS, Shape
from ctexpectile._report import cautions, checks
from ctexpectile._report.document import Summary
from ctexpectile._report.error_model import error_model
from ctexpectile._report.jumps import check_fixed_jumps
from ctexpectile._report.series import about_autocorrelation
from ctexpectile._report.verdict import (
    Trial,
    about_one_row,
    about_test,
    summarise_test,
)
from ctexpectile._result import Evidence, Result, Settings
from ctexpectile._solver.losses import Loss
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn
from ctexpectile.regressor import BentLineExpectileRegressor

__all__ = ["ThresholdTest"]


@with_parameters_of(BentLineExpectileRegressor)
class ThresholdTest(TransformerMixin, BentLineEstimator[Evidence]):
    """Test whether y's relation to x bends, at the mean or in a tail.

    The null hypothesis is that the tau-expectile of y is a straight line in x. The
    usual test of a slope change is invalid here, because the threshold does not exist
    under that hypothesis. So this test tries every threshold, and finds the p-value of
    the greatest statistic by simulation.

    The default is the weighted CUSUM test of [1]_. With the straight line's residuals r
    and w = ``abs(tau - (r <= 0))``, its statistic is the greatest absolute value over t
    of::

        R_n(t) = sum(w * r * (x - t) * (x <= t)) / sqrt(n)

    ``transform`` passes X through, so the test can stand before a regressor in a
    pipeline. It can also append the fitted bend as a column, for a later linear model.

    ``flat``, ``slope_bounds``, ``through`` and a ``threshold_range`` for each threshold
    describe the null model. A shape that is wrong can make the test reject, as a bend
    does.

    Parameters
    ----------
    tau : float or sequence of float, default=0.5
        The expectile level, where 0.5 is the mean. A sequence gives one joint test of
        whether any of those expectiles bends.
    method : {"cusum", "lr"}, default="cusum"
        ``"cusum"`` is the paper's, and the more powerful for a weak bend near the
        middle of x. ``"lr"`` is a sup-F test, of the likelihood-ratio type, with a wild
        bootstrap. It compares the loss that a bend removes with what is left. Use it
        for fewer than about 50 rows, or a bend near an end of x.
    loss : {"expectile", "quantile"}, default="expectile"
        With ``"quantile"``, the test is for a bend in the tau-quantile of y. It then
        takes one value of ``tau``, and no ``family``, ``through`` or ``time``.
    n_thresholds : int, default=0
        The number of thresholds under the null hypothesis. The alternative is that
        there are more. So 1 tests for a second bend.
    grid : int or array-like, default=None
        The candidate thresholds. An integer gives that many evenly spaced ones.
        ``None`` uses the values of x in the range, or a few hundred quantiles of them
        if they are more. The null model's own thresholds may lie anywhere in the grid's
        span, unless it fixes them.
    jumps : bool or "only", default=False
        With ``True``, the alternative is that the curve jumps, bends or does both. With
        ``"only"``, it is that the curve jumps and keeps its slope. The null model's own
        thresholds are of the same kind. Jumps need the expectile loss and one value of
        ``tau``.
    n_resamples : int, default=1000
        The number of draws from the null distribution.
    cov_type : {"auto", "classical", "hc0", "hc3"}, default="auto"
        How the noise is measured for the draws. ``"auto"`` corrects for leverage and
        borrows from a smooth model of the noise. That keeps false rejections near the
        significance level in a far tail, with many covariates and with a skewed x.
        ``"hc0"`` is the paper's, to which ``"lr"`` adds a correction for leverage.
        ``"hc3"`` is the most cautious. ``"classical"`` presumes even noise, and cannot
        be combined with ``clusters``.
    append_hinge : bool or "if_significant", default=False
        Whether ``transform`` appends the hinge ``max(x - t, 0)`` for each threshold t
        of the model with one more bend. With ``jumps`` it appends the step ``x >= t``
        too, or only that if the slope cannot change. With ``"if_significant"``, a test
        that does not reject appends only the null model's hinges. This cannot be
        combined with a list in ``slope_bounds`` or ``threshold_range``.
    significance : float, default=0.05
        The p-value at or below which the test rejects.
    random_state : int, Generator, RandomState or None, default=None
        The seed of the draws.
    n_jobs : int, default=None
        The number of joblib workers for the draws. No result depends on it.
    progress : bool, default=False
        Whether the draws show a tqdm bar.

    Attributes
    ----------
    statistic_ : float
        The greatest absolute value of ``process_``. In a joint test, each expectile's
        process is first divided by its greatest standard deviation, or for ``"lr"`` by
        the median of its draws.
    pvalue_ : float
        The share of draws whose statistic is at least the observed one, with the data
        counted as one more draw. So it is never below ``1 / (1 + n_resamples)``.
    null_distribution_ : ndarray of shape (n_resamples,)
        The statistic in each draw.
    candidates_ : ndarray of shape (n_candidates,)
        The thresholds that were tried.
    process_ : ndarray of shape (n_candidates,) or (n_taus, n_candidates)
        The statistic at each candidate: the paper's R_n, or for ``"lr"`` an F ratio. A
        joint test has a row for each expectile level.
    taus_, statistics_, pvalues_ : ndarray of shape (n_taus,)
        The expectile levels in ascending order, each one's statistic on the scale of
        ``statistic_``, and each one's p-value, adjusted for the others.
    thresholds_ : ndarray
        With ``append_hinge``, the thresholds of the model with one more bend, at the
        expectile level with the greatest statistic. If there is only one, it is also
        ``threshold_``.
    threshold_range_, n_iter_ : tuple, int
        The range of the candidates, and the Newton steps in the null model's solve.
    n_features_in_, feature_names_in_, format_version_ : int, ndarray of str, int
        X's number of columns and their names, and the format in which this is saved.

    References
    ----------
    .. [1] Zhang, F. and Li, Q. "A Continuous Threshold Expectile Model".
       arXiv:1611.02609, section 2.4 and Algorithm 1.

    Examples
    --------
    >>> from ctexpectile import ThresholdTest
    >>> from ctexpectile.datasets import make_bent_line
    >>> X, y = make_bent_line(random_state=0)
    >>> test = ThresholdTest(append_hinge="if_significant", random_state=0).fit(X, y)
    >>> round(test.pvalue_, 3)
    0.001
    >>> test.get_feature_names_out().tolist()
    ['x0', 'x1', 'x0_hinge']
    """

    def __init__(
        self,
        tau: Any = 0.5,
        *,
        method: str = "cusum",
        loss: str = "expectile",
        family: str = "gaussian",
        threshold_feature: int | str = 0,
        categorical_features: Any = "from_dtype",
        n_thresholds: int = 0,
        threshold_range: Any = None,
        trim: float | str = "auto",
        grid: Any = None,
        flat: str | None = None,
        slope_bounds: Any = None,
        through: Any = None,
        jumps: bool | str = False,
        n_resamples: int = 1000,
        cov_type: str = "auto",
        ar_order: int | str = "auto",
        weight_type: str = "sampling",
        append_hinge: bool | str = False,
        significance: float = 0.05,
        max_iter: int = 100,
        tol: float = 1e-10,
        n_jobs: int | None = None,
        random_state: Any = None,
        progress: bool = False,
    ) -> None:
        self.tau = tau
        self.method = method
        self.loss = loss
        self.family = family
        self.threshold_feature = threshold_feature
        self.categorical_features = categorical_features
        self.n_thresholds = n_thresholds
        self.threshold_range = threshold_range
        self.trim = trim
        self.grid = grid
        self.flat = flat
        self.slope_bounds = slope_bounds
        self.through = through
        self.jumps = jumps
        self.n_resamples = n_resamples
        self.cov_type = cov_type
        self.ar_order = ar_order
        self.weight_type = weight_type
        self.append_hinge = append_hinge
        self.significance = significance
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def _loss(self) -> Loss:
        return read_loss(self.family, self.loss)

    def _fit(self, table: Table) -> Evidence:
        settings = self._settings(check.check_levels(self.tau, "tau"))
        if len(settings.taus) > 1:
            refuse_with(settings.loss, "several expectile levels")
            refuse_with_jumps(self.jumps, "several expectile levels")
        method = check.check_option(self.method, "method", "cusum", "lr")
        count = check.check_count(self.n_thresholds, "n_thresholds", 0)
        n_resamples = check.check_count(
            self.n_resamples, "n_resamples", 1, check.MOST_RESAMPLES
        )
        significance = check.check_share(self.significance, "significance")
        append = check.check_option(
            self.append_hinge, "append_hinge", False, True, "if_significant"
        )
        progress = check.check_flag(self.progress, "progress")
        training = self._read_training(table, count)
        self._check_alternative(training, count, bool(append))
        seed = check.check_seed(self.random_state)
        drawing = Drawing(n_resamples, seed, training.n_jobs, progress)
        test = partial(self._test, settings, method, count, significance, drawing)
        trial = null, bent, found, evidence = test(training)
        training = self._for_further_bend(training)
        remarks = [
            *about_test(trial, self._about_outlier(table, trial, test)),
            *checks.notes_of(null, *["shape"] * null.layout.segments.is_bounded),
            *checks.notes_of(bent or null, "random-walk", "bursts", "short-series"),
        ]
        if pattern := autocorrelation.of_test(null, training.region, found.position):
            remarks.append(about_autocorrelation(pattern, null))
        evidence = replace(evidence, remarks=tuple(checks.arranged(remarks)))
        self._set_attributes(evidence)
        self.process_ = found.process if np.iterable(self.tau) else found.process[0]
        self.n_iter_ = null.solution.n_iter
        cautions.warn_unless_converged(null)
        warn(evidence.remarks)
        if not append:
            return evidence
        wanted = append is True or trial.rejects
        return replace(evidence, hinges=self._fit_hinges(training, null, wanted))

    def _for_further_bend(self, training: Training) -> Training:
        """Lift any ranges that are the null model's: a further bend may be anywhere."""
        if training.region.fixed or training.region.ranges is not None:
            return training.anywhere(self.trim)
        return training

    def _test(
        self,
        settings: Settings,
        method: str,
        count: int,
        significance: float,
        drawing: Drawing,
        training: Training,
    ) -> Trial:
        """Fit the null model, and draw from the statistic's null distribution."""
        further = self._for_further_bend(training)
        region = training.region
        if further is training:
            region = training.off_grid(self.grid, count)
        grid = None
        if not (further is training and region.fixed):
            grid = self._grid(further, len(settings.taus))
        null = training.fit(settings, region, count)
        check_fixed_jumps(null)
        bent = None
        if dependence_of(training.sample).is_modelled:
            bent = further.with_further_bend(null)
        found = run_test(null, bent, method, further.region, grid, drawing)
        suprema, scales = found.draws
        units = np.where(np.iterable(self.tau) & (scales > 0), scales, 1.0)[:, None]
        evidence = Evidence(
            method=method,
            features=training.features,
            shape=training.shape,
            n_thresholds=count,
            taus=np.array(settings.taus),
            candidates=found.candidates,
            process=found.process / units,
            null_distribution=(suprema / units).max(axis=0),
            significance=significance,
            description=" ".join([null.description, *error_model(bent or null)]),
            remarks=(),
            hinges=NO_THRESHOLDS,
            loss=settings.loss,
        )
        return Trial(null, bent, found, evidence)

    def _about_outlier(
        self, table: Table, whole: Trial, test: Callable[[Training], Trial]
    ) -> list[Note]:
        """Test again without an outlying row, and say if that changes the verdict."""
        null, features = whole.null, whole.null.features
        outlier = outlying_row(null, whole.found.share_removed)
        if outlier is None:
            return []
        x, y = null.rows().x[outlier], null.rows().y[outlier] + null.layout.centring.y
        at_x = np.flatnonzero(table.columns[features.position].values == x)
        row = at_x[abs(table.y.values[at_x] - y).argmin()]
        others = table.take(np.delete(np.arange(table.y.values.size), row))
        try:
            rest = test(self._read_training(others, null.layout.n_thresholds))
        except ValueError:  # The other rows are too few to test.
            return []
        name = (
            f"at position {row} ({features.x_name} = {features.axis.show(x)}, "
            f"{features.y_name} = {y:g})"
        )
        return list(about_one_row(whole, rest, name))

    def _check_alternative(self, training: Training, count: int, append: bool) -> None:
        shape = training.shape
        if not shape.allows(shape.next_count(count)):
            raise ValueError(
                "slope_bounds fixes every slope at the same value, which leaves no "
                "bend to test for. Use slope_bounds=None, or flat='left' for a flat "
                "start."
            )
        if append and (len(shape.bounds) > 1 or training.region.ranges is not None):
            raise ValueError(
                "append_hinge fits one more bend, of which a list of slope_bounds or "
                "of threshold_range says nothing. Give one pair for all, or use "
                "append_hinge=False."
            )

    def _set_attributes(self, evidence: Evidence) -> None:
        axis, candidates = evidence.features.axis, evidence.candidates
        self.taus_ = evidence.taus.copy()
        self.statistics_ = evidence.statistics
        self.pvalues_ = evidence.pvalues
        self.statistic_ = float(self.statistics_.max())
        self.pvalue_ = float(self.pvalues_.min())
        self.null_distribution_ = evidence.null_distribution.copy()
        self.candidates_ = axis.restore(candidates)
        self._set_range(axis, candidates[0], candidates[-1])

    def _grid(self, training: Training, n_levels: int) -> Array | None:
        candidates = read_grid(self.grid, training.region, training.features.axis)
        most = check.MOST_JUMP_CANDIDATES if self.jumps else check.MOST_TEST_CANDIDATES
        if candidates is not None and candidates.size * n_levels > most:
            raise ValueError(
                f"grid has {candidates.size:,} candidates at each of {n_levels} "
                f"values of tau, but the test's limit is {most:,} in "
                "all. A few hundred lose nothing, and grid=None chooses them."
            )
        return candidates

    def _fit_hinges(self, training: Training, null: Result, bent: bool) -> Array:
        """Fit one more bend at the level with the most evidence; return the hinges."""
        level = int(self.statistics_.argmax())
        count = training.shape.next_count(null.layout.n_thresholds)
        grid = None if null.region.fixed else self.grid
        settings = replace(null.settings, taus=(null.settings.taus[level],))
        alternative = training.fit_on_grid(settings, grid, count)
        thresholds = alternative.solution.thresholds[0]
        self._set_thresholds(training.features.axis, thresholds)
        cautions.warn_unless_converged(alternative)
        if not bent:
            return null.solution.thresholds[level]
        warn(checks.arranged(checks.notes_of(alternative, *checks.OF_THRESHOLDS)))
        return thresholds

    def transform(self, X: Any) -> Any:
        """Return X, with any hinges and steps appended as its last columns.

        A data frame with column names stays a data frame, so that later steps can
        use the names.
        """
        evidence = result_of(self)
        features = evidence.features
        x = features.read_columns(self, X)[features.position].values
        distances = x - evidence.hinges[:, None]
        columns = {"hinge": np.maximum(distances, 0.0), "step": 1.0 * (distances >= 0)}
        hinges = np.vstack([columns[kind] for kind in _appended(evidence.shape)])
        frame = as_frame(X) if hasattr(self, "feature_names_in_") else None
        if frame is None:
            matrix = as_matrix(X)
            if not len(hinges):
                return matrix.copy()
            if matrix.dtype.kind in "US":
                matrix = matrix.astype(object)
            if matrix.dtype.kind == "M":  # NumPy cannot mix its dates with numbers.
                matrix = matrix.astype("M8[us]").astype(object)
            return np.hstack([matrix, hinges.T])
        names = self.get_feature_names_out()[self.n_features_in_ :]
        backend = nw.get_native_namespace(frame)
        added = [
            nw.new_series(n, h, backend=backend)
            for n, h in zip(names, hinges, strict=True)
        ]
        return (frame.with_columns(*added) if added else frame.clone()).to_native()

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the input's names, followed by one for each appended column."""
        # The mixin's method checks the names given against those seen in fit.
        names = OneToOneFeatureMixin.get_feature_names_out(
            self, input_features
        ).tolist()
        evidence = result_of(self)
        x_name, most = (
            names[evidence.features.position],
            len(names) + evidence.hinges.size,
        )
        for kind in _appended(evidence.shape):
            stem = f"{x_name}_{kind}"
            options = [stem, *(f"{stem}_{k}" for k in range(2, 2 + most))]
            names += [x for x in options if x not in names][: evidence.hinges.size]
        return np.array(names, dtype=object)

    def summary(self) -> Summary:
        """Return the hypotheses and the verdict in words, with a row for each tau.

        Returns
        -------
        :class:`~ctexpectile.results.Summary`
            It prints as a table, renders in notebooks and has ``to_frame()``.
        """
        return summarise_test(result_of(self))


def _appended(shape: Shape) -> list[str]:
    """Return the kinds of column that each threshold adds to a linear model."""
    if not shape.jumps:
        return ["hinge"]
    return ["hinge", "step"] if shape.can_bend else ["step"]
