"""Minimising over several experiments, in a time that is linear in their number.

The minimiser moves only the shared parameters. At each of its points, every start that is estimated
is first fitted with the parameters held. That is variable projection: see Golub and Pereyra,
"Separable Nonlinear Least Squares: the Variable Projection Method and its Applications" (2003).

An experiment's square-root information matrix has the columns of its start first. Its last rows
then hold what it knows of the parameters whatever the start is, and one QR factorisation joins
those of all the experiments. See Bierman, "Factorization Methods for Discrete Sequential
Estimation" (1977). The Hessian's further terms are reduced to the parameters by a Schur complement.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import covariance
from dajax._base.results.labels import with_fields
from dajax.batch.base import Evaluation, Request
from dajax.batch.experiments.experiment import Group, Run
from dajax.batch.experiments.problem import JointProblem
from dajax.batch.gauss_newton import GaussNewton
from dajax.batch.implicit import Minimum
from dajax.batch.information import Misfit, SquareRootInformation
from dajax.batch.minimizer.objective import Objective, OneRun, Solution, path_status
from dajax.batch.minimizer.quadratic import from_information, inverse_root
from dajax.batch.minimizer.trust_region import minimize
from dajax.batch.problem import FitProblem, Subproblem, restricted
from dajax.spaces.space import minus, plus

# An entry of a start that is held on a bound gets a row of this many times its own weight.
_STIFF = 1e8


class _Fitted(NamedTuple):
    """One experiment at one value of the parameters.

    Attributes:
        z: The unknowns of its `member` problem.
        held: Which of those are held on a bound.
        start: Its whole state at `t0`.
        slopes: The derivatives of that state's errors, in the start's and the shared unknowns.
        states: Its dynamic states at each row.
        features: The features of its rows.
        factor: A factor of the covariance of the start's unknowns, given the parameters.
        follows: How those unknowns follow a step along each axis of the parameters.
    """

    z: Float[Array, " d"]
    held: Bool[Array, " d"]
    start: Float[Array, " n"]
    slopes: Float[Array, "d d"]
    states: Float[Array, "T s"]
    features: Float[Array, "T k"]
    factor: Float[Array, "e e"]
    follows: Float[Array, "e p"]


class _Linearized(NamedTuple):
    """An experiment's cost and information. `r` also has the rows that hold entries on bounds."""

    fitted: _Fitted
    misfit: Misfit
    information: SquareRootInformation
    r: Float[Array, "d d+1"]
    status: Int[Array, ""]


class ManyRuns(Objective):
    """The cost of several experiments. Its `trajectory` has a `_Fitted` for each group."""

    problem: JointProblem

    def evaluate(self, request: Request, last: Evaluation) -> Evaluation:
        z = request.z
        size = len(z)
        # The starts are fitted from where they last were, unless the minimiser has gone elsewhere.
        is_near = jnp.isfinite(request.max_cost) | (z == last.z).all()
        groups = []
        for group, before in zip(self.problem.groups, last.trajectory, strict=True):
            linearize = functools.partial(self._linearize, group, request)
            groups.append(lax.map(linearize, (group.runs, is_near * before.z)))

        shared = [x.r[:, -size:, -size - 1 :].reshape(-1, size + 1) for x in groups]
        r = jnp.linalg.qr(jnp.concatenate([self.unknowns.prior_rows(z), *shared]), mode="r")
        predicts = jnp.concatenate([x.information.predicts[:, -size:] for x in groups]).any(axis=0)
        information = SquareRootInformation.of_rows(r[:size])._replace(predicts=predicts)
        quadratic = from_information(information, self.unknowns.has_prior)
        misfit = Misfit.of_prior(self.unknowns.prior_cost(z))
        fitted = []
        for group in groups:
            each, terms = jax.vmap(_eliminate_start, (0, None))(group, quadratic.observable_axes)
            quadratic = quadratic.with_term(terms.sum(axis=0))
            misfit = jax.tree.map(lambda total, parts: total + parts.sum(), misfit, group.misfit)
            fitted.append(each)
        unusable = status_if(~jnp.isfinite(quadratic.hessian).all(), Status.NOT_FINITE)
        status = first_failure(*(group.status.max() for group in groups), unusable)
        return Evaluation(z, fitted, misfit, quadratic, jnp.bool_(True), status)

    def blank(self) -> Evaluation:
        size = self.unknowns.size

        def of_group(group: Group) -> _Fitted:
            count, rows, quantities = group.runs.rows.mask.shape
            dynamic = group.runs.mean.shape[1]
            own = group.runs.chol.shape[1]
            whole = own + size
            shapes = [(whole,), (whole,), (dynamic + size,), (whole, whole), (rows, dynamic)]
            shapes += [(rows, self.problem.terms.width(quantities)), (own, own), (own, size)]
            zeros = _Fitted(*(jnp.zeros((count, *shape)) for shape in shapes))
            return zeros._replace(held=zeros.held != 0)

        return self._blank([of_group(group) for group in self.problem.groups], None)

    def features(self, point: Evaluation) -> PyTree:
        return [fitted.features for fitted in point.trajectory]

    def check(self, point: Evaluation) -> Int[Array, ""]:
        def of_run(group: Group, given: tuple[Run, _Fitted]) -> Array:
            run, fitted = given
            problem = self.problem.member(group, run, fitted.start)
            status = path_status(problem, 0 * fitted.z, fitted.states, fitted.features)
            saddle = ~jnp.isfinite(fitted.factor).all() & (point.status == 0)
            return first_failure(status, status_if(saddle, Status.NOT_CONVERGED))

        pairs = zip(self.problem.groups, point.trajectory, strict=True)
        statuses = [lax.map(functools.partial(of_run, g), (g.runs, x)) for g, x in pairs]
        return jnp.concatenate(statuses).max()

    def solution(self, point: Evaluation) -> Solution:
        shared = super().solution(point)
        root = point.quadratic.root(self.unknowns.bounds is not None)
        size = len(root)
        estimated = []
        means = []
        covs = []
        for group, fitted in zip(self.problem.groups, point.trajectory, strict=True):
            fitted = fitted._replace(follows=fitted.follows @ root)
            estimated += [fitted] * group.estimates_starts
            means.append(fitted.start[:, :-size])
            covs.append(jax.vmap(_start_covariance, (0, None))(fitted, shared.minimum.factor))
        places = self.problem.experiments.places
        shared = shared._replace(
            starts=(jnp.concatenate(means)[places], jnp.concatenate(covs)[places])
        )
        if not estimated:
            return shared

        # Only a derivative uses the rows of the starts. Without one the compiler drops them.
        own = block_diag(*(_on_diagonal(fitted.factor) for fitted in estimated))
        follows = jnp.concatenate([fitted.follows.reshape(-1, size) for fitted in estimated])
        top = jnp.pad(shared.minimum.factor, ((0, 0), (0, len(own))))
        factor = jnp.concatenate([top, jnp.hstack([follows, own])])
        z = jnp.concatenate([point.z, *(x.z[:, :-size].ravel() for x in estimated)])
        return shared._replace(
            minimum=Minimum(z, factor, shared.minimum.features),
            held=jnp.concatenate([shared.held, *(x.held[:, :-size].ravel() for x in estimated)]),
            observable=jnp.pad(shared.observable, (0, len(own)), constant_values=True),
        )

    def _linearize(self, group: Group, request: Request, given: tuple[Run, Array]) -> _Linearized:
        """Fit one experiment's start, and then find its information on that and the parameters."""
        run, z = given
        shared = self.unknowns
        size = shared.size
        space = group.model.space

        def origin_at(change: Array) -> tuple[Array, Array]:
            origin = group.origin(run, shared.state(request.z + change))
            return origin, origin

        by_shared, origin = jax.jacfwd(origin_at, has_aux=True)(jnp.zeros(size))
        problem = self._arc(self.problem.member(group, run, origin), request.subproblem)
        held = jnp.zeros(len(z), bool)
        status = jnp.int32(Status.OK)
        if group.estimates_starts:
            inner = GaussNewton()
            inner = with_fields(inner, tolerance=self.method.tolerance)
            point, _, status = minimize(OneRun(inner, problem), problem.unknowns.within(z), status)
            z = point.z.at[-size:].set(0.0)
            held = point.quadratic.held

        # The parameters are freed: their unknowns now stand for a change of the shared ones.
        own = problem.unknowns
        columns = jax.jacfwd(lambda x: minus(space, x, origin))(origin) @ by_shared
        basis = own.basis.at[:, -size:].set(columns)
        both = with_fields(own, basis=basis, root=own.root.at[-size:, -size:].set(0.0))
        problem = with_fields(problem, unknowns=both)
        (trajectory, misfit, information, outcome), costate = self.method.linearize(problem, z)
        assert information is not None
        if costate is not None and group.functions:

            def curvature(change: Array) -> Array:
                """What a start that is linear in the parameters misses of the cost."""
                start = plus(space, origin_at(change)[0], own.basis @ z)
                return costate @ (start - both.state(z.at[-size:].set(change)))

            term = jax.jacfwd(jax.jacfwd(curvature))(jnp.zeros(size))
            hessian = information.sensor_hessian.at[-size:, -size:].add(term)
            information = information._replace(sensor_hessian=hessian)

        r = information.r
        if own.bounds is not None:
            stiff = (
                _STIFF
                * jnp.eye(len(r), len(r) + 1)
                * (held * jnp.linalg.norm(r[:, :-1], axis=0))[:, None]
            )
            r = jnp.linalg.qr(jnp.concatenate([stiff, r]), mode="r")[: len(r)]
        states = problem.by_row(trajectory.states)
        features = problem.by_row(trajectory.features)
        slopes = both.errors(z, jnp.eye(len(z)))
        blank = jnp.zeros(())
        fitted = _Fitted(z, held, both.state(z), slopes, states, features, blank, blank)
        return _Linearized(fitted, misfit, information, r, first_failure(status, outcome))

    def _arc(self, problem: FitProblem, subproblem: Subproblem) -> FitProblem:
        """The share of one experiment that belongs to a step of the continuation."""
        used = -(-subproblem.rows * problem.used // self.problem.used)
        rows = restricted(problem.rows, jnp.arange(problem.count) < used, subproblem.inflation)
        return with_fields(problem, rows=rows, used=used)


def _eliminate_start(member: _Linearized, axes: Float[Array, "p p"]) -> tuple[_Fitted, Array]:
    """Find how a start follows the parameters, and its experiment's term of their Hessian."""
    size = len(axes)
    own = len(member.r) - size
    information = member.information
    # Along these directions, the least-squares part of the whole Hessian is the identity.
    inverse = solve_triangular(member.r[:own, :own], jnp.eye(own))
    follows = -inverse @ member.r[:own, own:-1] @ axes
    directions = jnp.block([[inverse, follows], [jnp.zeros((size, own)), axes]])
    excess = information.noise_term(directions, information.r[:, :-1] @ directions)
    excess += directions.T @ information.sensor_hessian @ directions
    # A start on a bound, or far from its minimum, may have no positive Hessian of its own.
    root = inverse_root(jnp.eye(own) + excess[:own, :own])
    usable = jnp.where(jnp.isfinite(root).all(), root, jnp.eye(own))
    coupling = usable.T @ excess[:own, own:]
    follows -= inverse @ usable @ coupling
    fitted = member.fitted._replace(factor=inverse @ root, follows=follows)
    return fitted, excess[own:, own:] - coupling.T @ coupling


def _start_covariance(fitted: _Fitted, shared: Float[Array, "p p"]) -> Float[Array, "e e"]:
    """The covariance of a start, given the factor of the shared unknowns' covariance."""
    own = len(fitted.factor)
    factor = jnp.block([[fitted.factor, fitted.follows], [0 * fitted.follows.T, shared]])
    return covariance(fitted.slopes[:own] @ factor)


def _on_diagonal(blocks: Float[Array, "E e e"]) -> Any:
    """The block-diagonal matrix of a stack of blocks."""
    count, size, _ = blocks.shape
    return jnp.einsum("kl,kij->kilj", jnp.eye(count), blocks).reshape(count * size, -1)
