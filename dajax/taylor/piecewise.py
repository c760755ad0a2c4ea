"""`PiecewiseMap`: a function over a box, as one Taylor map for each piece of it."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.inputs.checks import traced
from dajax._base.module import Module
from dajax._jaxpr.cpu.hints import chunk_length
from dajax.taylor.basis import basis_of
from dajax.taylor.map import TaylorMap, as_deviation


class Tree(eqx.Module):
    """The halvings, as a k-d tree. Node 0 is the whole box, and a leaf is its own children."""

    variable: Int[Array, " nodes"]
    threshold: Float[Array, " nodes"]
    children: Int[Array, "nodes 2"]
    piece: Int[Array, " nodes"]
    depth: int = eqx.field(static=True)

    def find(self, dx: Float[Array, " n"]) -> Int[Array, ""]:
        """The index of the piece that holds the deviation `dx`, by descending from the root."""

        def descend(_: Array, node: Array) -> Array:
            return self.children[node, (dx[self.variable[node]] > self.threshold[node]).astype(int)]

        return self.piece[lax.fori_loop(0, self.depth, descend, jnp.zeros((), self.children.dtype))]


class PiecewiseMap(Module):
    """Taylor maps that tile the box `center ± half_widths`. Made by `split_flow`.

    Attributes:
        center: The middle of the box.
        half_widths: Its extent in each variable.
        maps: A batch with the map of each piece, about that piece's middle.
        piece_half_widths: The extent of each piece.
        error: The largest truncation error estimated for each output, over all pieces.
        status: A `Status` code: not OK if the limit on pieces left `error` above the tolerance.
    """

    center: Float[Array, " n"]
    half_widths: Float[Array, " n"]
    maps: TaylorMap
    piece_half_widths: Float[Array, "pieces n"]
    error: Float[Array, " out"]
    status: Int[Array, ""]
    _tree: Tree

    @property
    def pieces(self) -> int:
        """How many pieces there are."""
        return len(self.piece_half_widths)

    @property
    def order(self) -> int:
        """The degree of each piece's map."""
        return self.maps.order

    @property
    def constant(self) -> Float[Array, " out"]:
        """The value at `center`."""
        return self(jnp.zeros_like(self.center))

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `status` is OK."""
        return self.status == 0

    def __call__(self, dx: ArrayLike | Sequence[float]) -> Float[Array, "... out"]:
        """The value at `center + dx`. Outside the box, the nearest piece's map is continued.

        Args:
            dx: The deviation from `center`, `[..., n]`.

        Returns:
            `[..., out]`.
        """
        return _evaluate(self, as_deviation(dx, len(self.center)))

    def __repr__(self) -> str:
        error = "" if traced(self.error) else f", error={self.error.max():.2g}"
        size = len(self.center)
        return f"PiecewiseMap(pieces={self.pieces}, order={self.order}, variables={size}{error})"


@jax.jit
def _evaluate(self: PiecewiseMap, dx: Float[Array, "... n"]) -> Float[Array, "... out"]:
    """Evaluate each point by the map of its own piece, in chunks that fit the cache."""
    basis = basis_of(len(self.center), self.order)

    def one(dx: Array) -> Array:
        piece = self._tree.find(dx)
        local = dx - (self.maps.center[piece] - self.center)
        return self.maps.coefficients[piece] @ basis.monomials(local)

    points = dx.reshape(-1, basis.variables)
    size = chunk_length(len(points), self.maps.coefficients[0].size, cached=1 << 17, fewest=32)
    padded = jnp.pad(points, ((0, -len(points) % size), (0, 0))).reshape(-1, size, basis.variables)
    values = lax.map(jax.vmap(one), padded).reshape(-1, len(self.error))[: len(points)]
    return values.reshape(*dx.shape[:-1], len(self.error))
