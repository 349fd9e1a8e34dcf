"""What the plots draw, read back from their artists and compared with what went in."""

import io
import math
import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure

import sba_ray as sba
from sba_ray.front.plots import canvas, labels
from sba_ray.front.run_contents import Activity
from sba_ray.store import records

NAMES = ["$x^$", "_hidden", "<b>&\x1b", "倉庫 склад", "\U00013000 हिन्दी"]
SHOWN = ["$x^$", "_hidden", "<b>&\\x1b", "倉庫 склад", "\U00013000 हिन्दी"]


def problem(designs=NAMES, **changes):
    settings = {
        "designs": designs,
        "simulate": lambda name, rep: designs.index(name) * rep.draw("a") + rep.draw("b"),
        "goal": "min",
        "inputs": {
            "a": sba.Input(sba.Exponential(), lambda n, rng: rng.exponential(1, n), budget="$b$"),
            "b": sba.Input(sba.Poisson(), lambda n, rng: rng.poisson(4, n), budget="$b$", cost=2),
        },
        "budgets": {"$b$": 20},
        "simulation_budget": 10,
        "initial_replications": 3,
    }
    return sba.Problem(**settings | changes)


def study_of(procedures, **changes):
    return sba.study(problem(**changes), procedures=procedures, reps=6, stages=5, engine="serial")


@pytest.fixture(scope="module")
def study():
    return study_of("sba,equal,sba-paired", true_means=[4, 5, 6, 7, 8])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    sba.run(problem(), stages=8, seed=1, engine="serial", out=out)
    return out


def rows(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def edited(folder, **changes):
    result = sba.load(folder)
    return sba.Result(result.to_dict() | {"history": [[0]]} | changes)


def test_pcs_draws_each_procedure_with_its_band_and_a_look_of_its_own(study):
    ax = sba.plots.pcs(study).axes[0]
    for name, line, band in zip(study.procedures, ax.lines, ax.collections, strict=True):
        table = study.pcs[study.pcs["procedure"] == name]
        assert line.get_ydata().tolist() == table["pcs"].tolist()
        assert set(band.get_paths()[0].vertices[:, 1]) == {*table["low"], *table["high"]}
    for trait in ("color", "marker"):
        assert len({canvas.style(p)[trait] for p in range(8)}) == 8


@pytest.mark.parametrize("procedure", ["sba", "equal", "sba-paired"])
def test_differences_are_leads_of_the_named_procedure(study, procedure):
    pcs = study.pcs.pivot(index="stage", columns="procedure", values="pcs")
    _, *lines = sba.plots.differences(study, procedure=procedure).axes[0].lines
    rivals = [name for name in study.procedures if name != procedure]
    for rival, line in zip(rivals, lines, strict=True):
        assert line.get_ydata() == pytest.approx((pcs[procedure] - pcs[rival]).to_numpy())


def test_allocations_add_up_to_the_budget(study):
    equal = sba.plots.allocations(study).axes[0].lines[1]
    assert equal.get_xdata().tolist() == [3 + 5 * 10 / 5] * 5


def test_save_study_skips_what_it_has_no_data_for(tmp_path):
    lone = study_of("equal", best=NAMES[0])
    sba.plots.save_study(lone, tmp_path)
    files = {"pcs.png", "pcs.pdf", "allocations.png", "allocations-inputs.png"}
    assert {path.name for path in tmp_path.iterdir()} == files
    assert (tmp_path / "pcs.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(sba.ProblemError, match="true_means"):
        sba.plots.eoc(lone)
    with pytest.raises(sba.ProblemError, match="one procedure"):
        sba.plots.differences(lone)


def test_gaps_are_drawn_with_their_intervals(folder):
    table, figure = sba.load(folder).designs, sba.plots.gaps(folder)
    assert rows(figure) == SHOWN
    lines = figure.axes[0].lines[1:]
    assert [list(line.get_xdata()) for line in lines[::2]] == table[["low", "high"]].values.tolist()
    assert [line.get_xdata()[0] for line in lines[1::2]] == table["gap"].tolist()


def test_a_design_off_a_cliff_does_not_flatten_the_others_and_its_gap_is_written(folder):
    summary = sba.load(folder).to_dict()
    usual = sba.plots.gaps(folder).axes[0]
    assert not usual.texts
    assert usual.get_xlim()[1] > max(row["high"] for row in summary["designs"])
    summary["designs"][-1] |= {"gap": 5000.0, "low": 4000.0, "high": 6000.0}
    ax = sba.plots.gaps(edited(folder, **summary)).axes[0]
    assert summary["designs"][-2]["high"] < ax.get_xlim()[1] < 20
    assert [(it.get_text(), it.get_position()[1]) for it in ax.texts] == [("5000 ▶", 4)]


def test_a_lead_of_one_stage_in_100_000_still_shows(folder):
    history = np.zeros((100_001, 1))
    history[:1000:2], history[77_777] = 1, 2
    figure = sba.plots.leader(edited(folder, history=history))
    assert rows(figure) == SHOWN[:3]
    _, early, brief = (each.get_paths() for each in figure.axes[0].collections)
    assert len(early) == len(brief) == 1
    box = brief[0].get_extents()
    assert 77_500 < box.x0 < 77_777 < box.x1 < 78_100


def test_bars_account_for_the_whole_budget_however_many_designs_there_are(folder):
    many = problem([f"design {i}" for i in range(200)])
    figure = sba.plots.spending(sba.run(many, stages=2, seed=1, engine="serial", procedure="sba"))
    assert rows(figure)[-1] == "189 others"
    assert sum(figure.axes[0].containers[0].datavalues) == 200 * 3 + 2 * 10
    spent = sba.plots.spending(folder, budget="$b$").axes[0].containers[0].datavalues
    assert sum(spent) == pytest.approx(8 * 20, abs=2)
    assert sum(sba.plots.uncertainty(folder).axes[0].containers[0].datavalues) == pytest.approx(1)


def test_long_names_that_differ_only_in_the_middle_are_told_apart(folder):
    summary = sba.load(folder).to_dict()
    for i, row in enumerate(summary["designs"]):
        row["label"] = f"{'a' * 40} size={i % 3} {'b' * 40} speed={i // 3} {'c' * 40}"
    shown = rows(sba.plots.gaps(edited(folder, **summary)))
    assert len(set(shown)) == 5
    assert max(map(len, shown)) < 30


def test_a_long_name_is_not_cut_within_a_number():
    for pad in range(20):
        shown = labels.short(f"{'a' * pad}12345{'倉' * 30}67890{'z' * pad}")
        assert set(re.findall(r"[a倉]\d+…|…\d+[z倉]", shown)) <= {"a12345…", "…67890z"}


def test_fit_draws_the_shares_of_the_data_and_the_fitted_probabilities(folder):
    data = sba.load_observations(folder).query("input == 'b'")["value"].to_numpy()
    ax, mean = sba.plots.fit(folder, "b").axes[0], data.mean()
    counts, drawn = ax.lines[0].get_data()
    assert drawn == pytest.approx([math.exp(-mean) * mean**k / math.gamma(k + 1) for k in counts])
    assert ax.containers[0].datavalues == pytest.approx([(data == k).mean() for k in counts])


@pytest.mark.parametrize(
    ("family", "source"),
    [
        (sba.Exponential(), lambda n, rng: rng.exponential(3, n)),
        (sba.Gamma(), lambda n, rng: rng.gamma(4, 2, n)),
        (sba.LogNormal(), lambda n, rng: rng.lognormal(1, 0.5, n)),
        (sba.Normal(), lambda n, rng: rng.normal(-1e6, 3, n)),
        (sba.NegativeBinomial(), lambda n, rng: rng.negative_binomial(3, 0.05, n)),
        (sba.MultivariateNormal(), lambda n, rng: rng.normal(5, 2, (n, 1))),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_curve_of_the_true_family_meets_the_bars(family, source, tmp_path):
    ax = fit_to(family, source, tmp_path).axes[0]
    centres = [bar.get_center()[0] for bar in ax.patches]
    curve = np.interp(centres, *ax.lines[0].get_data())
    assert curve == pytest.approx(ax.containers[0].datavalues, abs=0.008)


def fit_to(family, source, out):
    inputs = {"x": sba.Input(family, source, batch=20_000)}
    lone = problem([1], simulate=lambda *_: 0.0, inputs=inputs, budgets={})
    with warnings.catch_warnings(action="ignore", category=sba.SbaWarning):
        sba.run(lone, stages=1, seed=1, engine="serial", out=out)
    return sba.plots.fit(out, "x")


@pytest.mark.parametrize(
    ("family", "values"),
    [
        (sba.Bernoulli(), [0, 1]),
        (sba.Categorical(np.array([7, 2])), [7, 2]),
        (sba.Categorical(np.array(["z", "$a"])), ["z", "$a"]),
    ],
)
def test_categories_keep_their_order(family, values, tmp_path):
    figure = fit_to(family, lambda n, rng: rng.choice(values, n, p=[0.8, 0.2]), tmp_path)
    assert rows(figure) == list(map(str, values))
    assert figure.axes[0].containers[0].datavalues == pytest.approx([0.8, 0.2], abs=0.01)
    assert figure.axes[0].lines[0].get_xdata() == pytest.approx([0.8, 0.2], abs=0.01)


def test_ellipses_hold_half_and_95_percent_of_the_true_law(tmp_path):
    def source(n, rng):
        return rng.multivariate_normal([1, 50], [[1, -8], [-8, 100]], n)

    _, inner, outer = fit_to(sba.MultivariateNormal(), source, tmp_path).axes[0].lines
    fresh = source(20_000, np.random.default_rng(0))
    held = [ring.get_path().contains_points(fresh).mean() for ring in (inner, outer)]
    assert held == pytest.approx([0.5, 0.95], abs=0.015)


def test_activity_sums_workers_and_leaves_out_pauses():
    def outputs(time, seconds):
        task = {"stage": 0, "row": 0, "design": 0, "stream": 0, "probe": 0, "values": np.zeros(1)}
        return records.Outputs(**task, read=(), random=False, time=time, seconds=seconds)

    activity = Activity()
    for record in [
        records.Start(time=0),
        records.Plan(stage=0, observations=[1], replications=[3], time=1000),
        records.Observations(stage=0, input="a", values=[1], time=1004, seconds=4),
        outputs(1010, 10),
        outputs(1010, 2),
        records.Start(time=90_000),
        outputs(90_030, 20),
    ]:
        activity.add(record)
    assert (activity.elapsed, activity.resumptions) == (30, [10])
    at, widths = activity.edges.searchsorted([1, 5, 9, 25]), np.diff(activity.edges)
    assert (activity.lanes[None] / widths)[at].tolist() == [1, 1, 2, 1]
    assert (activity.lanes["a"] / widths)[at].tolist() == [1, 0, 0, 0]


@pytest.mark.filterwarnings("error")
def test_names_are_drawn_literally_and_quietly_from_any_thread(folder, caplog):
    def draw(form):
        figure = sba.plots.gaps(folder)
        figure.savefig(io.BytesIO(), format=form)
        return canvas.render(figure, "svg").decode()

    with ThreadPoolExecutor(3) as pool:
        for svg in pool.map(draw, ["png", "pdf", "svg"]):
            assert all(f">{name}<" in svg for name in ("$x^$", "_hidden", "倉庫 склад"))
    assert not [record for record in caplog.records if record.name.startswith("matplotlib")]


def test_a_legend_keeps_a_name_with_a_leading_underscore():
    renamed = study_of("equal", best=NAMES[0])
    renamed.procedures, renamed.pcs["procedure"] = ["_$mine$"], "_$mine$"
    assert ">_$mine$<" in canvas.render(sba.plots.pcs(renamed), "svg").decode()


def test_plots_go_on_the_callers_axes(folder, study):
    figure = Figure()
    left, right = figure.subfigures().subplots(1, 2)
    assert sba.plots.timeline(folder, left) is sba.plots.eoc(study, right) is figure
    assert rows(figure) == ["Simulation", "a", "b"]
    assert [text.get_text() for text in right.get_legend().get_texts()] == study.procedures


def test_a_plot_shows_in_a_notebook_without_pyplot(folder):
    script = (
        "import sys, sba_ray as sba; png = sba.plots.leader(sys.argv[1])._repr_png_();"
        "print(png[1:4], 'matplotlib.pyplot' in sys.modules)"
    )
    said = subprocess.check_output([sys.executable, "-c", script, folder], text=True)
    assert said == "b'PNG' False\n"


def test_bad_arguments_name_the_cause(folder, study):
    for call, cause in [
        (lambda: sba.plots.fit(folder, "c"), "no input 'c'"),
        (lambda: sba.plots.fit(sba.load(folder), "a"), "needs the run's folder"),
        (lambda: sba.plots.spending(folder, budget="x"), "no data budget 'x'"),
        (lambda: sba.plots.gaps(study), "needs a Result"),
        (lambda: sba.plots.gaps(folder, top=0), "top"),
        (lambda: sba.plots.pcs(folder), "holds a run, not a study"),
        (lambda: sba.plots.differences(study, procedure="x"), "no procedure 'x'"),
        (lambda: sba.plots.allocations(study, kind="x"), "kind 'x'"),
    ]:
        with pytest.raises(sba.ProblemError, match=cause):
            call()
