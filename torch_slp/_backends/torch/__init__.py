"""The iteration as message passing in torch, on any device."""
