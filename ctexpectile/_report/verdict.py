"""A test's result in words, and what to beware of in it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.testing.run import Outcome
from ctexpectile._model.shape import FLAT
from ctexpectile._report.checks import notes_of
from ctexpectile._report.document import Summary, Table
from ctexpectile._report.rounding import drawn_pvalue, number, stated, stretch
from ctexpectile._report.shapes import describe
from ctexpectile._result import Evidence, Result
from ctexpectile._warn import Note

_NAMES = {"cusum": "CUSUM", "lr": "sup-F"}
_TITLES = {"cusum": "Weighted CUSUM test", "lr": "Sup-F test"}
# A test that does not reject is warned of if a bend removes more than this share of the
# loss, with a large F. On a few rows some hinge often removes so much by chance, but
# seldom with so large an F. Smaller values would warn of more of those.
_LARGE_SHARES = {"cusum": 0.5, "lr": 0.2}
_LARGE_F = 15.0
_WHY_MISSED = {
    "cusum": 'It has little power on few rows, or near an end of x. Use method="lr".',
    "lr": "It has little power on very few rows, or where a few rows have most of the "
    "noise. If the noise's size changes with x, pass 1 / variance as sample_weight.",
}
# Two p-values differ by more than the draws' own error if they are so many standard
# errors apart. Fewer would report verdicts that another seed would change as well.
_ERRORS_APART = 2.0


class Trial(NamedTuple):
    """A test on some rows."""

    null: Result
    bent: Result | None  # the alternative's fit, if the draws needed it
    found: Outcome
    evidence: Evidence

    @property
    def rejects(self) -> bool:
        return bool(self.evidence.pvalues.min() <= self.evidence.significance)

    @property
    def least_pvalue(self) -> float:
        """What a wild bootstrap of these rows or clusters can reach."""
        return float(2 * 0.5 ** dependence_of(self.null.rows()).resampled_units(0)[0])

    @property
    def misses_strong_bend(self) -> bool:
        """Whether the test does not reject, although a bend would fit far better."""
        return (
            self.bent is None  # Only the null fit's scores swell with a bend.
            and self.found.share_removed > _LARGE_SHARES[self.evidence.method]
            and self.found.ratio > _LARGE_F
            and self.least_pvalue <= self.evidence.significance
            and not self.rejects
        )


def about_one_row(whole: Trial, rest: Trial, row: str) -> Iterator[Note]:
    """Yield a message if the ``rest`` of the rows give another verdict."""
    evidence = rest.evidence
    alpha, n_draws = evidence.significance, evidence.null_distribution.size
    error = (2 * alpha * (1 - alpha) / n_draws) ** 0.5
    change = abs(whole.evidence.pvalues.min() - evidence.pvalues.min())
    if whole.rejects != rest.rejects and change > _ERRORS_APART * error:
        what = "The verdict rests"
    elif whole.misses_strong_bend and not rest.misses_strong_bend:
        what = "What looks like a bend rests"
    else:
        return
    pvalue = drawn_pvalue(evidence.pvalues.min(), evidence.null_distribution.size)
    yield Note(
        "one-row",
        f"{what} on one outlying row, {row}. Without it, {stated(pvalue)}. Check that "
        "row, and report both results.",
    )


def about_test(trial: Trial, on_one_row: Sequence[Note]) -> Iterator[Note]:
    """Yield why a test has nothing to test, lacks power, or may have the wrong size."""
    null, _, found, evidence = trial
    sample = null.rows()
    yield from (infinite := notes_of(null, "infinite"))
    if not (found.draws.scales.any() or infinite):
        yield Note(
            "nothing-to-test",
            "The null model leaves nothing for a bend to explain: it fits the data "
            "exactly, as with a constant y or a perfectly straight line, or its "
            "covariates can imitate every bend. The p-value is 1.",
        )
    yield from notes_of(null, "few-clusters", "thin-side", "extreme-quantile", "ties")
    yield from on_one_row
    if trial.misses_strong_bend and not on_one_row:
        yield Note(
            "low-power",
            f"The {_NAMES[evidence.method]} test does not reject, although a "
            f"{null.layout.shape.noun} would remove "
            f"{min(found.share_removed, 0.99):.0%} of the loss or more. "
            + _WHY_MISSED[evidence.method],
        )
    is_wild = evidence.method == "lr" and trial.bent is None
    if is_wild and trial.least_pvalue > evidence.significance and not trial.rejects:
        n_units = dependence_of(sample).resampled_units(0)[0]
        yield Note(
            "too-few-units",
            f"With {n_units:g} rows or clusters, no p-value is below about "
            f"{trial.least_pvalue:.2g}, however clear the bend. Collect more data.",
        )


def summarise_test(evidence: Evidence) -> Summary:
    """Put the test in words, with a row for each level."""
    levels = list(
        zip(evidence.taus, evidence.statistics, evidence.pvalues, strict=True)
    )
    joint = len(levels) > 1
    pvalue = evidence.pvalues.min()
    significance = evidence.significance
    x_name, y_name = evidence.features.x_name, evidence.features.y_name
    n_thresholds, shape = evidence.n_thresholds, evidence.shape
    flat = shape.flat
    candidates, n_resamples = evidence.candidates, evidence.null_distribution.size
    subject = (
        "each expectile" if joint else f"the {evidence.taus[0]:g} {evidence.loss.kind}"
    )
    if evidence.loss.link_name:
        subject = f"the {evidence.loss.link_name} of {subject}"
    if n_thresholds:
        noun = "threshold" if n_thresholds == 1 else "thresholds"
        null = f"has {n_thresholds} {noun} in {x_name}"
        if flat:
            null += f", with flat={flat!r}"
    elif flat or (shape.jumps and shape.bounds == (FLAT,)):
        null = f"does not change with {x_name}"
    else:
        null = f"is a straight line in {x_name}"
    noun = "jump or bend" if shape.jumps and shape.can_bend else shape.noun
    bend = f"a further {noun}" if n_thresholds else f"a {noun}"
    if pvalue > significance:
        verdict = f"do not reject the null hypothesis. That does not rule out {bend}."
    elif shape.through is not None or (flat is None and not shape.holds_line):
        verdict = (
            f"reject the null hypothesis. Either there is {bend}, or a slope or point "
            "that the shape fixes is wrong; to tell which, leave it free."
        )
    elif flat is None:
        verdict = f"reject the null hypothesis. There is evidence of {bend}."
    elif n_thresholds == 0:
        verdict = (
            f"reject the null hypothesis. There is evidence that {y_name} changes with "
            f"{x_name}. A sloping straight line would give that too; to test for a "
            f"{noun}, use flat=None."
        )
    else:
        verdict = (
            f"reject the null hypothesis. Either there is {bend}, or a segment that is "
            "held flat has a slope; to tell which, use flat=None."
        )
    facts = [
        evidence.description,
        f"Null hypothesis: {subject} of {y_name} {null}.",
        *describe(shape, evidence.features, n_thresholds),
        f"Alternative: {'at least one' if joint else 'it'} has {bend} somewhere "
        f"{stretch(evidence.features.axis, candidates[0], candidates[-1])}"
        + (f", with flat={flat!r}." if flat else "."),
        f"Result: {stated(drawn_pvalue(pvalue, n_resamples))} from {n_resamples:,} "
        f"draws. At significance {significance:g}, {verdict}",
    ]
    header = ["statistic", "adjusted p-value" if joint else "p-value"]
    rows = [
        [f"{tau:g}", number(value, 3), drawn_pvalue(p, n_resamples), ""]
        for tau, value, p in levels
    ]
    keys = ("tau", "statistic", "pvalue")
    records = [dict(zip(keys, row, strict=True)) for row in levels]
    title = f"{_TITLES[evidence.method]} for a threshold in {x_name}"
    return Summary(
        title,
        facts,
        [Table("tau", header, rows)],
        [note.text for note in evidence.remarks],
        records,
        ["tau"],
    )
