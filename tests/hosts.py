"""Hosts on one machine: network namespaces with no way out, joined by a router that is slow.

The first host has this machine's files. Each of the others has a /tmp of its own, so it sees the
installed software and nothing of a problem or a run.
"""

import fcntl
import os
import secrets
import select
import shutil
import struct
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path

from sba_ray.adapters.processes import contained
from sba_ray.engine.ray.node import has_tokens

_TUNSETIFF, _BARE_PACKETS = 0x400454CA, 0x1001
_SETTINGS = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",  # or Ray would keep to each host's loopback
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_AUTH_MODE": "token" if has_tokens() else "disabled",
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "500",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_failure_threshold": "3",
}


def possible():
    if not (shutil.which("ip") and os.access("/dev/net/tun", os.W_OK)):
        return False
    trial = subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True)
    return not (trial.returncode or Path(sys.prefix).is_relative_to("/tmp"))


class Hosts(ExitStack):
    """Host n has the address 10.9.0.(n + 1). All their processes end with the block."""

    def __init__(self, count, delay=0.0):
        super().__init__()
        self.cut = set()
        """The hosts whose packets are dropped."""
        self.env = os.environ | _SETTINGS | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
        self._count, self._delay, self._pids, self._links = count, delay, [], []

    def __enter__(self):
        super().__enter__()
        with ExitStack() as stack:
            closed = threading.Event()
            stack.enter_context(contained())
            for host in range(self._count):
                self._add(host, stack)
            router = threading.Thread(target=self._route, args=[closed])
            router.start()
            stack.callback(router.join)
            stack.callback(closed.set)
            self.push(stack.pop_all())
        return self

    def _add(self, host, stack):
        own_files = "mount -t tmpfs none /tmp && " * bool(host)
        words = ["unshare", "--net", "--mount", "sh", "-c", f"{own_files}echo && exec sleep 1d"]
        holder = subprocess.Popen(words, stdout=subprocess.PIPE)
        holder.stdout.readline()
        self._pids.append(holder.pid)
        link, name = os.open("/dev/net/tun", os.O_RDWR), f"sba{holder.pid}"
        stack.callback(os.close, link)
        fcntl.ioctl(link, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _BARE_PACKETS))
        subprocess.run(["ip", "link", "set", name, "netns", str(holder.pid)], check=True)
        steps = f"ip link set lo up && ip address add 10.9.0.{host + 1}/24 dev {name}"
        assert not self.start(host, "sh", "-c", f"{steps} && ip link set {name} mtu 9000 up").wait()
        self._links.append(link)

    def _route(self, closed):
        travelling = deque()
        while not closed.is_set():
            wait = max(travelling[0][0] - time.monotonic(), 0) if travelling else 0.1
            for link in select.select(self._links, [], [], wait)[0]:
                packet = os.read(link, 2**16)
                ends = packet[15] - 1, packet[19] - 1
                ours = packet[0] >> 4 == 4 and packet[16:19] == bytes([10, 9, 0])
                if ours and 0 <= ends[1] < self._count and self.cut.isdisjoint(ends):
                    travelling.append((time.monotonic() + self._delay, ends[1], packet))
            while travelling and travelling[0][0] <= time.monotonic():
                _, host, packet = travelling.popleft()
                with suppress(OSError):
                    os.write(self._links[host], packet)

    def start(self, host, *words, **options):
        enter = ["nsenter", f"--target={self._pids[host]}", "--net", "--mount"]
        env = self.env | ({"TMPDIR": "/tmp"} if host else {})
        process = subprocess.Popen([*enter, *map(str, words)], env=env, text=True, **options)
        self.callback(process.kill)  # a node has a mark of its own, and its daemons end with it
        return process

    def cluster(self, cpus=1):
        """A head with no CPUs on the first host, and a node on each other. Returns the address."""
        node, out = [sys.executable, "-m", "sba_ray.engine.ray.node"], {"stdout": subprocess.PIPE}
        head = self.start(0, *node, "--head-for=10.9.0.2", "--cpus=0", **out)
        address = head.stdout.readline().strip()
        join = [*node, f"--join={address}", f"--cpus={cpus}"]
        for joined in [self.start(host, *join, **out) for host in range(1, self._count)]:
            assert joined.stdout.readline().strip() == address
        return address
