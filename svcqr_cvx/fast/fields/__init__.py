"""Solvers for the check loss with free columns and group-penalised, smooth fields on one graph."""

from svcqr_cvx.fast.fields.admm import ADMM
from svcqr_cvx.fast.fields.joint import JointFields
from svcqr_cvx.fast.fields.smoothed_gradient import SmoothedGradient
from svcqr_cvx.fast.fields.sparse_columns import SparseColumns
from svcqr_cvx.fast.fields.working_set import WorkingSet

SOLVERS = (JointFields, WorkingSet, SparseColumns, ADMM, SmoothedGradient)
