"""Runs the junction on two hosts, loses one in mid-run, and compares with a serial run.

python scripts/junction_hosts.py [STAGES]

It needs root, and `sumo` on the PATH and outside /tmp.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from hosts import Hosts
from support import ROOT, command, eventually


def main(stages="20"):
    with tempfile.TemporaryDirectory(dir="/tmp") as scene, Hosts(3, delay=0.02) as network:
        shutil.copytree(ROOT / "workloads/junction", f"{scene}/junction")
        problem = shutil.copy(ROOT / "workloads/junction.py", scene)
        run, out = (
            command("run", problem, "--seed=1", "--json", "--stages", stages),
            subprocess.PIPE,
        )
        began, journal = time.monotonic(), Path(scene, "run/journal.jsonl")
        where = "--out", journal.parent, "--address", network.cluster()
        spread = network.start(0, *run, *where, stdout=out)
        middle = f'"type":"plan","stage":{int(stages) // 2},'
        eventually(lambda: journal.exists() and middle in journal.read_text(), 900)
        network.cut = {2}
        print(f"one of two hosts cut off after {time.monotonic() - began:.0f} s")
        ours = json.loads(spread.communicate()[0])
        print(f"finished after {time.monotonic() - began:.0f} s, and chose {ours['best']}")
        serial = network.start(0, *run, "--engine=serial", stdout=out)
        same = ours == json.loads(serial.communicate()[0])
        print("the serial result is", "the same" if same else "different")
        return not same


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
