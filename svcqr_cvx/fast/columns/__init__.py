"""Solvers for terms whose columns can be fetched, under penalties that separate by groups."""

from svcqr_cvx.fast.columns.lamm import LAMM
from svcqr_cvx.fast.columns.preprocessing import Preprocessing
from svcqr_cvx.fast.columns.proximal_newton import ProximalNewton

SOLVERS = (ProximalNewton, Preprocessing, LAMM)
