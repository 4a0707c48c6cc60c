"""The layer that runs to the optimum: `host` computes, and `operators` binds it to autograd."""
