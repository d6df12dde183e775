"""Tables 1 to 3 of Zhang and Li (arXiv:1611.02609), beside their printed values."""

import csv
from pathlib import Path

import numpy as np

from benchmarks.report import table
from benchmarks.studies.designs import PARAMETERS, TRUTH, Design, covers, paper_designs
from benchmarks.studies.runner import Runner
from ctexpectile import BentLineExpectileRegressor, ThresholdTest

WINDOW = (0.5, 2.5)
N_SAMPLES = 1000
N_REPEATS = 20
SLOPE_CHANGES = (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0)


def _printed(name: str) -> dict[Design, list[dict[str, str]]]:
    rows: dict[Design, list[dict[str, str]]] = {}
    with (Path(__file__).parents[1] / "paper" / f"{name}.csv").open() as file:
        for row in csv.DictReader(file):
            design = Design(
                row["scenario"], row["error"], float(row["tau"]), int(row["n"])
            )
            rows.setdefault(design, []).append(row)
    return rows


def _beside(ours: float, printed: float, spread: float, count: int) -> str:
    """Mark a difference beyond three standard errors. ``spread`` is one sample's."""
    error = spread * np.sqrt(1 / count + 1 / N_SAMPLES)
    text = f"{ours:.3f} ({printed:.3f})"
    return f"**{text}**" if abs(ours - printed) > 3 * error + 0.0005 else text


def _shares(hits: np.ndarray, printed: float) -> str:
    pooled = (hits.sum() + printed * N_SAMPLES) / (hits.size + N_SAMPLES)
    return _beside(hits.mean(), printed, np.sqrt(pooled * (1 - pooled)), hits.size)


def _tally(rows: list[list], columns: dict[str, slice]) -> str:
    counts = []
    for name, part in columns.items():
        cells = [cell for row in rows for cell in row[part]]
        counts.append(
            f"{name} {sum(c.startswith('**') for c in cells)} of {len(cells)}"
        )
    return f"Cells in bold: {', '.join(counts)}."


def _estimate(rng: np.random.Generator, *design: object) -> list[np.ndarray]:
    cell = Design(*design)
    model = BentLineExpectileRegressor(cell.tau, threshold_range=WINDOW, cov_type="hc0")
    model.fit(*cell.draw(rng))
    covered = covers(model.conf_int(method="wald"), TRUTH)
    return [model.params_ - TRUTH, model.standard_errors(), covered]


def estimation(runner: Runner) -> str:
    designs, printed, rows = paper_designs(), _printed("estimation"), []
    names, doubtful = ["bias", "SD", "ESE", "CP"], []
    for design, result in zip(
        designs, runner.run(_estimate, designs, N_SAMPLES), strict=True
    ):
        for row in printed[design]:
            errors, standard, covered = result[
                ..., PARAMETERS.index(row["parameter"])
            ].T
            sd, count = errors.std(ddof=1), errors.size
            spread_of_sd = np.std((errors - errors.mean()) ** 2) / (2 * sd)
            cells = [
                _beside(errors.mean(), float(row["bias"]), sd, count),
                _beside(sd, float(row["sd"]), spread_of_sd, count),
                _beside(
                    np.nanmean(standard), float(row["ese"]), np.nanstd(standard), count
                ),
                _shares(covered, float(row["cp"])),
            ]
            rows.append([*map(str, design), row["parameter"], *cells])
            doubtful += [
                (design, row["parameter"], name, row[name.lower()])
                for name, cell in zip(names, cells, strict=True)
                if cell.startswith("**")
            ]
    tally = _tally(rows, {name: slice(5 + k, 6 + k) for k, name in enumerate(names)})
    cells = table([*Design._fields, "parameter", *names], rows)
    return f"{tally}\n\n{_second_look(runner, doubtful)}\n\n{cells}"


def _repeat_study(rng: np.random.Generator, *design: object) -> list[np.ndarray]:
    """As ``_estimate``, under a name that gives it seeds of its own."""
    return _estimate(rng, *design)


def _second_look(runner: Runner, doubtful: list[tuple[Design, str, str, str]]) -> str:
    """Repeat the whole study for the cells in bold, to show how far it can vary."""
    designs = list(dict.fromkeys(design for design, *_ in doubtful))
    if not (designs and runner.full):
        return ""
    results = runner.run(_repeat_study, designs, N_REPEATS * N_SAMPLES)
    results = results.reshape(len(designs), N_REPEATS, N_SAMPLES, 3, -1)
    rows = []
    for design, parameter, name, printed in doubtful:
        own = results[designs.index(design), ..., PARAMETERS.index(parameter)]
        values = {
            "bias": own[..., 0].mean(axis=1),
            "SD": own[..., 0].std(axis=1, ddof=1),
            "ESE": np.nanmean(own[..., 1], axis=1),
            "CP": own[..., 2].mean(axis=1),
        }[name]
        spread = np.quantile(values, [0, 0.5, 1])
        rows.append([*map(str, design), parameter, name, float(printed), *spread])
    header = [
        "parameter",
        "figure",
        "printed",
        f"least of {N_REPEATS}",
        "median",
        "greatest",
    ]
    return table([*Design._fields, *header], rows)


def _reject(rng: np.random.Generator, design: Design, slope_change: float) -> bool:
    test = ThresholdTest(
        design.tau, cov_type="hc0", threshold_range=WINDOW, random_state=rng
    )
    return test.fit(*design.draw(rng, slope_change=slope_change)).pvalue_ <= 0.05


def power(runner: Runner) -> str:
    designs, printed, rows = paper_designs(sizes=(200,)), _printed("power"), []
    cells = [(design, change) for design in designs for change in SLOPE_CHANGES]
    results = dict(zip(cells, runner.run(_reject, cells, N_SAMPLES), strict=True))
    for design in designs:
        rates = {
            float(row["beta2"]): float(row["rejection_rate"]) for row in printed[design]
        }
        shares = [_shares(results[design, each], rates[each]) for each in SLOPE_CHANGES]
        rows.append([*map(str, design[:3]), *shares])
    header = [*Design._fields[:3], *(f"beta2 = {each:g}" for each in SLOPE_CHANGES)]
    return (
        f"{_tally(rows, {'rejection rate': slice(3, None)})}\n\n{table(header, rows)}"
    )
