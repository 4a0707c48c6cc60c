"""Find the change in the Nile's yearly flow at Aswan (statsmodels' data)."""

import argparse

import matplotlib.pyplot as plt
from statsmodels.datasets import nile

from torch_slp import change_points, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="change_points.png")
args = parser.parse_args()

flow = nile.load_pandas().data.astype({"year": int}).set_index("year")["volume"]
result = change_points(flow)
print(result)

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
plot.solution(result, ax=ax).set(xlabel="year", ylabel="flow, 10⁸ m³")
figure.savefig(args.output, dpi=120)
