"""Continuous threshold (bent-line) expectile regression."""

from ctexpectile import datasets, exceptions, metrics
from ctexpectile.additive import AdditiveBentLineRegressor
from ctexpectile.grouped import GroupedBentLineRegressor
from ctexpectile.multi_expectile import BentLineMultiExpectileRegressor
from ctexpectile.percentile import BentLinePercentileRegressor
from ctexpectile.quantile import BentLineQuantileRegressor
from ctexpectile.regressor import BentLineExpectileRegressor
from ctexpectile.threshold_test import ThresholdTest

__version__ = "0.2.0"

__all__ = [
    "AdditiveBentLineRegressor",
    "BentLineExpectileRegressor",
    "BentLineMultiExpectileRegressor",
    "BentLinePercentileRegressor",
    "BentLineQuantileRegressor",
    "GroupedBentLineRegressor",
    "ThresholdTest",
    "datasets",
    "exceptions",
    "metrics",
]
