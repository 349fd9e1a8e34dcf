"""Compiles the inner loops while the package is built. If that fails, the first run does it."""

import subprocess
import sys

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Precompile(BuildHookInterface):
    def initialize(self, version, build_data):
        done = subprocess.run([sys.executable, "-m", "sba_ray.engine.precompile"], cwd=self.root)
        if done.returncode:
            self.app.display_warning("sba-ray could not be compiled now: its first run will do it")
