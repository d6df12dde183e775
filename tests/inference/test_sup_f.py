"""The sup-F test, against least squares and sign flips done the slow way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.datasets import load_breast_cancer

from ctexpectile._inference.covariance import moderation
from ctexpectile._inference.testing import sup_f
from ctexpectile._solver.noise import NoisePattern
from ctexpectile._solver.sample import Sample
from ctexpectile.datasets import make_bent_line
from ctexpectile.exceptions import ThresholdWarning
from tests.helpers import Regressor, ThresholdTest, quiet


def lr(tau=0.5, **options):
    return ThresholdTest(tau, method="lr", random_state=0, **options)


def ratios(design, hinges, responses):
    """Return each hinge's F ratio, with a row for each response."""

    def left(columns):
        basis = linalg.orth(columns, 1e-9)
        return ((responses - responses @ basis @ basis.T) ** 2).sum(axis=1)

    bent = np.column_stack([left(np.column_stack([design, h])) for h in hinges.T])
    return (len(design) - design.shape[1] - 1) * (left(design)[:, None] / bent - 1)


@quiet
@pytest.mark.parametrize("tau", [0.5, 0.8])
@pytest.mark.parametrize("options", [{}, {"flat": "left"}, {"n_thresholds": 1}])
def test_process_and_draws_match_refits_to_flipped_scores(tau, options):
    X, y = make_bent_line(60, heteroscedastic=True, random_state=0)
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, 60)
    grid = np.linspace(-1, 3, 12)
    test = lr(tau, grid=grid, n_resamples=6000, cov_type="hc3", **options)
    test.fit(X, y, weights)
    null = Regressor(tau, **{"n_thresholds": 0, **options}, threshold_range=(-1, 3))
    r = y - null.fit(X, y, weights).predict(X)
    x, t, root = X[:, :1], null.thresholds_, np.sqrt(weights)[:, None]
    line = X[:, 1:] if "flat" in options else X
    design = root * np.hstack([x**0, line, np.maximum(x - t, 0), x > t])
    hinges = root * np.maximum(x - grid, 0)
    scores = root[:, 0] * np.where(r > 0, tau, 1 - tau) * r
    expected = ratios(design, hinges, scores[None])[0]
    assert_allclose(test.process_, expected, rtol=1e-6, atol=1e-8)
    leverage = (np.linalg.qr(design)[0] ** 2).sum(axis=1)
    flipped = rng.choice([-1, 1], (6000, 60)) * scores / (1 - leverage)
    draws = ratios(design, hinges, flipped).max(axis=1)
    assert stats.ks_2samp(test.null_distribution_, draws).pvalue > 0.001


def test_flipped_sizes_are_the_errors_expected_squares_given_the_residuals(monkeypatch):
    rng = np.random.default_rng(0)
    x = np.sort(rng.lognormal(size=25))
    variances = (1 + x) ** 2
    y = x + np.sqrt(variances) * rng.normal(size=25)
    pattern = NoisePattern(variances, 0.0)
    monkeypatch.setattr(moderation, "noise_pattern", lambda *_, **__: pattern)
    grid = np.quantile(x, [0.2, 0.5, 0.8, 0.9])
    test = lr(grid=grid, n_resamples=20_000).fit(x[:, None], y)
    # Condition the normal errors on the contrasts that a straight line leaves.
    design = np.column_stack([x**0, x])
    contrasts = linalg.null_space(design.T)
    cross = variances[:, None] * contrasts
    precision = np.linalg.inv(contrasts.T @ cross)
    observed = contrasts.T @ y
    scale = observed @ precision @ observed / 23
    means = cross @ precision @ observed
    hidden = scale * (variances - np.diag(cross @ precision @ cross.T))
    flipped = rng.choice([-1, 1], (20_000, 25)) * np.sqrt(means**2 + hidden)
    draws = ratios(design, np.maximum(x[:, None] - grid, 0), flipped).max(axis=1)
    assert stats.ks_2samp(test.null_distribution_, draws).pvalue > 0.001


@pytest.mark.parametrize("n_values", [1, 2, 3, 12])
@pytest.mark.parametrize("frequency", [False, True])
def test_pseudo_residuals_are_those_of_a_line_through_each_neighbourhood(
    n_values, frequency
):
    rng = np.random.default_rng(0)
    values = np.sort(rng.lognormal(size=n_values))
    x = np.sort(np.append(values, rng.choice(values, 6)))
    y, weights = rng.normal(size=x.size), rng.integers(1, 4, x.size) * 1.0
    sample = Sample(x, np.empty((0, x.size)), y, weights, 0.0, frequency=frequency)
    expected = []
    for i, rank in enumerate(values.searchsorted(x)):
        near = np.isin(x, values[max(min(rank - 1, n_values - 3), 0) :][:3])
        design = np.column_stack([x**0, x])
        inverse = np.linalg.pinv(design.T @ (design * (near * weights)[:, None]), 1e-12)
        hat = design[i] @ inverse @ design.T * near * weights
        remaining = 1 - hat[i] / (weights[i] if frequency else 1)
        expected.append((y[i] - hat @ y) ** 2 / remaining if remaining > 1e-8 else 0)
    found = moderation._squared_pseudo_residuals(sample, y)
    assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


@quiet
def test_proportional_noise_in_a_short_dilution_series_seldom_passes_for_a_bend():
    x = 2.0 ** np.arange(8)
    samples = x * (1 + 0.1 * np.random.default_rng(0).normal(size=(300, 8)))
    test = lr(n_resamples=199)
    # The size is about 0.09. With a pattern from the line's own residuals it is 0.2.
    assert np.mean([test.fit(x[:, None], y).pvalue_ <= 0.05 for y in samples]) < 0.13


def test_a_bend_hidden_by_a_few_noisy_rows_is_warned_of_and_weights_reveal_it():
    radius, area = load_breast_cancer().data[:, [10, 13]].T
    with pytest.warns(ThresholdWarning, match="sup-F test does not reject.*weight"):
        assert lr().fit(radius[:, None], area).pvalue_ > 0.05
    assert lr().fit(radius[:, None], area, radius**-2).pvalue_ < 0.01


@quiet
def test_noisy_rows_far_out_in_x_do_not_pass_for_a_bend():
    rng = np.random.default_rng(0)
    test, pvalues = lr(n_resamples=99), []
    for _ in range(200):
        x = rng.lognormal(size=300)
        y = (1 + x) * (1 + 0.5 * rng.normal(size=300))
        pvalues.append(test.fit(x[:, None], y).pvalue_)
    assert np.mean(np.array(pvalues) <= 0.05) < 0.085


@quiet
def test_a_clear_bend_in_the_last_three_rows_does_not_pass_for_noise():
    x = np.arange(100.0)
    noise = 0.3 * np.random.default_rng(0).normal(size=(20, 100))
    samples = np.maximum(x - 96, 0) * 5 / 3 + noise
    assert all(lr(n_resamples=199).fit(x[:, None], y).pvalue_ < 0.05 for y in samples)


def test_at_the_mean_the_statistic_is_the_sup_f():
    X, y = make_bent_line(80, slope_change=-1, random_state=0)
    line, bent = (Regressor(n_thresholds=k).fit(X, y).loss_ for k in (0, 1))
    assert_allclose(lr().fit(X, y).statistic_, 76 * (line / bent - 1), rtol=0.01)


@pytest.mark.parametrize("clusters", [None, np.arange(1500) // 3])
@pytest.mark.parametrize("tau", [0.8, [0.2, 0.7]])
def test_the_gaussian_limit_agrees_with_the_flips(monkeypatch, tau, clusters):
    X, y = make_bent_line(1500, slope_change=0, heteroscedastic=True, random_state=0)
    flips = lr(tau, n_resamples=4000).fit(X, y, clusters=clusters)
    monkeypatch.setattr(sup_f, "_MOST_UNITS_TO_FLIP", 0)
    limit = lr(tau, n_resamples=4000).fit(X, y, clusters=clusters)
    critical = [np.quantile(t.null_distribution_, [0.5, 0.95]) for t in (flips, limit)]
    # Normal multipliers have the heavier tails, so the limit errs on the safe side.
    assert_allclose(critical[1] / critical[0], 1.04, atol=0.08)


@quiet
@pytest.mark.parametrize("design", ["rows", "clusters", "repeats"])
def test_a_few_rows_with_most_of_the_loss_keep_their_signs_among_thousands(
    monkeypatch, design
):
    rng = np.random.default_rng(1)
    x = rng.lognormal(size=4200)
    X, y = x[:, None], x**2 + rng.normal(size=4200)
    test, metadata = lr(n_resamples=2000), {}
    if design == "clusters":
        metadata["clusters"] = rng.permutation(4200) // 2
    if design == "repeats":
        test.set_params(weight_type="frequency")
        metadata["sample_weight"] = np.arange(4200) % 2 + 1
    largest = test.fit(X, y, **metadata).null_distribution_
    assert test.pvalue_ < 0.01
    monkeypatch.setattr(sup_f, "_MOST_UNITS_TO_FLIP", 4200)
    every = test.fit(X, y, **metadata).null_distribution_
    assert stats.ks_2samp(largest, every).pvalue > 0.001


def test_frequency_weights_equal_repeated_rows():
    X, y = make_bent_line(60, slope_change=-0.4, random_state=0)
    counts = np.arange(60) % 3 + 1
    weighted = lr(0.7, weight_type="frequency", n_resamples=6000).fit(X, y, counts)
    repeated = lr(0.7, n_resamples=6000).fit(X.repeat(counts, 0), y.repeat(counts))
    assert_allclose(weighted.statistic_, repeated.statistic_)
    draws = weighted.null_distribution_, repeated.null_distribution_
    assert stats.ks_2samp(*draws).pvalue > 0.001


def test_a_cluster_of_copies_counts_as_one_row():
    X, y = make_bent_line(60, slope_change=-0.5, random_state=0)
    once = lr(n_resamples=6000, cov_type="hc3").fit(X, y)
    copies = X.repeat(5, 0), y.repeat(5)
    declared = lr(n_resamples=6000, cov_type="hc3")
    declared.fit(*copies, clusters=np.arange(300) // 5)
    assert_allclose(declared.pvalue_, once.pvalue_, atol=0.02)
    assert lr().fit(*copies).pvalue_ < once.pvalue_ / 5


def late_bend():
    x = np.arange(1.0, 31)
    return x, 10 * np.maximum(x - 28, 0), 0.01


def step_test():
    x = np.linspace(0, 10, 7)
    return x, 2 * np.maximum(x - 6.5, 0), 0.1


@pytest.mark.parametrize("design", [late_bend, step_test])
def test_it_finds_an_obvious_bend_that_cusum_misses_and_cusum_says_so(design):
    x, curve, noise = design()
    X, y = x[:, None], curve + noise * np.random.default_rng(0).normal(size=x.size)
    assert lr().fit(X, y).pvalue_ < 0.05
    with pytest.warns(ThresholdWarning, match=r'does not reject.*method="lr"'):
        blind = ThresholdTest(random_state=0).fit(X, y)
    assert blind.pvalue_ > 0.05
    assert 'method="lr"' in " ".join(blind.summary().notes)


def test_too_few_rows_to_reject_are_named():
    x = np.arange(5.0)
    with pytest.warns(ThresholdWarning, match="no p-value is below about 0.062"):
        lr().fit(x[:, None], abs(x - 2.2) + 0.01 * np.sin(5 * x))


@quiet
@pytest.mark.parametrize("method", ["cusum", "lr"])
def test_a_grids_rounding_is_no_further_bend(method):
    pvalues = [
        ThresholdTest(method=method, n_thresholds=1, grid=7, random_state=0)
        .fit(*make_bent_line(2000, random_state=seed))
        .pvalue_
        for seed in range(20)
    ]
    assert np.sum(np.array(pvalues) < 0.05) <= 3


@pytest.mark.parametrize("method", ["cusum", "lr"])
def test_with_a_flat_side_the_verdict_says_what_was_rejected(method):
    X, y = make_bent_line(slope_change=0, random_state=0)
    test = ThresholdTest(method=method, flat="left", random_state=0).fit(X, y)
    words = " ".join(test.summary().facts)
    assert "evidence that y changes with x0" in words
    assert "evidence of a bend" not in words


def line_with_an_outlier(seed, error):
    x = np.linspace(10, 0, 30)
    y = x + np.random.default_rng(seed).normal(size=30)
    y[0] += error
    return x[:, None], y


@quiet
@pytest.mark.parametrize("method", ["cusum", "lr"])
def test_a_verdict_that_rests_on_one_row_names_it(method):
    def notes(error):
        test = ThresholdTest(method=method, n_resamples=199, random_state=0)
        fits = (test.fit(*line_with_an_outlier(seed, error)) for seed in range(20))
        return [" ".join(each.summary().notes) for each in fits]

    found = notes(10)
    assert sum("one outlying row, at position 0 (x0 = 10," in x for x in found) >= 17
    assert not any("Use method" in each for each in found)
    assert not any("outlying" in each for each in notes(0))


@quiet
def test_the_p_value_without_that_row_is_the_one_that_a_user_gets():
    X, y = line_with_an_outlier(0, 10)
    test = ThresholdTest(method="lr", random_state=0)
    without = test.fit(X[1:], y[1:]).pvalue_
    assert f"Without it, p = {without:.2g}." in " ".join(test.fit(X, y).summary().notes)
