import decimal
import gc
import os
import tempfile

import numpy as np
import pytest

# Ray's workers would otherwise give way to the other tests' processes, and time out.
os.environ.setdefault("RAY_worker_niceness", "0")


def pytest_collection_modifyitems(items):
    """The tests on Ray take longest, so they must not be the last to start."""
    items.sort(key=lambda item: item.path.parent.name != "engine")
    gc.freeze()  # going through all that has been imported would take 7% of the tests' time
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _kept_runs_stay_out_of_tmp(tmp_path_factory, monkeypatch):
    """A failed run leaves its journal in the temporary folder, on purpose."""
    folder = str(tmp_path_factory.mktemp("t"))
    monkeypatch.setattr(tempfile, "tempdir", folder)
    monkeypatch.setenv("TMPDIR", folder)


@pytest.fixture(autouse=True)
def _settings_stay_within_a_test():
    with decimal.localcontext(), np.errstate(**np.geterr()):
        yield
