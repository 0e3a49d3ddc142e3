"""Example data: COMPAS, and the paper's two simulations."""

from stmediation.datasets.compas import load_compas
from stmediation.datasets.simulations import Simulation, simulate_gaussian, simulate_mixed

__all__ = ["Simulation", "load_compas", "simulate_gaussian", "simulate_mixed"]
