"""The architecture and method pages are true of the code."""

import ast
import re
from functools import reduce
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ctexpectile._inference.covariance import sandwich
from ctexpectile._inference.sets import confidence_sets
from ctexpectile._model.layout import Centring, Layout
from ctexpectile._model.shape import Shape
from ctexpectile.plot import BentLineDisplay, ProfileDisplay
from tests.helpers import ROOT, Multi

PACKAGE = ROOT / "ctexpectile"


def layers():
    """Return the row of the architecture page's table that names each module."""
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    table = page.partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.M)
    return {
        name: row
        for row, cell in enumerate(cells)
        for name in re.findall(r"`(\w+)(?:/|\.py)`", cell)
    }


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ctexpectile"):
            parts = node.module.split(".")
            yield from parts[1:2] or [alias.name for alias in node.names]


def test_imports_point_only_downward():
    rows = layers()
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        importer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        upward = [name for name in imported(path) if rows[name] < rows[importer]]
        assert importer in rows
        assert upward == [], path


def test_plots_read_no_private_member_of_anything_but_themselves():
    for path in (PACKAGE / "plot").glob("*.py"):
        text = path.read_text("utf-8")
        used = re.findall(r"\b(?!self|plot|ctexpectile)\w+\.(_[a-z]\w*)", text)
        assert [name for name in used if f"def {name}(" not in text] == []


def test_no_caller_asks_for_the_kind_of_a_profile_loss():
    kinds = "SingleFit|ConvexFit|LevelSum|GroupSum|JumpFit|OneSample|BendProfile"
    for path in PACKAGE.rglob("*.py"):
        assert not re.search(rf"isinstance\(.*({kinds})", path.read_text("utf-8")), path


@pytest.mark.parametrize("title", ["method", "architecture"])
def test_the_functions_that_a_page_names_exist(title):
    page = (ROOT / "docs" / f"{title}.md").read_text("utf-8")
    named = re.findall(r"`(_[\w/]+)\.py`, `(?![\w.]+\.py`)([\w.]+)`", page)
    assert len(named) >= 10
    for path, name in named:
        module = import_module(f"ctexpectile.{path.replace('/', '.')}")
        assert reduce(getattr, name.split("."), module)


def test_the_sandwich_and_each_confidence_set_are_computed_once(data, monkeypatch):
    calls = []
    for module, name in ((sandwich, "analyse"), (confidence_sets, "set_around")):
        work = getattr(module, name)
        monkeypatch.setattr(
            module,
            name,
            lambda *a, n=name, w=work, **k: calls.append((n, a[-1])) or w(*a, **k),
        )
    model = Multi((0.3, 0.7)).fit(*data)
    expected = model.conf_int()
    model.summary()
    BentLineDisplay.from_estimator(model)
    ProfileDisplay.from_estimator(model).pieces[:] = 0
    model.threshold_confidence_set()[0][:] = 0
    model.conf_int()[:] = 0
    assert_array_equal(model.conf_int(), expected)
    assert calls == [("analyse", []), ("set_around", 0.95), ("set_around", 0.95)]


@pytest.mark.parametrize("flat", [None, "left", "right", "both"])
@pytest.mark.parametrize("count", [0, 2, 3])
def test_the_layouts_parameters_give_the_papers_curve(flat, count):
    rng = np.random.default_rng(0)
    centring = Centring(5.0, np.array([1.0, -2.0]), np.array([0, 2]), 3)
    layout = Layout(Shape(flat), count, list(range(count)), centring, 0.3)
    x, z = rng.normal(size=50), rng.normal(size=(3, 50))
    thresholds, coef = np.sort(rng.normal(size=count)), rng.normal(size=layout.n_coef)
    theta = layout.reported(thresholds, coef)[: layout.indices.n_params]
    design = np.vstack([x**0, x, np.maximum(x - thresholds[:, None], 0), z])
    expected = theta[: len(design)] @ design
    assert_allclose(coef @ layout.design(x, z, thresholds) + 5, expected)
    assert_array_equal(theta[len(design) :], thresholds)
    assert_array_equal(layout.shape.join(layout.split(coef)), coef)
