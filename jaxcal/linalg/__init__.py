"""Cholesky, the Gaussian density and its derivative, low-rank and Kronecker identities."""
