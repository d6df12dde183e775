"""The covariance, against its textbook formulas in the paper's parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ctexpectile.datasets import make_bent_line
from tests.helpers import (
    Multi,
    Regressor,
    assert_same,
    estimators,
    findings,
    quiet,
    regressors,
)
from tests.reference import influence, ingredients

WEIGHTS = np.random.default_rng(1).lognormal(size=300)
CLUSTERS = np.random.default_rng(2).integers(40, size=300)


@pytest.mark.parametrize("count", [0, 1, 2])
@quiet
def test_hc3_and_its_wald_interval(data, count):
    model = Regressor(0.7, n_thresholds=count, cov_type="hc3").fit(*data, WEIGHTS)
    parts = influence(model, *data, WEIGHTS)
    assert_allclose(model.covariance(), parts @ parts.T, rtol=1e-7)
    margins = (
        stats.t.ppf([0.05, 0.95], 300 - len(parts)) * model.standard_errors()[:, None]
    )
    assert_allclose(
        model.conf_int(0.9, method="wald"), model.params_[:, None] + margins
    )


@pytest.mark.parametrize("bandwidth", [0.05, 0.5, 5.0])
def test_hc0_is_the_papers_sandwich_whatever_its_bandwidth(data, bandwidth):
    X, y = data
    model = Regressor(0.7, grid=20, cov_type="hc0").fit(X, y)
    jacobian, r, w, hessian = ingredients(model, X, y)
    coupling = (w * r) @ (X[:, 0] > model.threshold_)
    assert abs(coupling) > 0.01
    hessian[[2, 4], [4, 2]] += coupling
    density = stats.norm.pdf(X[:, 0], model.threshold_, bandwidth).mean()
    hessian[4, 4] -= model.slope_changes_[0] * density * (w @ r)
    parts = np.linalg.solve(hessian, jacobian.T * w * r)
    assert_allclose(model.covariance(), parts @ parts.T, rtol=1e-7)


@pytest.mark.parametrize("kind", ["auto", "hc3"])
def test_clustered_hc3_leaves_out_one_cluster_at_a_time(data, kind):
    model = Regressor(0.7, cov_type=kind).fit(*data, WEIGHTS, CLUSTERS)
    assert model.threshold_ in data[0]
    jacobian, r, w, hessian = ingredients(model, *data, WEIGHTS, kind == "auto")
    expected = np.zeros((5, 5))
    for own in np.unique(CLUSTERS)[:, None] == CLUSTERS:
        weighted = jacobian.T * w * own
        shift = np.linalg.solve(hessian - weighted @ jacobian, weighted @ r)
        expected += np.outer(shift, shift)
    assert_allclose(model.covariance(), expected, rtol=1e-7)
    widths = np.ptp(model.conf_int(method="wald"), axis=1)
    assert_allclose(widths, 2 * stats.t.ppf(0.975, 39) * model.standard_errors())


def test_clustered_hc0_sums_the_scores(data):
    model = Regressor(0.7, cov_type="hc0").fit(*data, clusters=CLUSTERS)
    jacobian, r, w, hessian = ingredients(model, *data)
    sums = jacobian.T * w * r @ (CLUSTERS[:, None] == np.arange(40))
    parts = np.linalg.solve(hessian, sums)
    assert_allclose(model.covariance(), parts @ parts.T * 40 / 39, rtol=1e-7)


def test_the_joint_covariance_pairs_each_rows_influence_across_levels(data):
    parts = np.vstack(
        [influence(Regressor(t, cov_type="hc3").fit(*data), *data) for t in (0.3, 0.7)]
    )
    model = Multi((0.3, 0.7), non_crossing=False, cov_type="hc3").fit(*data)
    assert_allclose(model.covariance(), parts @ parts.T, rtol=1e-6)


def test_the_shared_thresholds_covariance_stacks_the_levels_equations(data):
    X, y = data
    model = Multi(
        (0.3, 0.7), shared_thresholds=True, non_crossing=False, cov_type="hc3"
    ).fit(X, y)
    hessian, scores = np.zeros((9, 9)), np.zeros((9, 300))
    for k, own in enumerate(([0, 1, 2, 3, 8], [4, 5, 6, 7, 8])):
        level = Regressor(
            model.taus_[k], grid=model.thresholds_[k], cov_type="hc3"
        ).fit(X, y)
        part = ingredients(level, X, y, model.level_weights_[k])[3]
        hessian[np.ix_(own, own)] += part
        scores[own] += part @ influence(level, X, y)
    parts = np.linalg.solve(hessian, scores)[[0, 1, 2, 3, 8, 4, 5, 6, 7, 8]]
    assert_allclose(model.covariance(), parts @ parts.T, rtol=1e-6)


def test_a_flat_slope_has_no_error_and_leaves_the_sandwich():
    X, y = make_bent_line(300, random_state=0)
    y = y - 3 * X[:, 0]
    model = Regressor(0.7, flat="left", cov_type="hc3").fit(X, y)
    jacobian, r, w, _ = ingredients(model, X, y)
    jacobian = np.delete(jacobian, 1, axis=1)
    solved = np.linalg.solve(jacobian.T * w @ jacobian, jacobian.T)
    parts = solved * w * r / (1 - w * np.sum(solved.T * jacobian, axis=1))
    assert_allclose(
        model.standard_errors(), np.insert(np.linalg.norm(parts, axis=1), 1, 0)
    )


@regressors
def test_a_fixed_threshold_has_no_error(make, data):
    model = make(grid=[1.4]).fit(*data)
    assert_array_equal(model.standard_errors()[..., -1], 0)
    assert_array_equal(model.conf_int()[..., -1, :], 1.4)


@estimators
@pytest.mark.parametrize("cov_type", ["hc0", "hc3"])
@pytest.mark.parametrize("clustered", [False, True])
def test_frequency_weights_are_repeated_rows(make, data, cov_type, clustered):
    X, y = data[0][:200], data[1][:200]
    counts = np.random.default_rng(0).integers(4, size=200)
    rows = np.arange(200).repeat(counts)
    labels = (CLUSTERS[:200], CLUSTERS[rows]) if clustered else (None, None)
    counted = make(weight_type="frequency", cov_type=cov_type).fit(
        X, y, counts, labels[0]
    )
    repeated = make(cov_type=cov_type).fit(X[rows], y[rows], clusters=labels[1])
    assert_same(findings(counted), findings(repeated))


@estimators
def test_cluster_labels_may_be_any_hashable(make, data):
    expected = findings(make().fit(*data, clusters=CLUSTERS))
    mixed = [[c, str(c), (c, "a"), frozenset([c])][c % 4] for c in CLUSTERS.tolist()]
    for labels in (
        mixed,
        CLUSTERS.astype(str),
        -1.5 * CLUSTERS,
        CLUSTERS.astype("M8[D]"),
    ):
        assert_same(findings(make().fit(*data, clusters=labels)), expected, 1e-12)


@regressors
def test_one_row_a_cluster_changes_no_standard_error(make, data):
    alone = make(cov_type="hc3").fit(*data, clusters=np.arange(300))
    assert_allclose(
        alone.standard_errors(), make(cov_type="hc3").fit(*data).standard_errors()
    )
