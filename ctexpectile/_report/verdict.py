"""The contents of a threshold test's summary."""

from ctexpectile._report.document import Summary, Table, number
from ctexpectile._result import Evidence


def summarise_test(evidence: Evidence) -> Summary:
    """Put the test in words, with a row for each level."""
    levels = list(
        zip(evidence.taus, evidence.statistics, evidence.pvalues, strict=True)
    )
    joint = len(levels) > 1
    pvalue, significance = evidence.pvalues.min(), evidence.significance
    x_name, show = evidence.features.x_name, evidence.features.axis.show
    n_thresholds, flat = evidence.n_thresholds, evidence.shape.flat
    candidates, n_resamples = evidence.candidates, evidence.null_distribution.size
    subject = "each expectile" if joint else f"the {evidence.taus[0]:g} expectile"
    if n_thresholds == 1:
        null = f"has 1 threshold in {x_name}"
    elif n_thresholds:
        null = f"has {n_thresholds} thresholds in {x_name}"
    elif flat:
        null = f"does not change with {x_name}"
    else:
        null = f"is a straight line in {x_name}"
    bend = "a further bend" if n_thresholds else "a bend"
    if pvalue <= significance:
        verdict = f"reject the null hypothesis. There is evidence of {bend}."
    else:
        verdict = f"do not reject the null hypothesis. That does not rule out {bend}."
    facts = [
        evidence.description,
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
    title = f"Weighted CUSUM test for a threshold in {x_name}"
    return Summary(
        title,
        facts,
        [Table("tau", header, rows)],
        list(evidence.remarks),
        records,
        ["tau"],
    )
