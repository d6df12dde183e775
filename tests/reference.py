"""Slow, plain implementations that share no code with the package."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy.optimize import linprog, minimize, minimize_scalar
from scipy.special import expit, xlogy


def loss_sum(residuals, tau, weights):
    return np.sum(weights * np.where(residuals > 0, tau, 1 - tau) * residuals**2)


def als(design, y, tau, weights=None):
    """Return the coefficients and the loss sum, by damped reweighting on lstsq."""
    weights = np.ones(len(y)) if weights is None else weights
    scale = np.abs(design).max(axis=0, initial=0)
    scale[scale == 0] = 1
    design = design / scale
    root = np.sqrt(weights)
    coef = np.linalg.lstsq(design * root[:, None], y * root, rcond=1e-11)[0]
    for _ in range(500):
        residuals = y - design @ coef
        loss = loss_sum(residuals, tau, weights)
        root = np.sqrt(weights * np.where(residuals > 0, tau, 1 - tau))
        step = np.linalg.lstsq(design * root[:, None], residuals * root, rcond=1e-11)[0]
        if np.sum((root * (design @ step)) ** 2) <= 1e-15 * loss + 1e-28:
            break
        for _ in range(40):
            if loss_sum(y - design @ (coef + step), tau, weights) < loss:
                break
            step /= 2
        else:
            break
        coef = coef + step
    return coef / scale, loss_sum(y - design @ coef, tau, weights)


def _fit_lines(x, z, y, tau, weights, points, gaps, flat):
    """Fit hinges at the points and broken lines at the gaps.

    Returns the loss, or infinity if some pair of lines meets outside its gap.
    """
    columns, slope_at_right = [np.ones_like(x), x], [0, 1]
    for point in points:
        columns.append(np.maximum(x - point, 0))
        slope_at_right.append(1)
    for low, _ in gaps:
        columns += [(x - low) * (x > low), 1.0 * (x > low)]
        slope_at_right += [1, 0]
    design = np.column_stack([*columns, z])
    rules = []
    if flat in ("left", "both"):
        rules.append(np.eye(design.shape[1])[1])
    if flat in ("right", "both"):
        rules.append(np.r_[slope_at_right, np.zeros(z.shape[1])])
    free = np.eye(design.shape[1])
    if rules:
        free = np.linalg.svd(np.array(rules, dtype=float))[2][len(rules) :].T
    coef, loss = als(design @ free, y, tau, weights)
    coef = (free @ coef)[2 + len(points) :]
    for k, (low, high) in enumerate(gaps):
        slope, jump = coef[2 * k : 2 * k + 2]
        if slope == 0 or not 0 <= -jump / slope <= high - low:
            return np.inf
    return loss


def loss_at(x, z, y, tau, thresholds, weights=None, flat=None):
    """Return the least mean loss at fixed thresholds."""
    weights = np.ones(len(y)) if weights is None else weights
    return _fit_lines(x, z, y, tau, weights, thresholds, [], flat) / weights.sum()


def _places(x, low, high):
    knots = np.unique(np.r_[low, x[(x > low) & (x < high)], high])
    return sorted([(t, t) for t in knots] + list(itertools.pairwise(knots)))


def holds_segment(x, weights, low, high, trim):
    rows = (x >= low) & (x <= high)
    share = weights[rows].sum() / weights.sum()
    return share >= trim - 1e-10 and np.unique(x[rows]).size >= 2


def best_loss(x, z, y, tau, span, weights=None, flat=None, n_thresholds=1, trim=0.05):
    """Return the least mean loss over every combination of data values and gaps."""
    weights = np.ones(len(y)) if weights is None else weights
    best = np.inf
    for places in itertools.combinations(_places(x, *span), n_thresholds):
        middles = [np.mean(place) for place in places]
        pairs = itertools.pairwise(middles)
        if all(holds_segment(x, weights, a, b, trim) for a, b in pairs):
            points = [low for low, high in places if low == high]
            gaps = [(low, high) for low, high in places if low < high]
            best = min(best, _fit_lines(x, z, y, tau, weights, points, gaps, flat))
    return best / weights.sum()


def best_pair_loss(x, z, y, tau, span, weights=None, flat=None, trim=0.05):
    """As ``best_loss`` for two thresholds, with all pairs of places solved at once."""
    weights = np.ones(len(y)) if weights is None else weights
    if flat == "right":
        x, span, flat = -x, (-span[1], -span[0]), "left"
    places = np.array(_places(x, *span))
    middles, values = places.mean(axis=1), np.unique(x)
    shares = (x <= middles[:, None]) @ weights - ((x < middles[:, None]) @ weights)[
        :, None
    ]
    counts = (
        values.searchsorted(middles, "right") - values.searchsorted(middles)[:, None]
    )
    pairs = np.argwhere((shares >= (trim - 1e-10) * weights.sum()) & (counts >= 2))
    lows, widths = places[pairs, 0], np.ptp(places[pairs], axis=-1)
    hinges = np.maximum(x - lows[..., None], 0)
    steps = (x > lows[..., None]) * (widths[..., None] > 0)
    if flat == "both":
        hinges = hinges[:, :1] - hinges[:, 1:]
    line = np.vstack([x**0, x - x.mean()][: 1 + (flat is None)] + list(z.T))
    design = np.hstack([steps, hinges, np.tile(line, (len(pairs), 1, 1))])
    coef, losses = _als_at_once(design, y, tau, weights)
    changes = coef[:, 2:3] * [1, -1] if flat == "both" else coef[:, 2:4]
    meets = coef[:, :2] * (coef[:, :2] + changes * widths) <= 0
    return losses[meets.all(axis=1)].min() / weights.sum()


def _als_at_once(designs, y, tau, weights):
    """As ``als``, for a stack of designs with one variable to a row."""
    scales = np.linalg.norm(designs, axis=-1, keepdims=True).clip(1e-100)
    designs, ridge = designs / scales, 1e-14 * np.eye(designs.shape[1])
    coef, residuals = np.zeros(designs.shape[:2]), np.tile(y, (len(designs), 1))

    def loss(residuals):
        return (np.where(residuals > 0, tau, 1 - tau) * residuals**2) @ weights

    rest = np.arange(len(designs))
    for _ in range(500):
        design, r = designs[rest], residuals[rest]
        weighted = design * (np.where(r > 0, tau, 1 - tau) * weights)[:, None]
        gradient = weighted @ r[..., None]
        step = np.linalg.solve(weighted @ design.swapaxes(1, 2) + ridge, gradient)
        before, move = loss(r), (step.swapaxes(1, 2) @ design)[:, 0]
        going = (step * gradient).sum(axis=(1, 2)) > 1e-13 * before + 1e-26
        length = np.ones(len(rest))
        for _ in range(40):
            worse = going & (loss(r - length[:, None] * move) >= before)
            length[worse] /= 2
            if not worse.any():
                break
        coef[rest] += length[:, None] * step[..., 0]
        residuals[rest] -= length[:, None] * move
        rest = rest[going & ~worse]
        if not rest.size:
            break
    return coef / scales[..., 0], loss(residuals)


def pair_sample(seed, sizes=(10, 81)):
    """As ``awkward_sample``, and a flat side: with close bends, a jump, or none."""
    x, z, y, weights, _ = awkward_sample(seed, sizes, n_bends=[2, 0, 0, 0][seed % 4])
    rng = np.random.default_rng([seed, 2])
    place, width = np.quantile(x, rng.uniform(0.2, 0.7)), 0.4 * x.std()
    y += [0, 0, 4 * (x > place), 6 * np.clip((x - place) / width, 0, 1)][seed % 4]
    tau = float(rng.choice([0.05, 0.2, 0.5, 0.5, 0.8, 0.95]))
    return x, z, y, weights, tau, [None, "left", None, "right", "both"][seed % 5]


def _fit_shaped(x, z, y, tau, weights, places, bounds, through):
    """Fit a line to each segment, for every way to hold slopes on their bounds.

    Lines meet at a place that is a point. They must come out to meet in a gap.
    """
    count = len(places) + 1
    centre = x.mean()
    lows = np.array([low for low, _ in places])

    def lines(x, z):
        own = np.eye(count)[(x[:, None] > lows).sum(axis=1)]
        return np.hstack([own, own * (x[:, None] - centre), z])

    design = lines(x, z)
    unit = np.eye(design.shape[1])

    def jump(k, at):
        return (
            unit[k + 1]
            - unit[k]
            + (unit[count + k + 1] - unit[count + k]) * (at - centre)
        )

    rules = [(jump(k, low), 0.0) for k, (low, high) in enumerate(places) if low == high]
    if through is not None:
        point = lines(np.array(through[:1]), np.zeros((1, z.shape[1])))
        rules.append((point[0], through[1]))
    options = [
        [low] if low == high else [None, *filter(np.isfinite, (low, high))]
        for low, high in bounds
    ]
    best = np.inf
    for held in itertools.product(*options):
        more = [(unit[count + k], c) for k, c in enumerate(held) if c is not None]
        rows, values = map(np.array, zip(*rules, *more, (0 * unit[0], 0), strict=True))
        particular = np.linalg.lstsq(rows, values, rcond=None)[0]
        free = np.linalg.svd(rows)[2][len(rows) - 1 :].T
        reduced = design @ free
        reduced[:, abs(reduced).max(axis=0) < 1e-12] = 0.0
        coef, loss = als(reduced, y - design @ particular, tau, weights)
        coef = particular + free @ coef
        slopes = coef[count : 2 * count]
        meets = all(
            low == high or (jump(k, low) @ coef) * (jump(k, high) @ coef) <= 0
            for k, (low, high) in enumerate(places)
        )
        if meets and abs(slopes - slopes.clip(*np.transpose(bounds))).max() < 1e-11:
            best = min(best, loss)
    return best


def shaped_loss(x, z, y, tau, ranges, bounds, through=None, weights=None, trim=0.05):
    """Return the least mean loss with a range for each threshold and each slope."""
    weights = np.ones(len(y)) if weights is None else weights
    marks = x if through is None else np.append(x, through[0])
    best, is_known = np.inf, [low == high for low, high in bounds[1:-1]]
    if is_known == [True]:  # That segment may have no length.
        both = [(max(low for low, _ in ranges), min(high for _, high in ranges))]
        if both[0][0] <= both[0][1]:
            outer = [bounds[0], bounds[2]]
            best = (
                shaped_loss(x, z, y, tau, both, outer, through, weights) * weights.sum()
            )
    for places in itertools.product(*(_places(marks, *span) for span in ranges)):
        pairs = itertools.pairwise(np.mean(place) for place in places)
        if all(
            a < b if known else holds_segment(x, weights, a, b, trim)
            for (a, b), known in zip(pairs, is_known, strict=True)
        ):
            loss = _fit_shaped(x, z, y, tau, weights, places, bounds, through)
            best = min(best, loss)
    return best / weights.sum()


def awkward_shape(seed, x, n_thresholds=1):
    """Return bounds for each slope, which may or may not bind, and perhaps a point."""
    rng = np.random.default_rng([seed, 1])
    inf = np.inf
    kinds = [(-inf, inf), (0, inf), (-inf, 0), (0.5, 1.5), (-9, 9), (1, inf), (0, 0)]
    kinds += [(-inf, 1), (1, 1), (-0.5, -0.5)]
    while True:
        bounds = [kinds[k] for k in rng.integers(len(kinds), size=n_thresholds + 1)]
        if rng.random() < 0.3:
            bounds = bounds[:1] * len(bounds)
        if not any(a == b == a[::-1] for a, b in itertools.pairwise(bounds)):
            break
    x0 = rng.choice([x.min() - 1, x.min(), np.median(x), x.mean(), x.max() + 2])
    return bounds, (x0, x0 + rng.normal()) if rng.random() < 0.4 else None


def ingredients(model, X, y, weights=1.0, split_ties=False):
    """Return the Jacobian, the residuals, their weights and the Hessian."""
    x, t = X[:, :1], model.thresholds_
    halved = split_ties & (x == t)
    steps = -model.slope_changes_ * ((x > t) + halved / 2)
    jacobian = np.hstack([x**0, x, np.maximum(x - t, 0), X[:, 1:], steps])
    r = y - model.predict(X)
    w = np.where(r > 0, model.tau, 1 - model.tau) * weights
    return jacobian, r, w, jacobian.T * w @ jacobian


def leverages(design, weights):
    inverse = np.linalg.inv(design.T * weights @ design)
    return weights * np.sum(design @ inverse * design, axis=1)


def moderated_weights(design, omega, m=1.0):
    """Return the rows' weights in the moderated sandwich's bread."""
    h, g = leverages(design, m * omega), leverages(design, m)
    own = omega * (1 - h) / (1 - g)
    d = omega.mean() / omega.max() * (1 - g) / g
    return m * (d * own + 4 * np.average(own, weights=1 - g)) / (d + 4)


def influence(model, X, y, weights=1.0, split_ties=False):
    jacobian, r, w, hessian = ingredients(model, X, y, weights, split_ties)
    leverage = w * np.sum(jacobian @ np.linalg.inv(hessian) * jacobian, axis=1)
    return np.linalg.solve(hessian, jacobian.T * w * r / (1 - leverage))


def held_at(model, X, y, weights, place):
    """Refit with one threshold held, keeping the best fit's weights and hc3 scores.

    The influences are of the intercept, the slope, its change and the covariates.
    """
    jacobian, r, w, hessian = ingredients(model, X, y, weights, True)
    leverage = w * np.sum(jacobian @ np.linalg.inv(hessian) * jacobian, axis=1)
    scores, x, best = w * r / (1 - leverage), X[:, 0], model.threshold_
    design = np.column_stack([x**0, x, np.maximum(x - place, 0), X[:, 1:]])
    solver = np.linalg.solve(design.T * w @ design, design.T)
    coef = solver @ (w * y)
    left = y - design @ coef
    ramp = np.heaviside(x - best, 0.5)
    if place != best:
        ramp = (np.maximum(x - best, 0) - design[:, 2]) / (place - best)
    ramp -= design @ (solver @ (w * ramp))
    size = np.linalg.norm(ramp * scores)
    return SimpleNamespace(
        coef=coef,
        influence=solver * scores,
        excess=w @ (left**2 - r**2),
        scale=size**2 / (w @ ramp**2),
        pull=ramp @ (w * left) / size,
        pull_terms=ramp * scores / size,
    )


def awkward_sample(seed, sizes=(12, 60), n_bends=1):
    """Return x, z, y, weights and tau, mixing ties, weights, covariates and tails."""
    rng = np.random.default_rng(seed)
    n = rng.integers(*sizes)
    x = [rng.uniform(-2, 4, n), rng.lognormal(size=n), rng.integers(0, 12, n) / 2][
        seed % 3
    ]
    z = rng.normal(size=(n, rng.integers(3)))
    y = x + z.sum(axis=1) + rng.standard_t(rng.choice([2, 4, 100]), n)
    for _ in range(n_bends):
        bend = np.quantile(x, rng.uniform(0.15, 0.85))
        y += rng.choice([0, 0.5, -2, 3]) * np.maximum(x - bend, 0)
    weights = rng.lognormal(size=n) if rng.random() < 0.4 else None
    tau = rng.choice([0.01, 0.05, 0.2, 0.5, 0.7, 0.9, 0.99])
    return x, z, y, weights, float(tau)


def deviance_loss(family, y, eta, tau, weights):
    """Return the summed asymmetric deviance, and its gradient in eta."""
    if family == "poisson":
        mu = np.exp(np.minimum(eta, 200))
        deviances = xlogy(y, y) - y * eta - y + mu
    else:
        mu = expit(eta)
        deviances = xlogy(y, y) + xlogy(1 - y, 1 - y) - y * eta + np.logaddexp(0, eta)
    sides = weights * np.where(y > mu, tau, 1 - tau)
    return 2 * sides @ deviances, 2 * sides * (mu - y)


def deviance_at(family, x, z, y, tau, weights, threshold, bounds):
    """Return the least deviance at one threshold, with bounds on the two slopes."""
    design = np.column_stack(
        [np.minimum(x - threshold, 0), np.maximum(x - threshold, 0), x**0, z]
    )
    sizes = np.maximum(abs(design).max(axis=0), 1e-9)
    limits = np.vstack([bounds, [[-np.inf, np.inf]] * (1 + z.shape[1])])
    limits = limits * sizes[:, None]

    def objective(coef):
        loss, gradient = deviance_loss(family, y, design @ (coef / sizes), tau, weights)
        return loss, gradient @ design / sizes

    return minimize(
        objective,
        np.zeros(len(sizes)).clip(*limits.T),
        jac=True,
        bounds=limits,
        method="L-BFGS-B",
        options={"ftol": 1e-15, "gtol": 1e-9},
    ).fun


def least_by_enumeration(loss_at, x, low, high):
    """Return the least loss at any x in the range, or in any gap by Brent's method."""
    knots = np.union1d(x[(low < x) & (x < high)], [low, high])
    in_gaps = [
        minimize_scalar(loss_at, bounds=gap, options={"xatol": 1e-7}).fun
        for gap in itertools.pairwise(knots)
    ]
    return min([*map(loss_at, knots), *in_gaps])


def family_sample(seed):
    """Return the options of a small fit under a link, and x, z, y and the weights."""
    rng = np.random.default_rng(seed)
    n, family = rng.integers(14, 32), ("poisson", "binomial")[seed % 2]
    x = rng.uniform(0, 10, n).round(rng.choice([0, 6]))
    z = rng.normal(size=(n, rng.integers(2)))
    weights = rng.integers(1, 12, n) if rng.random() < 0.6 else np.ones(n, dtype=int)
    eta = rng.choice([-0.4, 0, 0.4]) * np.maximum(x - 5, 0) + z.sum(axis=1) / 3
    if family == "poisson":
        y = rng.poisson(weights * np.exp(eta + rng.choice([-0.5, 2]))) / weights
    else:
        y = rng.binomial(weights, expit(eta)) / weights
    free = (-np.inf, np.inf)
    shapes = [
        [free, free],
        [(0, 0), free],
        [(0, np.inf)] * 2,
        [(-0.1, 0.2), (0.1, 0.1)],
    ]
    options = {
        "family": family,
        "tau": (0.5, 0.15, 0.9)[seed % 3],
        "slope_bounds": shapes[rng.choice(4, p=[0.55, 0.15, 0.15, 0.15])],
        "trim": 0.05,
    }
    return options, x, z, y, weights


def best_family_loss(options, x, z, y, weights, ends):
    """Return the least mean loss of a ``family_sample``, over a range of thresholds."""
    family, tau, bounds = (options[k] for k in ("family", "tau", "slope_bounds"))

    def loss_at(threshold):
        return deviance_at(family, x, z, y, tau, weights, threshold, bounds)

    return least_by_enumeration(loss_at, x, *ends) / weights.sum()


def quantile_sample(seed):
    """Return the options of a small quantile fit, and x, z, y and the weights."""
    rng = np.random.default_rng(seed)
    n = rng.integers(12, 40)
    x = rng.uniform(0, 10, n).round(rng.choice([0, 6]))
    category = 1.0 * (np.arange(n)[:, None] % 3 == [1, 2])
    z = [np.empty((n, 0)), rng.normal(size=(n, 1)), category][rng.integers(3)]
    weights = rng.lognormal(size=n) if rng.random() < 0.4 else np.ones(n)
    y = rng.choice([-1, 0, 1]) * np.maximum(x - 5, 0) + z.sum(axis=1)
    y = (y + rng.standard_t(2, n)).round(rng.choice([0, 6]))
    free = (-np.inf, np.inf)
    shapes = [[free] * 2, [(0, 0), free], [(0, np.inf)] * 2, [(-0.1, 0.2), (0.5, 0.5)]]
    options = {
        "quantile": (0.5, 0.1, 0.75)[seed % 3],
        "slope_bounds": shapes[rng.choice(4, p=[0.55, 0.15, 0.15, 0.15])],
        "trim": 0.05,
    }
    return options, x, z, y, weights


def best_pinball_loss(options, x, z, y, weights, ends):
    """Return the least mean loss of a ``quantile_sample``, over a range of thresholds.

    In each gap of x, a linear programme fits a line to the rows on either side, on
    condition that the two lines cross within the gap, upward or downward.
    """
    tau, n = options["quantile"], len(y)
    knots = np.union1d(x[(ends[0] < x) & (x < ends[1])], ends)
    costs = np.r_[np.zeros(4 + z.shape[1]), tau * weights, (1 - tau) * weights]
    bounds = [*options["slope_bounds"], *[(None, None)] * (2 + z.shape[1])]
    bounds += [(0, None)] * 2 * n
    losses = []
    for (a, b), sign in itertools.product(itertools.pairwise(knots), (-1, 1)):
        left = 1.0 * (x <= a)
        lines = np.column_stack([left * x, (1 - left) * x, left, 1 - left, z])
        crossing = np.zeros((2, costs.size))
        crossing[:, :4] = [[a, -a, 1, -1], [-b, b, -1, 1]]
        rows = np.hstack([lines, np.eye(n), -np.eye(n)])
        found = linprog(costs, sign * crossing, [0, 0], rows, y, bounds)
        losses.append(found.fun if found.success else np.inf)
    return min(losses) / weights.sum()


def two_column_sample(seed, sizes=(25, 60)):
    """Return X and y, with a bend of any strength in each of two columns."""
    rng = np.random.default_rng(seed)
    n, correlation = rng.integers(*sizes), rng.choice([0, 0.7, -0.9])
    X = rng.multivariate_normal([5, 5], [[4, 4 * correlation], [4 * correlation, 4]], n)
    changes = rng.choice([0.5, 1.5], 2) * [1, -1]
    return X, np.maximum(X - [4.5, 5.5], 0) @ changes + rng.normal(size=n)


def best_two_column_loss(X, y, trim):
    """Return the least mean loss at the mean, over every pair of values and gaps.

    In a gap, a bend is hinges at both its ends whose coefficients have one sign.
    """
    options = []
    for x in X.T:
        ends = [s * np.quantile(s * x, trim, method="inverted_cdf") for s in (1, -1)]
        knots = np.unique(x[(ends[0] <= x) & (x <= ends[1])])
        knots = knots[(np.unique(x)[1] <= knots) & (knots <= np.unique(x)[-2])]
        hinges = np.maximum(x - knots[:, None], 0)
        options.append([hinges[:, None], np.stack([hinges[:-1], hinges[1:]], axis=1)])
    line = np.linalg.qr(np.column_stack([np.ones(len(y)), X]))[0]
    y, least = y - line @ (line.T @ y), np.inf
    for first, second in itertools.product(*options):
        first, second = (each - each @ line @ line.T for each in (first, second))
        pairs = np.array(list(itertools.product(range(len(first)), range(len(second)))))
        designs = np.concatenate([first[pairs[:, 0]], second[pairs[:, 1]]], axis=1)
        coef = np.einsum(
            "ijk,ij->ik", np.linalg.pinv(designs), y[None].repeat(len(pairs), 0)
        )
        losses = ((y - np.einsum("ik,ikn->in", coef, designs)) ** 2).sum(axis=1)
        size = first.shape[1]
        is_bend = (coef[:, 0] * coef[:, size - 1] >= 0) & (
            coef[:, size] * coef[:, -1] >= 0
        )
        least = min(least, losses[is_bend].min(initial=np.inf))
    return least / 2 / len(y)
