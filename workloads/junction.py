"""Choose a junction's green times with the SUMO traffic simulator and a generated detector log.

The aim is the least delay over all cars in the morning peak, with a limit on the side road's.
Times are in seconds. `sumo` must be on each node's PATH: pip install eclipse-sumo.
"""

import sba_ray as sba

sumo = sba.Command(
    [
        *("sumo", "--net-file", "net.xml", "--additional-files", "cars.xml", "--seed", "{seed}"),
        *("--tripinfo-output", "trips.xml", "--no-step-log"),
        # Validating may fetch schemas from the web.
        *("--xml-validation", "never", "--xml-validation.net", "never"),
        *("--xml-validation.routes", "never"),
    ],
    templates={"net.xml": "junction/net.xml.in", "cars.xml": "junction/cars.xml.in"},
    draws={"main": 1, "side": 1},
    output="trips.xml",
    xml={
        # This leaves out any wait to enter a full road, which flatters only very poor plans.
        "delay": "mean(tripinfo/@timeLoss)",
        "side delay": "mean(tripinfo[@vType='side']/@timeLoss)",
    },
)


def mornings(road: str) -> sba.Input:
    """Each stage brings one more morning's peak hour from the road's detector."""
    hours = {"period": "hour", "empty_periods": False}
    log = sba.Table("junction/detectors.csv.gz", "passed", where={"road": road}, **hours)
    return sba.Input(sba.Arrivals(3600), log, batch=1)


problem = sba.Problem(
    designs=sba.grid(main=[20, 30, 45], side=[8, 12, 18]),
    simulate=sumo,
    goal={"delay": "min"},
    constraints={"side delay": sba.AtMost(25, tolerance=0.5)},
    indifference=0.3,
    inputs={road: mornings(road) for road in ("main", "side")},
    initial_replications=4,
    simulation_budget=8,
    stages=20,
)
