"""Results of tests, which print their hypotheses in words."""

from dataclasses import dataclass
from typing import ClassVar

from scipy.special import chdtrc

from ctexpectile._report import rounding


def in_words(
    null: str, alternative: str, statistic: float, df: float, pvalue: float
) -> str:
    """State a chi-squared test's hypotheses and its result."""
    noun = "degree" if round(df, 1) == 1 else "degrees"
    p = rounding.stated(rounding.pvalue(pvalue, in_sentence=True))
    return (
        f"Null hypothesis: {null}.\nAlternative: {alternative}.\nResult: chi-square = "
        f"{statistic:.2f} on {round(df, 1):g} {noun} of freedom, {p}."
    )


@dataclass(frozen=True, repr=False)
class _AcrossCurves:
    """The outcome of a test that compares the curves of several expectile levels."""

    statistic: float
    pvalue: float
    df: float
    _null: ClassVar[str]
    _alternative: ClassVar[str]

    def __repr__(self) -> str:
        return in_words(
            self._null, self._alternative, self.statistic, self.df, self.pvalue
        )


@dataclass(frozen=True, repr=False)
class EqualThresholdsResult(_AcrossCurves):
    """The outcome of ``test_equal_thresholds``, which prints in words.

    Attributes
    ----------
    statistic : float
        Chi-squared on ``df`` degrees of freedom if the thresholds are equal.
    pvalue : float
        Small values are evidence that the thresholds differ between the curves.
    df : float
        Satterthwaite's degrees of freedom, which need not be a whole number.
    """

    _null = "every curve bends at the same x"
    _alternative = "at least one differs"


@dataclass(frozen=True, repr=False)
class EqualSlopesResult(_AcrossCurves):
    """The outcome of ``test_equal_slopes``, which prints its hypotheses in words.

    Attributes
    ----------
    statistic : float
        Chi-squared on ``df`` degrees of freedom if the curves are parallel.
    pvalue : float
        Small values are evidence that the spread or the shape of y's distribution
        changes with x or with the covariates.
    df : float
        Satterthwaite's degrees of freedom, which need not be a whole number.
    """

    _null = "the curves are parallel, and differ only in height"
    _alternative = "the spread or shape of y changes with x or a covariate"


@dataclass(frozen=True, repr=False)
class SharpnessResult:
    """The outcome of ``test_sharpness``, which prints its hypotheses in words.

    Attributes
    ----------
    statistic : float
        The drop in the loss from the best sharp bend, on the scale of a chi-square.
    pvalue : float
        Small values are evidence that the bend is gradual.
    """

    statistic: float
    pvalue: float

    def __repr__(self) -> str:
        p = rounding.stated(rounding.pvalue(self.pvalue, in_sentence=True))
        return (
            "Null hypothesis: the slope changes at one point.\nAlternative: it changes "
            "gradually, over a stretch of x.\nResult: statistic = "
            f"{self.statistic:.2f}, {p}."
        )


@dataclass(frozen=True, repr=False)
class ContinuityResult:
    """The outcome of ``test_continuity``, which prints its hypotheses in words.

    Attributes
    ----------
    statistic : float
        The loss that jumps remove, over what they leave for each degree of freedom.
    pvalue : float
        ``(1 + exceedances) / (1 + n_resamples)``. Small values are evidence of a jump.
    n_resamples : int
    null, alternative : str
    """

    statistic: float
    pvalue: float
    n_resamples: int
    null: str
    alternative: str

    def __repr__(self) -> str:
        p = rounding.stated(rounding.drawn_pvalue(self.pvalue, self.n_resamples))
        return (
            f"Null hypothesis: {self.null}.\nAlternative: {self.alternative}.\nResult: "
            f"F = {self.statistic:.2f}, {p} from {self.n_resamples:,} draws."
        )


@dataclass(frozen=True, repr=False)
class GroupTestResult:
    """The outcome of a test across groups, which prints its hypotheses in words.

    Attributes
    ----------
    statistic : float
        Chi-squared on ``df`` degrees of freedom under the null hypothesis.
    df : int
    pvalue : float
    null, alternative : str
    """

    statistic: float
    df: int
    null: str
    alternative: str

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return in_words(
            self.null, self.alternative, self.statistic, self.df, self.pvalue
        )
