"""A user's script, run as a process of its own: `python -m tests.workflow.job '{"output": ..., ...}'`."""

import json
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jgibbs as jg
from tests.examples import pair


def launch(**options):
    command = [sys.executable, "-m", "tests.workflow.job", json.dumps(options, default=str)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes)


def finish(job):
    try:
        return job.communicate(timeout=300)[0]
    finally:
        job.kill()


def join_the_others(port, process):
    from jax._src.lib import _jax

    # Left alone, Gloo listens on whatever address the machine's name has.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address, shutdown_timeout_seconds=5)


def main(output, devices=1, port=None, process=0, die_at=None, eager_saves=False, rho=0.6, batch=None, **options):
    jax.config.update("jax_num_cpu_devices", devices)
    if port:
        join_the_others(port, process)
    from jgibbs._workflow.storage import checkpoint

    if eager_saves:
        checkpoint._SECONDS_BETWEEN_SAVES, checkpoint._MOST_TIME_ON_STATES = 0, 1e9
    save = checkpoint.Checkpoint._save

    def save_and_tell(self, number):
        save(self, number)
        print("saved", self._manifest["sweeps"], flush=True)
        if die_at and self._manifest["sweeps"] >= die_at:
            os.kill(os.getpid(), signal.SIGKILL)

    checkpoint.Checkpoint._save = save_and_tell
    idata = jg.sample_batch(0, pair, batch, **options) if batch else jg.sample(0, pair(rho), **options)
    table = jg.summary(idata)
    draws = {name: idata["posterior"][name] for name in ("x", "chain")} if hasattr(idata, "posterior") else {}
    np.savez(output, **draws, **{column: table[column] for column in ("mean", "sd", "rhat", "split_rhat")})


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
