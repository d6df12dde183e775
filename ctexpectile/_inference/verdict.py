"""The contents of a threshold test's summary."""

from ctexpectile._inference.report import Summary, Table, number
from ctexpectile._inference.summary import Labels
from ctexpectile._typing import Array


def summarise_test(
    labels: Labels,
    levels: Array,
    *,
    data: str,
    n_thresholds: int,
    flat: str | None,
    candidates: Array,
    n_resamples: int,
    significance: float,
    notes: list[str],
) -> Summary:
    """Put the test in words. ``levels`` has rows of tau, statistic and p-value."""
    joint, pvalue, show = len(levels) > 1, levels[:, 2].min(), labels.scale.show
    subject = "each expectile" if joint else f"the {levels[0, 0]:g} expectile"
    if n_thresholds:
        null = f"has {n_thresholds} threshold{'s' * (n_thresholds > 1)} in {labels.x}"
    else:
        null = (
            f"{'does not change with' if flat else 'is a straight line in'} {labels.x}"
        )
    bend = "a further bend" if n_thresholds else "a bend"
    if pvalue <= significance:
        verdict = f"reject the null hypothesis. There is evidence of {bend}."
    else:
        verdict = f"do not reject the null hypothesis. That does not rule out {bend}."
    facts = [
        data,
        f"Null hypothesis: {subject} of y {null}.",
        f"Alternative: {'at least one' if joint else 'it'} has {bend} between "
        f"{show(candidates[0])} and {show(candidates[-1])}"
        + (f", with flat={flat!r}." if flat else "."),
        f"Result: p = {pvalue:.3g} from {n_resamples:,} draws. At significance "
        f"{significance:g}, {verdict}",
    ]
    header = ["statistic", "adjusted p-value" if joint else "p-value"]
    rows = [[f"{tau:g}", number(value), f"{p:.3g}", ""] for tau, value, p in levels]
    keys = ("tau", "statistic", "pvalue")
    records = [dict(zip(keys, row, strict=True)) for row in levels]
    title = f"Weighted CUSUM test for a threshold in {labels.x}"
    return Summary(title, facts, [Table("tau", header, rows)], notes, records, ["tau"])
