"""Kills workers, sources, coordinators, nodes and drivers at random moments, on a local cluster.

python scripts/kill_test.py [KILLS] [SEED]

Every run must end with the outputs, the observations and the result of an undisturbed one.
"""

import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import chaos


def main(wanted=100, seed=0):
    rng, kills, runs, repeats = random.Random(seed), Counter(), 0, 0
    with tempfile.TemporaryDirectory() as folder, chaos.cluster(Path(folder, "ray")) as cluster:
        while kills.total() < wanted:
            (scene := Path(folder, str(runs))).mkdir()
            run = chaos.Victim(cluster, scene, stages=150, lookahead=runs % 3)
            while run.driver.poll() is None and (kills + run.kills).total() < wanted:
                run.kill(rng.choice(chaos.VICTIMS), lambda: time.sleep(rng.uniform(0, 0.3)))
            repeats += run.verify()
            kills, runs = kills + run.kills, runs + 1
            print(f"run {runs} is identical; kills so far: {dict(kills)}", flush=True)
    print(f"{kills.total()} kills; {repeats} deliveries were in flight and were asked for again")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
