"""The paper's two data sets. Their licences keep them out of this package."""

import warnings
from pathlib import Path
from typing import Any

from sklearn.utils import Bunch

from ctexpectile._optional import require
from ctexpectile.datasets._download import RemoteFile, cached_file

_MIRROR = "https://raw.githubusercontent.com/cran"
DUTCH_BOYS = RemoteFile(
    "dutchboys.rda",
    f"{_MIRROR}/expectreg/e986135cbd0b5cf27e8684c360c7483d9ab80093/data/dutchboys.rda",
    "442a2dd5041cf14f7f65df70723f99689b4062884fc2555476b6c26d10a6d90c",
)
PITCHERS = RemoteFile(
    "bbsalaries.rda",
    f"{_MIRROR}/Rfit/64b2342459f2e80fcf38dd82311df3fa9d72e2b7/data/bbsalaries.rda",
    "dbd4c6dd3d5d61b4178cc037d5ea985871ca9b1df9aed62f443beeb9874e7a61",
)


def fetch_dutch_boys(
    *,
    data_home: Any = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    as_frame: bool = False,
) -> Any:
    """Load the height (``hgt``, cm) and ``age`` (years) of 6,848 Dutch boys.

    The paper regresses height on the square root of age. The data come from the
    Fourth Dutch Growth Study (van Buuren and Fredriks, 2001), by way of the R
    package expectreg 0.53, under the GPL-2.

    Parameters
    ----------
    data_home : str or path, default=None
        The cache folder; by default scikit-learn's. A file that is already there
        under its own name is used, once its SHA-256 has been checked.
    download_if_missing : bool, default=True
        If ``False``, a missing file raises ``OSError``.
    return_X_y : bool, default=False
        Whether to return ``(data, target)`` instead of a ``Bunch``.
    as_frame : bool, default=False
        Whether ``data`` and ``target`` are pandas objects. ``frame`` then holds
        every column of the source.

    Returns
    -------
    Bunch or tuple
        With ``data``, ``target``, ``feature_names``, ``target_names``, ``frame`` and
        ``DESCR``.
    """
    path = cached_file(DUTCH_BOYS, data_home, download_if_missing)
    credit = (
        "Height and age of Dutch boys. Fourth Dutch Growth Study; van Buuren and "
        "Fredriks (2001). From the R package expectreg 0.53 (GPL-2)."
    )
    return _load(path, "age", "hgt", credit, return_X_y, as_frame)


def fetch_pitcher_salaries(
    *,
    data_home: Any = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    as_frame: bool = False,
) -> Any:
    """Load the ``logSalary`` and ``logYears`` of experience of 176 baseball pitchers.

    The data come from StatLib and Hettmansperger and McKean (2011), by way of the R
    package Rfit 0.27.0, under the GPL (>= 2). The parameters and the result are as
    for ``fetch_dutch_boys``.
    """
    path = cached_file(PITCHERS, data_home, download_if_missing)
    credit = (
        "Salary and experience of baseball pitchers. StatLib; Hettmansperger and "
        "McKean (2011). From the R package Rfit 0.27.0 (GPL >= 2)."
    )
    return _load(path, "logYears", "logSalary", credit, return_X_y, as_frame)


def _load(
    path: Path, feature: str, target: str, credit: str, return_X_y: bool, as_frame: bool
) -> Any:
    rdata = require("rdata", "Reading the paper's data", "datasets")
    with warnings.catch_warnings():
        # The files name no encoding, and one has an R class that rdata skips.
        warnings.filterwarnings("ignore", "Unknown encoding|Missing constructor")
        frame = rdata.read_rda(path)[path.stem].reset_index(drop=True)
    frame.columns = [str(name) for name in frame.columns]
    X = frame[[feature]]
    y = frame[target]
    if not as_frame:
        X = X.to_numpy(float, copy=True)
        y = y.to_numpy(float, copy=True)
        frame = None
    if return_X_y:
        return X, y
    return Bunch(
        data=X,
        target=y,
        frame=frame,
        feature_names=[feature],
        target_names=[target],
        DESCR=credit,
    )
