"""The public face of a declaration: it can be certified, and written out in CVXPY."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_option
from svcqr_cvx.model.declaration import Declaration
from svcqr_cvx.model.linear_constraints import LinearConstraints
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.proof.certifying import certify
from svcqr_cvx.model.proof.repair import feasible_rows
from svcqr_cvx.model.solution import Certificate, Coefs, Dual
from svcqr_cvx.model.terms import Term


class Problem(Declaration):
    """Minimise Σᵢ weightsᵢ · loss(yᵢ − Σ terms' fits) + Σ terms' penalties, under the terms' constraints.

    Take one from a fit's ``problem_`` or from :func:`load_problem`. Printing it shows its mathematics. Its methods take
    coefficients as a dict from the name of each term to an array, as in ``Solution.coefs``.

    Parameters
    ----------
    y : array
        The response, less any offset. Under a loss of the response and the linear predictor, the responses are
        ``loss.observed``, and this holds ``loss.anchor`` less the offset.
    loss : Loss
        The convex function of each residual.
    terms : iterable of Term
        The blocks of coefficients, each with a name, a design matrix, penalties and constraints.
    weights : array or float, optional
        The weight of each row's loss, which is 1 by default.
    couplings : iterable of LinearConstraint
        Constraints that tie terms together, such as those that keep quantiles from crossing.
    """

    legend: dict[str, Any] | None = None
    """What the coefficients mean in the user's terms, for a problem that came from a fit."""

    def entries(self, term: str) -> pd.DataFrame:
        """What each coefficient of a term stands for.

        Parameters
        ----------
        term : str
            The name of the term, as the printed problem shows it.

        Returns
        -------
        DataFrame
            A row for each coefficient, with its effect and, for a field or steps, its site or value.
        """
        check_option("term", term, [each.name for each in self.terms])
        if self.legend is None:
            raise ValueError("This problem does not say what its entries are. Take it from a fit's problem_.")
        name, _, quantile = term.rpartition("@") if "quantiles" in self.legend else (term, "", "")
        return pd.DataFrame((self.legend["quantiles"][quantile] if quantile else self.legend)["entries"].get(name))

    def with_terms(self, terms: Iterable[Term]) -> "Problem":
        """The same rows and loss with other terms, such as the next point of a path.

        Parameters
        ----------
        terms : iterable of Term
            The terms that replace this problem's.

        Returns
        -------
        Problem
            A new problem, which shares this one's set-up work.
        """
        return self._sharing(Problem, terms)

    def with_response(self, y: Array) -> "Problem":
        """The same loss, terms and weights with another response.

        Parameters
        ----------
        y : array
            The new response.

        Returns
        -------
        Problem
            A new problem.
        """
        return Problem(y, self.loss, self.terms, self.weights, self.couplings)

    def as_squares(self, y: Array, weights: Array) -> "Problem":
        """The same terms under the squared loss. What is known of their free directions is shared.

        Parameters
        ----------
        y : array
            The response of the new problem.
        weights : array
            The weights of its rows.

        Returns
        -------
        Problem
            A weighted least-squares problem with these penalties and constraints.
        """
        other = Problem(y, SquaredLoss(), self.terms, weights, self.couplings)
        other._shared.free_spaces = self._shared.free_spaces
        return other

    def certify(
        self,
        coefs: Mapping[str, Any],
        dual: Dual | Array | None = None,
        tol: float = 1e-6,
        *,
        quick: bool = False,
    ) -> Certificate:
        """Bound how far ``coefs`` is from optimal, whoever computed it.

        Parameters
        ----------
        coefs : dict of arrays
            The coefficients of each term, by its name.
        dual : Dual or array with one multiplier per row, optional
            A guess at the dual solution. It is repaired until feasible, never trusted. By default it is recovered from
            ``coefs``.
        tol : float
            The relative gap to certify.
        quick : bool
            Skip the sparse factorisations that tighten the bound. For solvers that check as they go.

        Returns
        -------
        Certificate
            The objective at ``coefs``, a lower bound on the optimum, and the gap between them.
        """
        return certify(self, coefs, dual, tol, quick)

    def to_cvxpy(self) -> Any:
        """Write the declaration out in CVXPY.

        Returns
        -------
        cvxpy.Problem
            The same problem, unscaled, with variables named after the terms.
        """
        from svcqr_cvx.model.program import Program  # CVXPY is slow to import

        return Program(self).cvxpy

    def feasible_rows(self, rows: Array) -> Array:
        """Multipliers near ``rows`` that lie in the loss's domain and are orthogonal to every free column.

        Parameters
        ----------
        rows : array
            A guess at each row's multiplier.

        Returns
        -------
        array
            The repaired multipliers.
        """
        return feasible_rows(self, rows)

    @property
    def links(self) -> LinearConstraints:
        """A deprecated name for ``linear_constraints``."""
        _warn_of_old_name("links", "linear_constraints")
        return self.linear_constraints

    def link_forces(self, multipliers: Array | None) -> Coefs:
        """A deprecated name for :meth:`negative_constraint_gradients`.

        Parameters
        ----------
        multipliers : array or None
            The μ of each row of the linear constraints.

        Returns
        -------
        dict of arrays
            M'μ for each term that a linear constraint touches. It is empty without multipliers.
        """
        _warn_of_old_name("link_forces", "negative_constraint_gradients")
        return self.negative_constraint_gradients(multipliers)


def _warn_of_old_name(old: str, new: str) -> None:
    warnings.warn(f"Problem.{old} is deprecated. Use Problem.{new} instead.", DeprecationWarning, stacklevel=3)
