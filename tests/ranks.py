"""Real processes in a Gloo group on loopback, which run functions on request."""

import multiprocessing
import os
import sys
from datetime import timedelta
from multiprocessing.connection import wait

import torch
import torch.distributed as dist

# Ranks fork from one clean process that has done the slow imports.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torch_slp.distributed"])


def _serve(rank, size, store, pipe):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    options = {"rank": rank, "world_size": size, "timeout": timedelta(seconds=90)}
    dist.init_process_group("gloo", f"file://{store}", **options)
    while True:
        function, args = pipe.recv()
        try:
            pipe.send(function(rank, *args))
        except Exception as error:
            pipe.send(error)
            if isinstance(error, RuntimeError):  # The group is broken, and a program would end.
                return


class Ranks:
    def __init__(self, size, store):
        self.pipes, self.processes = [], []
        for rank in range(size):
            ours, theirs = _CONTEXT.Pipe()
            process = _CONTEXT.Process(target=_serve, args=(rank, size, store, theirs), daemon=True)
            process.start()
            theirs.close()
            self.pipes.append(ours)
            self.processes.append(process)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes:
            process.kill()
            process.join()

    def run(self, function, *args):
        """Each rank's `function(rank, *args)`: its result, its exception, or None if it died."""
        for pipe in self.pipes:
            pipe.send((function, args))
        results = []
        for pipe in self.pipes:
            assert wait([pipe], 120), "a rank hangs"
            try:
                results.append(pipe.recv())
            except EOFError:
                results.append(None)
        return results
