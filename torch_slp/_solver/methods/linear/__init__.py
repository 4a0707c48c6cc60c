"""The penalty "squared", by conjugate gradients."""
