"""Prints call-centre-log.csv: a generated day of calls. None of them is real."""

import random
from datetime import datetime, timedelta

MEAN_GAP, MEAN_TALK = 60, 240  # seconds

if __name__ == "__main__":
    rng = random.Random(1)
    print("received,duration")
    now, midnight = datetime(2026, 3, 2), datetime(2026, 3, 3)
    while (now := now + timedelta(seconds=rng.expovariate(1 / MEAN_GAP))) < midnight:
        minutes, seconds = divmod(round(rng.expovariate(1 / MEAN_TALK)), 60)
        print(f"{now:%Y-%m-%d %H:%M:%S},{minutes // 60}:{minutes % 60:02}:{seconds:02}")
