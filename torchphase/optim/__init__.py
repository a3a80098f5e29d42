"""Solvers that models share: conjugate gradients, chain and banded solves, and gradient descent."""
