"""The report, read as text and opened in a browser."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
from support import no_family

import sba_ray as sba
from sba_ray.front import run_contents
from sba_ray.store import journal, locks
from sba_ray.store.records import Observations

ATTACK = "</text></svg></td><img src=x onerror=parent.ran=1><script>parent.ran=1</script>"

SHOP = """
from pathlib import Path
import sba_ray as sba

(Path(__file__).parent / "loaded").touch()

class Normal(sba.Exponential):
    pass

problem = sba.Problem(
    designs=["small", "medium", "large"],
    simulate=lambda size, rep: len(size) * 9 + (size == "large") + rep.draw("own") / rep.draw("ok"),
    goal="min",
    inputs={
        "ok": sba.Input(sba.Gamma(), lambda n, rng: rng.gamma(9, 1, n), batch=50),
        "wild": sba.Input(sba.Poisson(), lambda n, rng: rng.negative_binomial(2, 0.1, n), batch=50),
        "own": sba.Input(Normal(), lambda n, rng: rng.exponential(1, n), batch=50),
    },
    simulation_budget=10,
)
"""

pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore::sba_ray.SbaWarning",
    "ignore:'.*' (argument is )?deprecated",  # pyparsing's, to an older matplotlib
)


def words(html):
    html = re.sub(r"<style.*?</style>", "", html, flags=re.DOTALL)
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def cards(html):
    found = map(words, re.findall(r"<article>.*?</article>", html, re.DOTALL))
    return {card.split()[0]: card for card in found}


def page(folder):
    return sba.report(folder).read_text(encoding="utf-8")


def cut_before(folder, kind):
    path = folder / "journal.jsonl"
    whole = path.read_bytes()
    path.write_bytes(whole[: whole.index(b'{"type":"%s"' % kind) + 20])  # with a torn last line


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    home = tmp_path_factory.mktemp("shop")
    (home / "shop.py").write_text(SHOP)
    sba.run(home / "shop.py", stages=6, seed=1, engine="serial", out=home / "run")
    (home / "loaded").unlink()
    return home


@pytest.fixture
def shop(original, tmp_path):
    return shutil.copytree(original / "run", tmp_path / "copy")


def test_a_copied_run_is_reported_without_running_its_problem(original, shop):
    summary = json.loads((shop / "summary.json").read_text())
    (shop / "summary.json").write_text(json.dumps(summary | {"warnings": ["a <source> ran dry"]}))
    html = page(shop)
    assert not (original / "loaded").exists()
    assert str(original) not in html
    opening = "Finished at stage 6 of 6 Choose small. Its mean is 45."
    assert opening in words(html)[:150]
    assert "Warnings a <source> ran dry" in words(html)
    assert "The input wild is drawn from its observations in place of Poisson" in words(html)
    card = cards(html)
    assert "It is drawn from its observations" in card["wild"]
    assert "fitted Gamma" in card["ok"]
    assert "No sign of a poor fit" in card["ok"]
    assert "310 observations" in card["own"]
    assert "fitted" not in card["own"]
    assert all(link.startswith("#") for link in re.findall(r'(?:href="|src="|url\()(.)', html))


def test_a_run_with_no_summary_shows_its_data(shop):
    (shop / "summary.json").unlink()
    cut_before(shop, b"outputs")
    with locks.claimed(shop):
        html = page(shop)
    assert "Still running, at the start No choice yet." in words(html)
    assert "fitted Gamma" in cards(html)["ok"]
    cut_before(shop, b"plan")
    assert "Stopped at the start No choice yet." in words(page(shop))


def test_a_run_that_failed_says_that_its_choice_may_change(tmp_path):
    calls = iter(range(55))
    problem = sba.Problem(
        designs=[1, 2],
        simulate=lambda design, rep: design + next(calls) % 2 / 10,
        goal="max",
        simulation_budget=10,
        retries=0,
    )
    with pytest.raises(sba.RunError):
        sba.run(problem, stages=9, seed=1, engine="serial", out=tmp_path)
    text = words(page(tmp_path))
    assert "Stopped at stage 3 of 9 Choose 2." in text
    assert "the choice may change" in text


def test_a_study_is_reported_at_any_point(tmp_path):
    problem = sba.Problem(
        designs=[0, 1], simulate=lambda d, rep: d, goal="max", simulation_budget=4, best=1
    )
    sba.study(problem, procedures="sba,equal", reps=3, stages=2, engine="serial", out=tmp_path)
    with locks.claimed(tmp_path):
        text = words(page(tmp_path))
    assert "Still running sba and equal tie for first place." in text
    assert "100.0% of 3 macro-replications (95% interval: 43.9% to 100.0%)" in text  # 3 / (3 + z²)
    cut_before(tmp_path, b"macro")
    assert "Stopped No results yet." in words(page(tmp_path))
    with open(tmp_path / "journal.jsonl", "a") as file:
        file.write("\n")
    with pytest.raises(sba.ProblemError, match="damaged at line 3"):
        sba.report(tmp_path)


def test_a_study_names_the_winner_wherever_it_is_listed(tmp_path):
    problem = sba.Problem(
        designs=[0, 1], simulate=lambda d, rep: d, goal="max", simulation_budget=4, best=1
    )
    sba.study(problem, procedures="sba,equal", reps=12, stages=1, engine="serial", out=tmp_path)
    path = tmp_path / "journal.jsonl"
    records = [json.loads(line) for line in path.read_text().splitlines()]
    for record in records:
        if record.get("procedure") == "sba" and record["macro"] < 9:
            record["leaders"] = [[0, 0]]
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    text = words(page(tmp_path))
    assert "equal chose correctly most often." in text
    assert "more than chance explains" in text
    assert re.search(r"sba 25\.0% \S+ to \S+ 75\.0 \d+\.\d to \d+\.\d", text)


def test_a_million_observations_are_sampled_in_stretches_from_start_to_end(shop):
    cut_before(shop, b"observations")
    batches = enumerate(np.split(np.arange(1.0, 1_000_001), 1000))
    log = journal.Writer(shop, durable=False)
    for stage, values in batches:
        log.append([Observations(stage=stage, input="ok", values=values, time=stage)])
    log.close()
    observed = run_contents.read(shop).inputs["ok"]
    assert observed.count == 1_000_000
    assert 50_000 <= len(observed.values) <= 100_000
    assert observed.values.mean() == pytest.approx(500_000, rel=0.02)
    assert set(np.diff(observed.values)) == {1, 1 + 15 * 504}


def test_families_are_rebuilt_from_text_that_is_never_evaluated(tmp_path):
    for family in (sba.Gamma(), sba.MultivariateNormal(3), sba.Categorical(np.array([-1.5, 2]))):
        assert run_contents.built_in(repr(family)) == family
    touch = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for text in (touch, f"Categorical(categories={touch})", "Poisson(rate=1)", "<Own>", "(" * 999):
        assert run_contents.built_in(text) is None
    assert not (tmp_path / "ran").exists()


def test_every_kind_of_resampled_input_is_drawn(tmp_path):
    sba.run(no_family(), stages=6, seed=1, engine="serial", out=tmp_path)
    found = cards(page(tmp_path))
    assert "place within an observation" in found["group"]
    assert "time within a period" in found["calls"]
    assert "drawn periods" in found["calls"]
    assert "rain" in found["sky"]
    assert "pair[1]" in found["pair"]
    assert "refund" in found["till"]
    assert "till[1]" in found["till"]
    assert "Empirical, from" in found["count"]
    assert len(sba.load_observations(tmp_path).query("input == 'group'")) == 34


def test_bad_places_name_the_cause(shop, tmp_path):
    with pytest.raises(sba.ProblemError, match=r"has no journal\.jsonl"):
        sba.report(tmp_path)
    with pytest.raises(sba.ProblemError, match=r"must end in \.html"):
        sba.report(shop, shop / "journal.jsonl")
    (shop / "summary.json").unlink()
    cut_before(shop, b"plan")
    assert sba.report(shop, tmp_path) == tmp_path / "report.html"
    assert sba.report(shop, tmp_path / "new" / "a.html").is_file()
    with open(shop / "journal.jsonl", "a") as file:
        file.write('":0}\n')
    with pytest.raises(sba.ProblemError, match="damaged"):
        sba.report(shop)


CHROMIUM = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --dump-dom"""

# Frames set the width, since a headless window cannot be as narrow as a phone.
VIEWER = """<!DOCTYPE html><meta charset="utf-8"><body><script>
onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")]
  .map(({contentDocument: page}) => {
    page.querySelectorAll("details").forEach(each => each.open = true);
    const clipped = text => {
      const [inner, outer] = [text, text.closest("svg")].map(each => each.getBoundingClientRect());
      return inner.left < outer.left - 1 || inner.right > outer.right + 1;
    };
    const texts = [...page.querySelectorAll("svg text")];
    return {
      ran: "ran" in window,
      injected: page.querySelectorAll("script, img").length,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      headline: page.querySelector("h1").textContent,
      rows: page.querySelectorAll("#designs tbody tr").length,
      clipped: texts.filter(clipped).map(text => text.textContent),
      labels: texts.map(text => text.textContent),
    };
  }));
</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on the PATH")
def test_a_thousand_awkward_names_stay_text_and_fit_a_phone_in_chromium(tmp_path):
    names = [ATTACK, "_$x^$", "W" * 300, "תוכנית\x07", *(f"倉庫の配置{i}" * 9 for i in range(996))]
    means = {name: i for i, name in enumerate(names)}
    source = sba.Input(
        sba.Poisson(), lambda n, rng: rng.negative_binomial(1, 0.1, n), budget=ATTACK
    )
    problem = sba.Problem(
        designs=names,
        simulate=lambda name, rep: means[name] + rep.draw(ATTACK),
        goal="min",
        inputs={ATTACK: source, "W" * 300: source},
        budgets={ATTACK: 100},
        simulation_budget=10,
        initial_replications=2,
    )
    sba.run(problem, stages=1, seed=1, engine="serial", out=tmp_path)
    html = page(tmp_path)
    assert len(html.encode()) < 1_000_000
    # Escaping must suffice without the content security policy.
    bare = re.sub(r"<meta http-equiv.*>", "", html).replace("&", "&amp;").replace('"', "&quot;")
    frames = "".join(f'<iframe width={width} srcdoc="{bare}"></iframe>' for width in (340, 1200))
    (tmp_path / "viewer.html").write_text(VIEWER + frames, encoding="utf-8")
    flags = CHROMIUM.split()
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = ["chromium", *flags, (tmp_path / "viewer.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    phone, desktop = json.loads(unescape(re.search(r"<body>(.*)</body>", dom.stdout)[1]))
    for seen in (phone, desktop):
        assert {"_$x^$", "תוכנית\\x07"} <= set(seen.pop("labels"))
        assert seen == {
            "ran": False,
            "injected": 0,
            "overflow": 0,
            "headline": f"Choose {ATTACK}.",
            "rows": 1000,
            "clipped": [],
        }
