"""A clustered graph: how Zachary's karate club split, from its two leaders (NetworkX's data)."""

import argparse

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

from torch_slp import Graph, plot, solve

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="communities.png")
args = parser.parse_args()

club = nx.karate_club_graph()
graph, pos = Graph.from_networkx(club), np.array(list(nx.spring_layout(club, seed=4).values()))
joined_officer = np.array([side == "Officer" for _, side in club.nodes(data="club")])
y = np.full(len(club), np.nan)
y[0], y[33] = 0, 1

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
titles = {"l1": "Total variation", "squared": "Ordinary propagation"}
for ax, (penalty, title) in zip(axes, titles.items(), strict=True):
    result = solve(y, graph, penalty=penalty)
    right = ((result.x.numpy() > 0.5) == joined_officer).sum()
    plot.solution(result, pos, ax=ax).set_title(f"{title}: {right} of 34 right")
    print(ax.get_title())
figure.savefig(args.output, dpi=110)
