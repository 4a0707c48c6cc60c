"""From a `Problem` to an `Answer`: the one loop, its methods, and the choice of `lam`."""
