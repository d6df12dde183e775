"""Tables as they would go into a paper."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ctexpectile._report.latex import escaped
from tests.helpers import Multi, Regressor, ThresholdTest, quiet
from tests.test_figures import X, Y, grouped

pytestmark = quiet


def body(source):
    """Return the cells of each line between the rules."""
    lines = "".join(re.findall(r"\\midrule\n(.*?)\\bottomrule", source, re.DOTALL))
    return [re.sub(r"\\[()]| \\\\$", "", x).split(" & ") for x in lines.splitlines()]


def test_latex_has_the_printed_numbers_and_escapes_names():
    name = r"[a]_b % c & $d$ #{\e}~^"
    summary = Regressor().fit(X.rename(columns={"year": name}), Y).summary()
    source = summary.to_latex()
    assert source.splitlines()[1:3] == [r"\begin{tabular}{@{}lrrrrr@{}}", r"\toprule"]
    assert body(source)[0][0] == (
        r"{}[a]\_b \% c \& \$d\$ \#\{\textbackslash{}e\}\textasciitilde{}"
        r"\textasciicircum{}: threshold 1"
    )
    assert not re.search(r"(?<!\\)([_$#]|%.)|ThresholdTest|[^ -~\n]", source)
    for cells, row in zip(body(source), summary.tables[0].rows, strict=True):
        assert cells[1:5] == row[1:5]


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("age ≥ 65", r"age \(\geq\) 65"),
        ("δ¹³C", r"\(\delta\)\textsuperscript{1}\textsuperscript{3}C"),
        ("CO₂", r"CO\textsubscript{2}"),
        (
            "Δλ, s⁻¹",
            r"\(\Delta\)\(\lambda\), s\textsuperscript{\(-\)}\textsuperscript{1}",
        ),
        ("Go\N{COMBINING DIAERESIS}teborg", "Göteborg"),
    ],
)
def test_scientific_names_need_no_unicode_engine(name, source):
    assert escaped(name) == source


def test_a_remark_is_a_note_below_the_table():
    source = Regressor(flat="left", grid=[2001]).fit(X, Y).summary().to_latex()
    assert body(source)[0][0] == r"year: threshold 1\,\textsuperscript{a}"
    assert r"\textsuperscript{a} fixed}" in source.partition(r"\bottomrule")[2]


def test_latex_has_every_group_in_parts_that_fit_a_page():
    summary = grouped(14).summary()
    assert len(summary.tables[0].header) == 12
    source = summary.to_latex()
    headers = re.findall(r"tau = 0.5 & (.*) \\\\", source)
    assert " & ".join(headers).split(" & ") == list(map(str, range(1, 15)))
    assert max(len("  ".join(cells)) for cells in body(source)) <= 88


def test_a_ratio_near_one_or_far_from_it_can_be_read():
    def ratio(scale):
        summary = Regressor().fit(X * scale, Y).summary(exponentiate=True)
        return next(x[1] for x in summary.tables[-1].rows if x[0] == "year: slope 2")

    assert re.fullmatch(r"(1\.00000\d+[ (to)]+){3}", ratio(1e6))
    assert re.fullmatch(r"([1-9]\d0{2,}[ (to)]+){3}", ratio(0.025))


def test_every_summary_converts():
    summaries = [
        Multi((0.3, 0.7)).fit(X, Y).summary(exponentiate=True),
        ThresholdTest(n_resamples=50).fit(X, Y).summary(),
        grouped(2).summary(),
        grouped(2).compare(1, 2),
    ]
    for summary in summaries:
        assert summary.to_latex().count(r"\bottomrule") == len(summary.tables)
        expected = summary.to_frame().reset_index().select_dtypes("number")
        found = pd.read_csv(io.StringIO(summary.to_csv()))
        assert_allclose(found[expected.columns], expected)


def test_a_name_in_a_csv_is_no_formula():
    rows = X.assign(**{"=1+1": np.sin(np.arange(21))})
    table = list(csv.reader(io.StringIO(Regressor().fit(rows, Y).summary().to_csv())))
    assert "'=1+1" in [row[0] for row in table]
    assert min(float(row[1]) for row in table[1:]) < 0


def test_printed_rows_have_one_pattern_and_the_frame_keeps_its_labels():
    summary = Regressor().fit(X, Y).summary()
    names = [row[0] for row in summary.tables[0].rows[:-2]]
    assert all(re.fullmatch(r"year: [a-z ]+ \d", name) for name in names)
    assert {"intercept", "y at threshold 1"} < set(summary.to_frame().index)
