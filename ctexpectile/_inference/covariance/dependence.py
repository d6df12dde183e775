"""The choice of a ``Dependence`` for a sample: independent, clustered or serial."""

from ctexpectile._inference.covariance.clustered import Clustered
from ctexpectile._inference.covariance.independent import Independent
from ctexpectile._inference.covariance.interface import Dependence
from ctexpectile._inference.series.serial import Serial
from ctexpectile._solver.sample import Sample

__all__ = ["Dependence", "dependence_of"]


def dependence_of(sample: Sample) -> Dependence:
    if sample.time is not None:
        return Serial(sample, sample.time)
    if sample.clusters is None:
        return Independent(sample)
    return Clustered(sample, sample.clusters)
