"""The options that cannot be combined: why not, and the nearest thing that works."""

from collections.abc import Iterable

from ctexpectile._solver.losses import Loss

_WITH_ANOTHER_LOSS = {
    "through": "its search needs a curve whose height is free. Use through=None, with "
    "flat or slope_bounds for what is known of the slopes",
    "several expectile levels": "each would need its own weights in one joint test. "
    "Test one value of tau at a time",
    "time": "the models of a series' noise do not describe its signs. Pass stretches "
    "of time, such as years, as clusters, or use the expectile loss",
    "shared_thresholds=True": "no proof covers a sum of such losses. Fit the groups "
    "apart and use test_equal_thresholds(), or fit one model with the group as a "
    "category",
}
_WITH_JUMPS = {
    "through": "a point would tie down one segment, and which one depends on where the "
    "jumps are. Use through=None, with flat or slope_bounds for what is known of the "
    "slopes",
    "the quantile loss": "the search for a jump needs a loss with a curvature. Use the "
    "expectile loss, or give a known step as a covariate",
    "several expectile levels": "the joint test is for bends. Test one value of tau "
    "at a time",
    "method='bootstrap'": "a jump's position is decided by the few rows beside it, and "
    "resampling rows does not show how it varies. Use method='profile'",
    "shared_thresholds=True": "no search covers jumps that groups share. Fit the "
    "groups apart, or fit one model with the group as a category",
    "a comparison of groups": "it rests on the thresholds' standard errors, which a "
    "jump's position lacks. Compare the groups' own intervals, in summary()",
}
_WITH_SEVERAL_COLUMNS = {
    "through": "one point does not say where each column's line lies. Use through=None",
    "jumps": "the other columns' intervals could not allow for a jump's position. Give "
    "a known step as a covariate, or fit one column with jumps",
    "an estimator of several curves": "the curves could not be kept in order. Fit one "
    "at a time, with BentLineExpectileRegressor or BentLineQuantileRegressor",
    "method='bootstrap'": "each replicate would need a local search of its own. Use "
    "method='profile'",
    "a fit for each group": "the comparisons are of one column's bends. Give the group "
    "as a category, or fit each group's rows in a loop",
}


def refuse_with_columns(is_asked: bool, option: str) -> None:
    """Refuse an option of ``AdditiveBentLineRegressor``, if it is asked for."""
    if is_asked:
        raise ValueError(
            f"{option} cannot be combined with bends in several columns: "
            f"{_WITH_SEVERAL_COLUMNS[option]}."
        )


def refuse_with(loss: Loss, option: str) -> None:
    """Refuse an option unless the loss is the squared one."""
    if not loss.is_squared:
        raise ValueError(
            f"{option} cannot be combined with {loss.option}: "
            f"{_WITH_ANOTHER_LOSS[option]}."
        )


def refuse_with_jumps(jumps: bool | str, option: str) -> None:
    """Refuse an option unless the curve is continuous."""
    if jumps:
        raise ValueError(
            f"{option} cannot be combined with jumps: {_WITH_JUMPS[option]}."
        )


_SHARP = "Use BentLineExpectileRegressor, which has it for sharp bends."
_NOT_WITH_CABLE = {
    "family": f"{_SHARP} Or transform y, as by its logarithm.",
    "quantile": "Use BentLineQuantileRegressor, which fits sharp bends.",
    "taus": "Fit one BentCableRegressor for each tau.",
    "time": f"{_SHARP} Or pass stretches of time as clusters.",
    **dict.fromkeys(("jumps", "n_thresholds", "max_thresholds", "ar_order"), _SHARP),
    **dict.fromkeys(("threshold_range", "trim", "grid", "keep_data"), _SHARP),
    **dict.fromkeys(("slope_bounds", "through", "progress"), _SHARP),
}


def refuse_with_cable(options: Iterable[str]) -> None:
    """Raise if any of these names is of an option that a bent cable does not take."""
    for name in filter(_NOT_WITH_CABLE.__contains__, options):
        raise ValueError(
            f"BentCableRegressor fits one gradual bend under the expectile loss, and "
            f"does not take {name}. {_NOT_WITH_CABLE[name]}"
        )
