"""Fitting, prediction and inference, for one level or for many."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ctexpectile._estimator import (
    BentLineEstimator,
    Training,
    warn,
    warn_unless_converged,
)
from ctexpectile._inference import diagnostics, sandwich
from ctexpectile._inference.bands import confidence_bands
from ctexpectile._inference.bootstrap import bootstrap_intervals
from ctexpectile._inference.model import Model, Settings, model_from_plain, to_plain
from ctexpectile._inference.profile import (
    ConfidenceSet,
    confidence_sets,
    profile_intervals,
    profile_losses,
)
from ctexpectile._inference.report import Summary
from ctexpectile._inference.sandwich import Sandwich
from ctexpectile._inference.selection import select_model
from ctexpectile._inference.summary import summarise
from ctexpectile._input import parameters as check
from ctexpectile._input.region import apply_grid, check_room
from ctexpectile._solver.design import segment_slopes
from ctexpectile._typing import Array


class BentLineRegression(RegressorMixin, BentLineEstimator):
    """Base class. With many levels, results gain a leading axis for the level."""

    n_thresholds: int | str
    max_thresholds: int
    keep_data: bool
    _many_levels = False

    def _fit_settings(self) -> Settings:
        raise NotImplementedError

    def _fit(self, X: Any, y: Any, sample_weight: Any, clusters: Any) -> None:
        settings = self._fit_settings()
        keep_data = check.check_flag(self.keep_data, "keep_data")
        training = self._read_training(X, y, sample_weight, clusters)
        model = self._search(training, settings)
        self._set_attributes(model, training.sample.total_weight)
        problems = list(diagnostics.threshold_problems(model, self._axis().show))
        self._state: dict[str, Any] = {
            "data": training.describe(),
            "problems": problems,
        }
        if not keep_data:
            self._state["sandwich"] = to_plain(sandwich.model_sandwich(model))
            self._state["cautions"] = list(diagnostics.inference_problems(model))
        self._state["model"] = to_plain(
            model if keep_data else replace(model, sample=None)
        )
        warn_unless_converged(model)
        warn([*problems, *diagnostics.cluster_problems(training.sample)])

    def _search(self, training: Training, settings: Settings) -> Model:
        sample, count = training.sample, None
        most = check.check_count(
            self.max_thresholds, "max_thresholds", 0, check.MOST_THRESHOLDS
        )
        if isinstance(self.n_thresholds, str):
            check.check_option(
                self.n_thresholds, "n_thresholds, if not a number,", "bic"
            )
        else:
            count = check.check_count(self.n_thresholds, "n_thresholds", 0)
        region = apply_grid(training.region, sample, self._axis(), self.grid, count)
        if count is None:
            room = region.packed(sample, most).size
            free = replace(settings, non_crossing=False)
            counts = [k for k in range(room + 1) if k != 1 or settings.flat != "both"]
            models = (training.model(free, region, k) for k in counts)
            chosen, self.bic_ = select_model(models, most)
            if not settings.non_crossing:
                return chosen
            count = chosen.n_thresholds
        check_room(region, sample, count, settings.flat)
        return training.model(settings, region, count)

    def _set_attributes(self, model: Model, total_weight: float) -> None:
        solution, count = model.solution, model.n_thresholds
        params = model.reported()[:, : model.n_params]
        effects, position = (
            params[:, 2 + count : model.n_params - count],
            self._position,
        )
        coef = np.hstack([effects[:, :position], params[:, 1:2], effects[:, position:]])
        self._set_thresholds(self._shaped(solution.thresholds))
        self._set_range(model.region.low, model.region.high)
        self.slopes_ = self._shaped(
            segment_slopes(solution.coef, count, model.settings.flat)
        )
        self.slope_changes_ = self._shaped(model.slope_changes)
        self.intercept_, self.coef_ = (
            self._shaped(params[:, 0].copy()),
            self._shaped(coef),
        )
        self.params_ = self._shaped(params)
        self.param_names_ = self._labels().reported(count)[: model.n_params]
        self.loss_ = self._shaped(solution.losses / total_weight)
        self.optimality_gap_ = self._shaped(solution.gaps.copy())
        self.n_thresholds_, self.n_iter_ = count, solution.n_iter

    def _shaped(self, by_level: Any) -> Any:
        return by_level if self._many_levels else by_level[0]

    def _model(self, needs_rows: str | None = None) -> Model:
        """Return the fitted model. ``needs_rows`` names a use of the training rows."""
        check_is_fitted(self)
        model = model_from_plain(self._state["model"])
        if needs_rows and model.sample is None:
            raise ValueError(
                f"{needs_rows} needs the training rows, which keep_data=False did not "
                "store. Refit with keep_data=True, or use conf_int(method='wald')."
            )
        return model

    def _sandwich(self, model: Model) -> Sandwich:
        if model.sample is None:
            return Sandwich(**self._state["sandwich"])
        return sandwich.model_sandwich(model)

    def _cautions(self, model: Model) -> list[str]:
        if model.sample is None:
            return list(self._state["cautions"])
        return list(diagnostics.inference_problems(model))

    def _check_index(self, index: Any) -> int:
        if self.n_thresholds_ == 0:
            raise ValueError(
                "This model has no threshold. Fit with n_thresholds=1 or more."
            )
        return check.check_count(index, "index", 0, self.n_thresholds_ - 1)

    def _curves(self, X: Any) -> Array:
        x, z = self._read_new(X)
        return self._model().predict(x, z)

    def covariance(self) -> Array:
        """Return the sandwich covariance of ``params_``, NaN where there is none.

        Returns
        -------
        ndarray of shape (n_params, n_params)
            With many levels, the joint covariance of ``params_.ravel()``.
        """
        model = self._model()
        full = sandwich.reported_covariance(model, self._sandwich(model))
        kept = (
            np.arange(len(full))
            .reshape(model.n_levels, -1)[:, : model.n_params]
            .ravel()
        )
        return full[np.ix_(kept, kept)]

    def standard_errors(self) -> Array:
        """Return standard errors, shaped like ``params_``; NaN where none exists."""
        variances = np.maximum(self.covariance().diagonal(), 0.0)
        return np.sqrt(variances).reshape(self.params_.shape)

    def conf_int(
        self,
        level: float = 0.95,
        *,
        method: str = "profile",
        n_resamples: int = 999,
        random_state: Any = None,
        progress: bool = False,
    ) -> Array:
        """Return confidence intervals for ``params_``.

        Parameters
        ----------
        level : float, default=0.95
        method : {"profile", "wald", "bootstrap"}, default="profile"
            ``"profile"`` gives profile intervals for thresholds and Wald intervals
            for the rest. ``"wald"`` is the paper's, and is too short for thresholds.
            ``"bootstrap"`` resamples rows or clusters and refits the thresholds.
        n_resamples : int, default=999
        random_state : int, Generator, RandomState or None, default=None
        progress : bool, default=False
            Whether the bootstrap shows a tqdm bar.

        Returns
        -------
        ndarray of shape (n_params, 2) or (n_taus, n_params, 2)
            If x holds dates, thresholds are in days since 1970, as in ``params_``.
        """
        check_is_fitted(self)
        level = check.check_share(level, "level")
        check.check_option(method, "method", "profile", "wald", "bootstrap")
        n_resamples = check.check_count(
            n_resamples, "n_resamples", 1, check.MOST_RESAMPLES
        )
        if method == "profile" and self._model().n_steps == 0:
            method = "wald"
        model = self._model(None if method == "wald" else f"method={method!r}")
        warn(self._cautions(model))
        if method == "bootstrap":
            seed, n_jobs = check.check_seed(random_state), check.check_jobs(self.n_jobs)
            intervals, failures = bootstrap_intervals(
                model, level, n_resamples, seed, n_jobs, progress
            )
            warn(failures)
        elif method == "wald":
            intervals = sandwich.wald_intervals(model, self._sandwich(model), level)
        else:
            intervals, sets = profile_intervals(model, self._sandwich(model), level)
            _warn_about_sets(sets)
        return self._shaped(intervals[:, : model.n_params])

    def threshold_confidence_set(self, level: float = 0.95, *, index: int = 0) -> Any:
        """Return the disjoint pieces whose hull is a threshold's profile interval.

        Parameters
        ----------
        level : float, default=0.95
        index : int, default=0
            Which threshold, counted from the left.

        Returns
        -------
        ndarray of shape (n_pieces, 2), or a list with one for each level
        """
        sets = self._confidence_sets(level, index)
        return self._shaped([self._axis().restore(found.pieces) for found in sets])

    def _confidence_sets(self, level: float, index: int) -> list[ConfidenceSet]:
        model = self._model("The confidence set")
        level, index = check.check_share(level, "level"), self._check_index(index)
        warn(self._cautions(model))
        sets = confidence_sets(
            model, self._sandwich(model), level, range(index, index + 1)
        )
        _warn_about_sets(sets)
        return [own[0] for own in sets]

    def profile(self, thresholds: Any, *, index: int = 0) -> Array:
        """Return the least mean loss with one threshold held at each value.

        Parameters
        ----------
        thresholds : array-like of shape (n_values,)
        index : int, default=0
            Which threshold is held. The others are refitted on their own side of
            it, and the loss is infinite where that leaves them no room.

        Returns
        -------
        ndarray of shape (n_values,) or (n_taus, n_values)
        """
        check_is_fitted(self)
        values = self._axis().positions(thresholds, "thresholds")
        losses = self._profile(values.ravel(), index)
        return self._shaped(losses.reshape(len(losses), *values.shape))

    def _profile(self, values: Array, index: int, group: int | None = None) -> Array:
        model, index = self._model("profile()"), self._check_index(index)
        return profile_losses(
            model, values, index, check.check_jobs(self.n_jobs), group
        )

    def predict_band(
        self,
        X: Any,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        random_state: Any = 0,
    ) -> Array:
        """Return a confidence band for the expectile curve, not for new values of y.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
        level : float, default=0.95
        simultaneous : bool, default=False
            Whether the band holds at all these rows at once, or at each by itself.
        random_state : int, Generator, RandomState or None, default=0
            Seeds the draws that find a simultaneous band's critical value.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_taus, n_samples, 2)
        """
        x, z = self._read_new(X)
        return self._shaped(self._bands(x, z, level, simultaneous, random_state))

    def _bands(
        self,
        x: Array,
        z: Array,
        level: float,
        simultaneous: bool,
        random_state: Any = 0,
    ) -> Array:
        model, level = (
            self._model("A confidence band"),
            check.check_share(level, "level"),
        )
        together = check.check_flag(simultaneous, "simultaneous")
        seed = check.check_seed(random_state) if together else None
        warn(self._cautions(model))
        return confidence_bands(model, self._sandwich(model), x, z, level, seed)

    def summary(self, level: float = 0.95) -> Summary:
        """Return the thresholds, each segment's slope and the other parameters.

        The result prints as a table, renders in notebooks and has ``to_frame()``.
        Whatever ``fit`` and ``conf_int`` would warn about stands in its notes.
        """
        model = self._model()
        losses = ", ".join(f"{loss:.5g}" for loss in np.ravel(self.loss_))
        return summarise(
            model,
            self._sandwich(model),
            self._labels(),
            check.check_share(level, "level"),
            by_level=self._many_levels,
            facts=[f"{self._state['data']} Mean loss: {losses}."],
            notes=[*self._state["problems"], *self._cautions(model)],
            bic=getattr(self, "bic_", None),
        )


def _warn_about_sets(sets: list[list[ConfidenceSet]]) -> None:
    if not all(found.finished for own in sets for found in own):
        warn([diagnostics.UNFINISHED_SET], ConvergenceWarning)
    if any(found.open_ends.all() for own in sets for found in own):
        warn([diagnostics.UNBOUNDED_SET])
