"""Denoise an image on several processes, each of which reads only its own rows.

python examples/distributed_denoising.py --create noisy.npy
torchrun --standalone --nproc-per-node 2 examples/distributed_denoising.py noisy.npy
"""

import argparse
from datetime import timedelta

import numpy as np
import torch.distributed as dist

import torch_slp

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("image", help="a two-dimensional array in a .npy file")
parser.add_argument(
    "--create", action="store_true", help="write a noisy chequerboard there instead"
)
parser.add_argument("--checkpoint", help="a folder to save progress in, and to resume from")
args = parser.parse_args()

if args.create:
    squares = (np.indices((600, 600)) // 100).sum(axis=0) % 2
    with open(args.image, "xb") as file:
        np.save(file, np.random.default_rng(0).normal(squares, 0.2).astype(np.float32))
    raise SystemExit

dist.init_process_group("gloo", timeout=timedelta(minutes=5))
rank, size = dist.get_rank(), dist.get_world_size()

image = np.load(args.image, mmap_mode="r")
height, width = image.shape
top, bottom = height * rank // size, height * (rank + 1) // size

# Each edge is listed once in all, by the rank that owns its upper or left end.
nodes = np.arange(top * width, bottom * width)
left, upper = nodes[nodes % width < width - 1], nodes[nodes < (height - 1) * width]
edge_index = np.hstack([[left, left + 1], [upper, upper + width]])

solution = torch_slp.distributed.solve(
    image[top:bottom].ravel(), edge_index, lam=0.5, checkpoint=args.checkpoint
)
np.save(f"denoised-{rank}.npy", solution.x.reshape(-1, width))
print(f"rank {rank}, rows {top} to {bottom}: {solution}\n", end="")
dist.barrier()  # Without it, torch 2.5 can hang in the next line.
dist.destroy_process_group()
