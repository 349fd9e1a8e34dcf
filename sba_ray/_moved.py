"""Keeps the import paths of released versions working, `python -m` included."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType
from typing import Any

_INTO = {
    "model.families": "model.family model.continuous model.discrete",
    "model.result": "method.result method.tables method.verdict",
    "method.estimate": "method.averages method.comparison method.evidence method.inputs "
    "method.regression",
    "method.judge": "method.confidence method.diagnostics method.history method.scoring "
    "method.shrinkage",
    "method.allocate": "method.balancing method.budgets method.pae method.probes method.procedures",
    "method.allocate.procedures": "method.procedures.dd_ocba method.procedures.equal "
    "method.procedures.jba method.procedures.paired method.procedures.sba",
    "adapters.command": "adapters.arguments adapters.program adapters.readout",
    "adapters.problem_files": "adapters.loader",
    "adapters.snapshot": "adapters.fingerprint",
    "engine.ray": "engine.coordinator engine.node engine.pool engine.start",
    "front.cli": "front.terminal",
}
MOVED = {
    f"sba_ray.{old}": f"sba_ray.{folder}.{old.rpartition('.')[2]}"
    for folder, modules in _INTO.items()
    for old in modules.split()
} | {
    "sba_ray.adapters.janitor": "sba_ray.adapters.process_cleanup",
    "sba_ray.engine.board": "sba_ray.engine.call_status",
    "sba_ray.engine.pristine": "sba_ray.engine.design_guard",
    "sba_ray.engine.ray.errands": "sba_ray.engine.ray.direct_calls",
    "sba_ray.method.estimate.persistence": "sba_ray.method.estimate.autocorrelation",
    "sba_ray.method.judge.diagnostics.watch": "sba_ray.method.judge.diagnostics.monitor",
    "sba_ray.method.judge.judgement": "sba_ray.method.judgement",
    "sba_ray.method.judge.summary": "sba_ray.method.summary",
}

_COLUMNS = ("GAP", "VARIANCE", "OWN_NOISE", "LOADING", "DEGREES", "ALONE")
_RETIRED = {"sba_ray.method.comparison": {name: at for at, name in enumerate(_COLUMNS)}}
"""Names that only an old path offers. A procedure's `compare` may fill its table by these."""


class _Moved(MetaPathFinder, Loader):
    """An old name gives the new module itself, so that classes are the same under both."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__
        sys.modules[old] = import_module(MOVED[old])
        vars(sys.modules[old]).update(_RETIRED.get(old, {}))

    def get_code(self, name: str) -> CodeType:
        """What `python -m` runs."""
        source = f"import runpy; runpy.run_module({MOVED[name]!r}, run_name='__main__')"
        return compile(source, name, "exec")


def install() -> None:
    # First, or a moved package's files would be found again under its old name.
    sys.meta_path.insert(0, _Moved())
