"""The flags that the training scripts share."""

import argparse

from torch_geometric import seed_everything


def parse(
    description: str | None,
    datasets: list[str],
    epochs: int,
    batches: bool = False,
    **switches: str,
) -> argparse.Namespace:
    """Read the command line and seed the generators. `switches` maps on/off flags to their help."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--dataset", default=datasets[0], choices=datasets)
    parser.add_argument("--root", default="data", help="where data sets are kept")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--epochs", type=int, default=epochs)
    if batches:
        parser.add_argument("--batch-size", type=int, help="sample neighbours for so many nodes")
    for name, text in switches.items():
        parser.add_argument("--" + name.replace("_", "-"), action="store_true", help=text)
    args = parser.parse_args()
    seed_everything(args.seed)
    return args
