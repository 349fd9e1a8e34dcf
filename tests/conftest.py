import decimal
import tempfile

import numpy as np
import pytest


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
