"""Results as dictionaries of built-in types and arrays, in today's format."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ctexpectile._additive import AdditiveResult, Rows, Term, TrainingRows
from ctexpectile._inference.covariance.absorbed import absorbs_clusters
from ctexpectile._inference.covariance.sandwich import Sandwich, sandwich
from ctexpectile._inference.goodness import dispersion, goodness
from ctexpectile._inference.shares import Bands, shares_below, shares_by_band
from ctexpectile._inference.working import infinite_indices
from ctexpectile._input.categories import Category
from ctexpectile._input.dates import Axis
from ctexpectile._input.features import Features
from ctexpectile._model.cable import CableLayout, CableShape
from ctexpectile._model.layout import Centring, Layout
from ctexpectile._model.matrix import Matrix, SplitMatrix
from ctexpectile._model.shape import Shape
from ctexpectile._report.checks import inference_notes
from ctexpectile._report.error_model import error_model
from ctexpectile._report.jumps import gaps_at_jumps
from ctexpectile._result import Evidence, Grouping, Result, Settings, remember
from ctexpectile._solver.levels.solution import Solution
from ctexpectile._solver.losses import LOSSES, Loss
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample
from ctexpectile._warn import Note

Record = dict[str, Any]

# For each class, the key in the file of each field. The keys on the left are the
# format, and never change. The names on the right follow the code.
_KEYS: dict[type, dict[str, str]] = {
    Axis: {"dates": "dates", "zone": "zone"},
    Category: {"levels": "labels", "counts": "counts", "unused": "unused"},
    Shape: {"flat": "flat", "bounds": "bounds", "through": "through", "jumps": "jumps"},
    CableShape: {"flat": "flat", "quadratic": "quadratic"},
    Centring: {"y": "y", "z": "z", "kept": "kept", "n_covariates": "n_covariates"},
    Settings: {
        "taus": "taus",
        "tol": "tol",
        "max_iter": "max_iter",
        "cov_type": "cov_type",
        "shared": "shared",
        "non_crossing": "non_crossing",
        "percentiles": "percentiles",
    },
    Region: {
        "low": "low",
        "high": "high",
        "trim": "trim",
        "candidates": "candidates",
        "fixed": "fixed",
        "limits": "limits",
        "extent": "extent",
        "by_rows": "by_rows",
        "ranges": "ranges",
    },
    Solution: {
        "thresholds": "thresholds",
        "coef": "coef",
        "losses": "losses",
        "gaps": "excess_bounds",
        "level_weights": "level_weights",
        "binding": "binding",
        "n_iter": "n_iter",
        "converged": "converged",
        "moves": "moves",
    },
    Sample: {
        "x": "x",
        "z": "z",
        "y": "y",
        "weights": "weights",
        "rounding": "rounding",
        "clusters": "clusters",
        "frequency": "frequency",
        "time": "time",
        "first_given": "first_given",
        "ar_order": "ar_order",
    },
    SplitMatrix: {
        "dense": "dense",
        "codes": "codes",
        "values": "values",
        "count": "count",
        "start": "start",
    },
    Grouping: {
        "keys": "keys",
        "by": "by",
        "separate": "separate",
        "weights": "weights",
        "clusters_span_groups": "clusters_span_groups",
        "remarks": "remarks",
    },
    Term: {
        "position": "position",
        "shape": "shape",
        "region": "region",
        "thresholds": "thresholds",
        "slopes": "slopes",
        "bic": "bic",
        "gap": "excess_bound",
    },
    TrainingRows: {
        "X": "X",
        "y": "y",
        "weights": "weights",
        "clusters": "clusters",
        "time": "time",
        "frequency": "frequency",
        "ar_order": "ar_order",
    },
    AdditiveResult: {
        "settings": "settings",
        "features": "features",
        "terms": "terms",
        "intercept": "intercept",
        "effects": "effects",
        "loss": "loss",
        "converged": "converged",
        "training": "training",
        "description": "description",
        "given_weight": "given_weight",
        "means": "means",
        "remarks": "remarks",
        "columns": "columns",
    },
    Bands: {"ends": "ends", "shares": "shares"},
    Sandwich: {
        "matrix": "matrix",
        "bread": "bread",
        "sizes": "sizes",
        "undefined": "undefined",
        "dof": "dof",
        "step_dof": "step_dof",
        "slow_dof": "slow_dof",
        "pooled_scales": "pooled_scales",
        "shifts": "shifts",
    },
}


def _write(value: Any) -> Record:
    return {key: getattr(value, name) for key, name in _KEYS[type(value)].items()}


def _read(kind: type, record: Record) -> Any:
    return kind(**{name: record[key] for key, name in _KEYS[kind].items()})


def _write_notes(notes: tuple[Note, ...]) -> tuple[tuple[str, str, str], ...]:
    return tuple((note.code, note.text, note.subject) for note in notes)


def _read_notes(records: tuple[tuple[str, str, str], ...]) -> tuple[Note, ...]:
    return tuple(Note(code, text, subject) for code, text, subject in records)


def _write_matrix(matrix: Matrix) -> Any:
    return _write(matrix) if isinstance(matrix, SplitMatrix) else matrix


def _read_matrix(record: Any) -> Any:
    return _read(SplitMatrix, record) if isinstance(record, dict) else record


def _write_sample(sample: Sample) -> Record:
    return _write(sample) | {"z": _write_matrix(sample.z)}


def _read_sample(record: Record, loss: Loss) -> Sample:
    sample: Sample = _read(Sample, record | {"z": _read_matrix(record["z"])})
    return replace(sample, loss=loss)


def _write_features(features: Features) -> Record:
    return {
        "names": features.names,
        "axes": [_write(axis) for axis in features.axes],
        "position": features.position,
        "y_name": features.y_name,
        "categories": {j: _write(each) for j, each in features.categories.items()},
    }


def _read_features(record: Record) -> Features:
    axes = [_read(Axis, axis) for axis in record["axes"]]
    categories = {j: _read(Category, x) for j, x in record["categories"].items()}
    return Features(
        record["names"], axes, record["position"], categories, record["y_name"]
    )


def kept_without_rows(result: Result) -> list[Callable[[Result], Any]]:
    """Return the functions whose answers are stored in place of the training rows."""
    kept: list[Callable[[Result], Any]] = [
        sandwich,
        inference_notes,
        error_model,
        shares_below,
        goodness,
        absorbs_clusters,
        infinite_indices,
        dispersion,
        gaps_at_jumps,
    ]
    return [*kept, shares_by_band] if result.settings.percentiles else kept


def write_result(result: Result) -> Record:
    record = {
        "settings": _write(result.settings),
        "features": _write_features(result.features),
        "shape": _write(result.layout.shape),
        "centring": _write(result.layout.centring),
        "origin": result.layout.origin,
        "region": _write(result.region),
        "solution": _write(result.solution),
        "mean_losses": result.mean_losses,
        "description": result.description,
        "remarks": _write_notes(result.remarks),
        "bic": result.bic,
        "family": result.settings.loss.family,
        "given_weight": result.given_weight,
    }
    if result.sample is None:
        record["sandwich"] = _write(sandwich(result))
        record["cautions"] = _write_notes(inference_notes(result))
        record["error_model"] = error_model(result)
        record["shares_below"] = shares_below(result)
        record["goodness"] = goodness(result)
        record["absorbs_clusters"] = absorbs_clusters(result)
        record["infinite"] = infinite_indices(result)
        record["dispersion"] = dispersion(result)
        record["gaps_at_jumps"] = gaps_at_jumps(result)
        if result.settings.percentiles:
            record["bands"] = _write(shares_by_band(result))
    else:
        record["sample"] = _write_sample(result.sample)
    return record


def _read_layout(record: Record, n_thresholds: int, region: Region) -> Layout:
    centring, origin = _read(Centring, record["centring"]), record["origin"]
    if "quadratic" in record["shape"]:
        cable = _read(CableShape, record["shape"])
        return CableLayout(cable, n_thresholds, cable.free_ends, centring, origin)
    shape, free = _read(Shape, record["shape"]), region.estimated(n_thresholds)
    return Layout(shape, n_thresholds, free, centring, origin)


def read_result(record: Record, *, is_term: bool = False) -> Result:
    region = _read(Region, record["region"])
    solution = _read(Solution, record["solution"])
    n_thresholds = solution.thresholds.shape[1]
    loss = LOSSES[record["family"]]
    result = Result(
        settings=replace(_read(Settings, record["settings"]), loss=loss),
        features=_read_features(record["features"]),
        layout=_read_layout(record, n_thresholds, region),
        region=region,
        solution=solution,
        mean_losses=record["mean_losses"],
        sample=_read_sample(record["sample"], loss) if "sample" in record else None,
        description=record["description"],
        remarks=_read_notes(record["remarks"]),
        bic=record["bic"],
        given_weight=record["given_weight"],
        is_term=is_term,
    )
    if result.sample is None:
        remember(result, sandwich, _read(Sandwich, record["sandwich"]))
        remember(result, inference_notes, _read_notes(record["cautions"]))
        remember(result, error_model, record["error_model"])
        remember(result, shares_below, record["shares_below"])
        remember(result, goodness, record["goodness"])
        remember(result, absorbs_clusters, record["absorbs_clusters"])
        remember(result, infinite_indices, record["infinite"])
        remember(result, dispersion, record["dispersion"])
        remember(result, gaps_at_jumps, record["gaps_at_jumps"])
        if result.settings.percentiles:
            remember(result, shares_by_band, _read(Bands, record["bands"]))
    return result


def write_evidence(evidence: Evidence) -> Record:
    return {
        "method": evidence.method,
        "features": _write_features(evidence.features),
        "shape": _write(evidence.shape),
        "n_thresholds": evidence.n_thresholds,
        "taus": evidence.taus,
        "candidates": evidence.candidates,
        "process": evidence.process,
        "null_distribution": evidence.null_distribution,
        "significance": evidence.significance,
        "description": evidence.description,
        "remarks": _write_notes(evidence.remarks),
        "hinges": evidence.hinges,
        "family": evidence.loss.family,
    }


def read_evidence(record: Record) -> Evidence:
    return Evidence(
        method=record["method"],
        features=_read_features(record["features"]),
        shape=_read(Shape, record["shape"]),
        n_thresholds=record["n_thresholds"],
        taus=record["taus"],
        candidates=record["candidates"],
        process=record["process"],
        null_distribution=record["null_distribution"],
        significance=record["significance"],
        description=record["description"],
        remarks=_read_notes(record["remarks"]),
        hinges=record["hinges"],
        loss=LOSSES[record["family"]],
    )


def write_additive(model: AdditiveResult) -> Record:
    """Write the rows once, or without them, each term's own result."""
    record = _write(model) | {
        "settings": _write(model.settings),
        "family": model.settings.loss.family,
        "remarks": _write_notes(model.remarks),
        "features": _write_features(model.features),
        "terms": [
            _write(x) | {"shape": _write(x.shape), "region": _write(x.region)}
            for x in model.terms
        ],
    }
    if model.training is None:
        return record | {
            "columns": {k: write_result(x) for k, x in model.columns.items()}
        }
    bending, linear = model.training.X
    training = _write(model.training) | {"X": (bending, _write_matrix(linear))}
    return record | {"training": training, "columns": {}}


def read_additive(record: Record) -> AdditiveResult:
    training = record["training"]
    if training is not None:
        bending, linear = training["X"]
        training = _read(
            TrainingRows, training | {"X": Rows(bending, _read_matrix(linear))}
        )
    terms = (
        x | {"shape": _read(Shape, x["shape"]), "region": _read(Region, x["region"])}
        for x in record["terms"]
    )
    parts = {
        "settings": replace(
            _read(Settings, record["settings"]), loss=LOSSES[record["family"]]
        ),
        "features": _read_features(record["features"]),
        "terms": tuple(_read(Term, term) for term in terms),
        "training": training,
        "remarks": _read_notes(record["remarks"]),
        "columns": {
            k: read_result(each, is_term=True) for k, each in record["columns"].items()
        },
    }
    model: AdditiveResult = _read(AdditiveResult, record | parts)
    return model


def write_grouping(grouping: Grouping) -> Record:
    return _write(grouping) | {"remarks": _write_notes(grouping.remarks)}


def read_grouping(record: Record) -> Grouping:
    grouping: Grouping = _read(
        Grouping, record | {"remarks": _read_notes(record["remarks"])}
    )
    return grouping
