"""`rep.sampler`, alone and in the libraries that it is for."""

import ciw
import numpy as np
import pytest
from support import drive

import sba_ray as sba

SERVICES = np.random.default_rng(1).exponential(1, 400)


def means(simulate, designs=(1,), stages=0, **inputs):
    problem = sba.Problem(
        designs=designs, simulate=simulate, goal="min", inputs=inputs, simulation_budget=20
    )
    return drive(problem, stages).result().outputs


def test_it_is_rep_draw_by_another_name():
    service = sba.Input(sba.Gamma(), history=SERVICES)

    def sampled(design, rep):
        sampler = rep.sampler("x")
        return sampler.sample() + sampler(3).sum() + sampler.sample(size=(2, 2)).sum()

    def drawn(design, rep):
        return rep.draw("x") + rep.draw("x", 3).sum() + rep.draw("x", (2, 2)).sum()

    assert means(sampled, x=service).equals(means(drawn, x=service))


def test_gaps_add_up_to_the_times_of_period_after_period():
    days = sba.Input(sba.Arrivals(10), history=[[1, 2, 9], [], [4.5], [3, 3, 8]])
    seen = {}

    def simulate(design, rep):
        if design == "gaps":
            gaps = rep.sampler("x", gaps=True)
            times = np.cumsum([gaps(), *gaps.sample(5)])
        else:
            times = np.concatenate([10 * k + rep.draw("x") for k in range(30)])[:6]
        seen.setdefault(design, []).append(times)
        return 0

    means(simulate, ["gaps", "periods"], x=days)
    assert np.array(seen["gaps"]) == pytest.approx(np.array(seen["periods"]))


def test_ciw_waits_as_pollaczek_and_khinchine_say_with_the_datas_error():
    def simulate(design, rep):
        network = ciw.create_network(
            arrival_distributions=[rep.sampler("gap")],
            service_distributions=[rep.sampler("service")],
            number_of_servers=[1],
        )
        (queue := ciw.Simulation(network)).simulate_until_max_time(1500)
        return np.mean([record.waiting_time for record in queue.get_all_records()])

    gap = sba.Input(sba.Exponential(), history=sba.Published(mean=2.5, n=10**5))
    service = sba.Input(sba.Empirical(), history=SERVICES)
    row = means(simulate, stages=1, gap=gap, service=service).iloc[0]
    wait = 0.4 * np.mean(SERVICES**2) / (2 * (1 - 0.4 * SERVICES.mean()))
    assert row["mean"] == pytest.approx(wait, rel=0.1)
    assert 0.3 * wait < row["high"] - row["low"] < wait


def test_sim_tools_takes_it_for_one_of_its_own():
    theirs = pytest.importorskip("sim_tools.distributions")

    def simulate(design, rep):
        assert isinstance(rep.sampler("x"), theirs.Distribution)
        return theirs.TruncatedDistribution(rep.sampler("x"), lower_bound=1.0).sample(2000).mean()

    row = means(simulate, x=sba.Input(sba.Empirical(), history=SERVICES)).iloc[0]
    assert row["mean"] == pytest.approx(SERVICES.clip(1).mean(), rel=0.02)


@pytest.mark.parametrize(
    ("name", "gaps", "message"), [("xx", False, "did you mean 'x'"), ("x", True, "needs Arrivals")]
)
def test_slips_are_named(name, gaps, message):
    with pytest.raises(sba.ProblemError, match=message):
        means(
            lambda design, rep: rep.sampler(name, gaps=gaps)(),
            x=sba.Input(sba.Normal(), history=[1, 2]),
        )
