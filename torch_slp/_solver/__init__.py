"""The solver. `dispatch.minimise` turns a `Problem` into an `Answer`."""
