import shutil

import matplotlib as mpl
import mplhep
import numpy as np
import pytest
from matplotlib.colors import to_hex

import ran_hep
from ran_hep.report.histograms import read_histograms
from ran_hep.report.pages.html import page
from ran_hep.report.plots import canvas, colours
from ran_hep.report.plots.catalogue import drawings
from ran_hep.report.plots.panels import Curve, RatioPlot
from ran_hep.store.stored import Stored
from tests.helpers import toy, write

NAMES = [f"MadGraph5_aMC@NLO 3.5.{n} + Pythia 8.312, FxFx, Monash tune" for n in range(7)]


@pytest.fixture(scope="module")
def compared(full, tmp_path_factory):
    """The summary, histograms and plots of a result with seven predictions."""
    folder = shutil.copytree(full.folder, tmp_path_factory.mktemp("compared") / "out")
    shutil.rmtree(folder / "plots", ignore_errors=True)
    files = [write(folder.parent / f"{n}.root", toy(20 + n, 2000, 0.1 * n)) for n in range(len(NAMES))]
    ran_hep.compare(folder, dict(zip(NAMES, map(str, files), strict=True)), workers=1)
    summary, histograms = Stored(folder).summary, read_histograms(Stored(folder))
    return summary, histograms, drawings(summary, histograms)


def steps(axes):
    return {each.get_label(): each for each in axes.patches if hasattr(each, "get_data")}


@pytest.mark.parametrize(("stem", "folder"), [("01_x_particle", "gen/x"), ("01_x_02_y_slices", "pairs/x/y")])
def test_points_bars_boxes_and_ratios_are_the_stored_figures(compared, stem, folder):
    _, histograms, plots = compared
    own = {key.removeprefix(f"{folder}/"): each for key, each in histograms.items()}
    unfolded = own["unfolded"].values()
    scale = 1 / 2000 / np.prod(np.meshgrid(*(on.widths for on in own["unfolded"].axes), indexing="ij"), 0)

    def errors(*sources):
        return np.sqrt(sum(np.diag(own[f"covariance_{k}"].values()) for k in sources)).reshape(unfolded.shape)

    upper, lower = plots[stem].draw().axes
    for axes, factor in (upper, scale), (lower, 1 / unfolded):
        points, _, (bars,) = axes.containers[0].lines
        box, drawn = steps(axes)["Total uncertainty"].get_data(), list(steps(axes).values())
        for found, expected in [
            (points.get_ydata(), unfolded),
            ([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], errors("stat_data", "stat_mc")),
            ((box.values - box.baseline) / 2, errors("total")),
            (steps(axes)["Truth"].get_data().values, own["truth"].values()),
            (
                drawn[3].get_data().values,
                next(v for k, v in own.items() if "3_5_0" in k and k[0] == "p").values(),
            ),
        ]:
            np.testing.assert_allclose(np.array(found, float), (expected * factor).T.ravel(), rtol=1e-6)
    pens = [
        {k: (to_hex(v.get_edgecolor()), v.get_linestyle()) for k, v in steps(x).items()}
        for x in (upper, lower)
    ]
    assert pens[0] == pens[1]
    assert len({colour for colour, _ in pens[0].values()}) == len(pens[0]) == 8


def test_a_predictions_cells_are_on_the_scale_of_its_spectrum(compared):
    _, histograms, _ = compared
    keys = [key for key in histograms if key.startswith("pairs/x/y/predictions/")]
    assert len(keys) == len(NAMES)
    for key in keys:
        own = histograms[key.replace("pairs/x/y", "gen/y")].values()
        np.testing.assert_allclose(histograms[key].values(flow=True).sum(0)[1:-1], own)


def test_many_long_names_stay_apart_and_readable(compared):
    summary, _, plots = compared
    labels = []
    for stem in "01_x_particle", "01_x_particle2":
        with mpl.rc_context(mplhep.style.CMS):
            upper = plots[stem].draw().axes[0]
            right, left = (each.get_window_extent() for each in (upper.artists[0], upper.get_legend()))
        highest = max(np.max(each.get_data().values) for each in steps(upper).values())
        assert left.x1 < right.x0
        assert upper.transData.transform((0, highest))[1] < min(left.y0, right.y0)
        labels += [" ".join(each.get_text().split()) for each in upper.artists[0].texts]
    text = page(summary, {})
    assert len({label.rpartition(" (")[0] for label in labels}) == len(NAMES)
    for name, label in zip(NAMES, labels, strict=True):
        x, together = (summary.predictions[name][key] for key in ("x", "all"))
        assert label.endswith(f"scaled ({x.chi2:.1f}/{x.ndf})")
        cells = f"all</td><td>{together.chi2:.1f}</td><td>{together.ndf}</td><td>{together.p_value:.2g}<"
        assert text.index(name) < text.index(cells) < text.index('id="uncertainties"')


def test_the_ratio_panel_holds_large_errors_and_marks_what_it_cannot(compared):
    def ratios(errors):
        curve = Curve(np.arange(4), np.ones(3), np.array(errors))
        plot = RatioPlot(compared[0], curve)
        plot.points(curve, "Data")
        plot.finish("", "", "", log=False, rows=1)
        arrows = {each.get_marker(): list(each.get_xdata()) for each in plot.lower.lines}
        return *plot.lower.get_ylim(), arrows.get("^"), arrows.get("v")

    assert ratios([0.01, 0.02, 0.9]) == (pytest.approx(0, abs=0.09), pytest.approx(2, abs=0.09), None, None)
    assert ratios([0.01, 50, 0.9]) == (pytest.approx(-0.78), pytest.approx(3.28), [1.5], [1.5])


@pytest.mark.parametrize(
    ("edges", "scale"),
    [
        ([0, 2.5, 5, 10, 20, 50, 200, 600], "symlog"),
        ([20, 30, 45, 70, 150, 500, 2000], "log"),
        ([0, 1, 2, 3, 4, 6, 9], "linear"),
        ([-1, 0, 1, 2, 4, 50, 600], "linear"),
    ],
)
def test_bins_that_widen_fast_get_a_logarithmic_axis(compared, edges, scale):
    curve = Curve(np.array(edges), np.ones(len(edges) - 1), np.zeros(len(edges) - 1))
    plot = RatioPlot(compared[0], curve)
    plot.points(curve, "Data")
    plot.finish("", "", "", log=False, rows=1)
    assert (plot.upper.get_xscale(), *plot.upper.get_xlim()) == (scale, edges[0], edges[-1])


def test_the_correlations_are_those_of_the_total(compared):
    _, histograms, plots = compared
    for stem, key in {
        "02_y_correlation": "gen/y/covariance_total",
        "correlation": "covariance/total",
    }.items():
        errors = np.sqrt(np.diag(histograms[key].values()))
        drawn = plots[stem].draw().axes[0].images[0].get_array()
        np.testing.assert_allclose(drawn * np.outer(errors, errors), histograms[key].values())


def test_a_source_keeps_its_pen_whichever_others_are_shown():
    every = ["stat_data", *(f"JET_{n}" for n in range(100))]
    few, more = (colours.of_sources(every, shown) for shown in (["JET_9"], ["JET_2", "JET_9", "JET_30"]))
    assert few["JET_9"] == more["JET_9"]
    assert len(set(more.values())) == 3
    assert canvas.labels(["_a", "b" * 40])[0] == " _a"
