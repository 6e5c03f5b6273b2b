"""What goes into a paper: the plots with their numbers, and the LaTeX."""

import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.calibration import calibration_curve

import lava_jax as lava

RNG = np.random.default_rng(0)
LABEL = np.arange(64) // 8 == RNG.integers(8, size=(24, 1))
VISUAL, AUDIO = (np.float32(RNG.beta(1 + skill * LABEL, 4)) for skill in (3, 12))
CONFIG = r"""
format = 1
resamples = 200
split.test = 1
[methods.odd]
use = "visual_only"
label = '*[τ ≤ 5% & $é_#] ~^\input{x} --'
[methods.told]
use = "naive"
offset = "true"
[tables.t]
conditions = ["scores"]
methods = ["odd", "audio_only", "told"]
metrics = ["ap", "auc", "iou", "ece", "nll", "accused", "coverage"]
against = "odd"
plots = ["precision_recall", "reliability", "curve"]
x = [1]
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    out = tmp_path_factory.mktemp("figures")
    (out / "run.toml").write_text(CONFIG, "utf-8")
    groups = [f"speaker {number % 6}" for number in range(24)]
    clips = lava.labelled_set(visual=VISUAL, audio=AUDIO, label=LABEL, group=groups, offset=[0] * 24, fps=25)
    lava.evaluate(out / "run.toml", out, scores=clips)
    return out


def numbers(out, name):
    return pd.read_csv(out / f"{name}.csv").query("method == 'audio_only'")


@pytest.mark.parametrize("kind", ["precision_recall", "reliability", "curve"])
def test_each_plot_is_a_png_and_a_pdf_with_fonts_that_publishers_take(out, kind):
    assert (out / f"t_{kind}.png").read_bytes().startswith(b"\x89PNG")
    pdf = (out / f"t_{kind}.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_the_curves_numbers_give_the_tables_figures(out):
    figures, points = (numbers(out, name).set_index("metric") for name in ("results", "t_curve"))
    pd.testing.assert_frame_equal(points[["value", "low", "high"]], figures[["value", "low", "high"]])
    curve = numbers(out, "t_precision_recall")
    assert_allclose(np.diff(curve.recall, prepend=0) @ curve.precision, figures.value["ap"], atol=1e-5)


def test_the_reliability_diagram_has_counts_and_bands(out):
    bins = numbers(out, "t_reliability")
    assert_allclose(
        bins[["forged", "probability"]].T,
        calibration_curve(LABEL.ravel(), AUDIO.ravel(), n_bins=10),
        atol=1e-5,
    )
    assert bins.frames.tolist() == np.histogram(AUDIO, 10, (0, 1))[0].tolist()
    counts = zip((bins.forged * bins.frames).round().astype(int), bins.frames, strict=True)
    binomial = np.array([stats.binomtest(*each).proportion_ci() for each in counts])
    wider = np.c_[binomial[:, 0] - bins.low, bins.high - binomial[:, 1]]
    assert wider.min() > -1e-5 and wider.max() > 0.01


def test_latex_marks_the_best_and_counts_the_groups(out):
    table, paired = (out / "tables.tex").read_text("utf-8").split(r"\end{table*}")[:2]
    rivals = pd.read_csv(out / "results.csv").query("not oracle").groupby("metric", sort=False).value
    best = [*rivals.max()[["ap", "auc", "iou", "coverage"]], *rivals.min()[["ece", "nll"]]]
    assert set(re.findall(r"\\textbf\{([\d.]+)", table)) == {f"{value:.3f}" for value in best}
    assert not re.search(r"\(oracle\) &.*textbf", table) and "textbf" not in paired
    assert "24 in 6 groups" in table


def test_latex_compiles_and_fits_the_page(out):
    if not shutil.which("pdflatex"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no pdflatex on PATH")
    paper = (
        r"\documentclass[twocolumn]{article}\usepackage{booktabs}\begin{document}\input{tables}\end{document}"
    )
    (out / "paper.tex").write_text(paper)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=out, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
    assert (out / "paper.pdf").read_bytes().startswith(b"%PDF")
