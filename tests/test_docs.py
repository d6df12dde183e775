"""The code in the README, the manual and the examples runs and prints as shown."""

import ast
import inspect
import os
import re
import subprocess
import sys

import pytest

import ctexpectile
from ctexpectile import datasets, metrics, plot, results
from ctexpectile._report.checks import CHECKS
from tests.helpers import ROOT, quiet

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RESULTS = sorted((ROOT / "benchmarks" / "results").glob("*.md"))


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M
    )


def run(folder, *arguments):
    result = subprocess.run(
        [
            sys.executable,
            "-Werror::UserWarning",
            "-Wignore::DeprecationWarning",
            "-Werror::Warning:__main__",  # such as pandas' about an example's own code
            *arguments,
        ],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_a_pages_code_prints_what_the_page_shows(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    printed = run(tmp_path, "page.py")
    for shown in blocks(page, "text"):
        assert shown in printed


@pytest.mark.parametrize("page", PAGES + RESULTS, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ]
    assert not re.search(r"<!-- \w+ -->\n<!-- end -->", text)


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [*ctexpectile.__all__, *datasets.__all__, *metrics.__all__, *plot.__all__]
    names += results.__all__
    assert [name for name in names if not re.search(rf"[ .]{name}\b", text)] == []


def test_the_page_of_warnings_has_every_code_and_quotes_real_messages():
    page = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    quotes, codes = zip(
        *re.findall(r'^\| "(.*?)" \|.*\| `(.*)` \|$', page, re.M), strict=True
    )
    nodes = [
        node
        for path in (ROOT / "ctexpectile").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
    ]
    of_checks = [check.code for check in CHECKS]
    of_notes = {
        node.args[0].value
        for node in nodes
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") == "Note"
        and isinstance(node.args[0], ast.Constant)
    }
    assert list(codes[: len(CHECKS)]) == of_checks
    assert sorted(codes) == sorted(of_notes.union(of_checks))
    docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    messages = "\n".join(
        str(node.value)
        for node in nodes
        if isinstance(node, ast.Constant) and id(node) not in docstrings
    )
    assert [quote for quote in quotes if quote not in messages] == []


def test_the_citation_and_the_page_on_saving_name_this_version():
    version = ctexpectile.__version__
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    saved = ctexpectile.ThresholdTest().fit(*datasets.make_bent_line(random_state=0))
    row = f"| {version} | {saved.format_version_} |"
    assert row in (ROOT / "docs" / "saving.md").read_text("utf-8")


@pytest.mark.parametrize(
    "kind", [kind for kind in vars(ctexpectile).values() if inspect.isclass(kind)]
)
@quiet
def test_a_docstring_lists_every_parameter_and_fitted_attribute(kind, data):
    sections = re.split(r"\n(\w+)\n-+\n", inspect.getdoc(kind))
    listed = {
        title: ", ".join(re.findall(r"^(\w[\w, ]*) :", text, re.M)).split(", ")
        for title, text in zip(sections[1::2], sections[2::2], strict=True)
    }
    assert listed["Parameters"] == list(inspect.signature(kind).parameters)
    model = kind().fit(*data)
    fitted = {
        name
        for name in dir(model)
        if re.fullmatch(r"[a-z]\w*_", name) and hasattr(model, name)
    }
    assert fitted <= set(listed["Attributes"])


def test_the_quickstart(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/quickstart.py", "mammals.png")
    assert "There is evidence of a bend." in printed
    assert "At tau 0.5, the bend is at 55 kg" in printed
    assert (tmp_path / "mammals.png").exists()


def test_the_boys_thresholds_differ_in_the_papers_model_but_not_among_teenagers(
    data_home, tmp_path
):
    printed = run(tmp_path, ROOT / "docs/examples/dutch_boys.py", data_home.resolve())
    in_window, among_teenagers = map(float, re.findall(r"every tau: p = (.*)", printed))
    assert in_window < 0.001 < 0.05 < among_teenagers
    assert re.search(r" 3 +0.006 +3.0%", printed)


def test_one_of_the_temperature_records_bends_survives_autocorrelation(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/global_temperature.py")
    assert "BIC finds 3 bends" in printed
    assert "as a series, it finds 1." in printed
    assert "Since 1970: 0.17" in printed
    assert float(re.findall(r"that rate: p = (.*)", printed)[0]) > 0.05


def test_demand_for_electricity_has_a_flat_floor(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/electricity.py", "demand.png")
    floors = re.findall(r"flat from (.*) to (.*) °C", printed)
    assert [15 < float(low) < float(high) < 30 for low, high in floors] == [True, True]
    assert "365 rows in a series" in printed


def test_the_wages_example(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/wages.py")
    assert "region[south]" in printed
    assert "the 4 groups of region have the same thresholds" in printed


def test_the_chicks_share_a_threshold(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/chick_growth.py", "chicks.png")
    assert float(re.findall(r"p = (.*)\.", printed)[0]) > 0.05
    assert "the shared thresholds: proven best" in printed
    assert (tmp_path / "chicks.png").exists()


def test_the_pitchers_example(data_home, tmp_path):
    printed = run(
        tmp_path, ROOT / "docs/examples/pitcher_salaries.py", data_home.resolve()
    )
    assert "it is at 9.9 years" in printed
    expectiles, quantiles = map(int, re.findall(r"that cross: (\d+) of 105", printed))
    assert expectiles < 3 < 10 < quantiles


def test_the_motorcycle_example(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/motorcycle.py")
    assert "times: threshold 3" in printed
    assert "times: threshold 4" not in printed


def test_the_jumps_example(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/jumps.py")
    assert "The jump is -0.236, or -21%" in printed
    assert "between 1898 and 1899" in printed


def test_the_ozone_example(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/ozone.py")
    assert re.search(r"Wind: threshold 1 +8.8", printed)
    assert re.search(r"Temp: threshold 1 +74", printed)


def test_the_tail_risk_example(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/tail_risk.py")
    assert "do not reject" in printed
    assert "The data do not place a bend for tau = 0.01 and tau = 0.05" in printed
    assert "p would be 0.001" in printed


def test_the_gradual_example(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/gradual.py")
    assert "bends gradually, from Temperature = 15.3" in printed
    assert "A sharp bend fits worse (p < 0.001)" in printed


def test_the_events_example(tmp_path):
    printed = run(tmp_path, ROOT / "docs/examples/events.py")
    assert "Deviance: 43.796" in printed
    assert re.search(r"year: threshold 3 +1997", printed)
    assert re.search(r"AAPC from 1988 to 2008: -1\d", printed)
