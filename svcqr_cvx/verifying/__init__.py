"""Judge results from any software against a certified optimum, and solvers against each other."""

from svcqr_cvx.verifying.verdict import Verdict, cross_check, load_problem, save_problem, verify

__all__ = ["Verdict", "cross_check", "load_problem", "save_problem", "verify"]
