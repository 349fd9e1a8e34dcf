"""Starts the Ray that PyPRS pins so that it stays on loopback and contacts nothing else."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import ray
from ray._private import node, ray_constants

_CHECKED = "2.44.1"
_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


@contextmanager
def quiet_ray(cpus: int) -> Iterator[None]:
    if ray.__version__ != _CHECKED:
        sys.exit(f"cannot keep Ray {ray.__version__} from looking outside: expected {_CHECKED}")
    with (
        # Not under TMPDIR: Ray's socket paths leave room for only about 40 more bytes.
        tempfile.TemporaryDirectory(prefix="ray", dir="/tmp", ignore_cleanup_errors=True) as temp,
        mock.patch.dict(os.environ, _QUIET),
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),  # read when Ray is imported
        # The API server is the process that reports usage.
        mock.patch.object(node.Node, "start_api_server"),
    ):
        try:
            ray.init(
                address="local",
                num_cpus=cpus,
                resources={"TPU": 0},  # detecting them can ask a cloud metadata service
                include_dashboard=False,
                object_store_memory=200 * 2**20,
                logging_level=logging.ERROR,
                _temp_dir=temp,
            )
            yield
        finally:
            ray.shutdown()
