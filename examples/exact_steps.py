"""Learn where a series may jump, by training through the exact optimum.

The series can jump only at events, and does so at half of them. A second feature is a decoy. A
linear model turns both into edge weights. Flat runs are a hundred steps long, too long to unroll.
"""

import options
import torch
from torch import Tensor

from torch_slp import Graph, SLPLayer

LENGTH, NOISE = 4000, 0.5


def draw() -> tuple[Tensor, Tensor, Tensor]:
    """A noisy series, the features of its edges, and the clean series."""
    event, decoy = torch.rand(2, LENGTH - 1) < 0.02
    jumps = event & (torch.rand(LENGTH - 1) < 0.5)
    clean = torch.randn(LENGTH)[torch.cat([jumps.new_zeros(1), jumps]).cumsum(0)]
    return clean + NOISE * torch.randn(LENGTH), torch.stack([event, decoy], 1).float(), clean


def main() -> None:
    args = options.parse(__doc__, ["Events"], epochs=150)
    chain, layer = Graph.chain(LENGTH), SLPLayer(None, lam=4.0, learn_lam=True)
    gate = torch.nn.Linear(2, 1, bias=False)
    torch.nn.init.zeros_(gate.weight)
    model = torch.nn.ModuleList([layer, gate]).to(args.device)

    def error(series: tuple[Tensor, ...]) -> Tensor:
        noisy, features, clean = (values.to(args.device) for values in series)
        return (layer(noisy, chain, gate(features).exp().squeeze(1)) - clean).square().mean()

    test, optimiser = draw(), torch.optim.Adam(model.parameters(), lr=0.1)
    before = error(test).item()
    for _ in range(args.epochs):
        optimiser.zero_grad()
        error(draw()).backward()
        optimiser.step()
    event, decoy = gate.weight.exp()[0].tolist()
    print(f"lam {layer.lam.item():.1f}; an event weighs {event:.3f} and a decoy {decoy:.3f}")
    print(f"the squared error is {before / error(test).item():.1f} times less than before training")


if __name__ == "__main__":
    main()
