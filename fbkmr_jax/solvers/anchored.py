"""The algebra that the dense and compressed solvers share.

Both see the data as noisy observations of h at m anchor profiles U, so that V = N + lambda K_r(U, U) and a
likelihood costs one m x m Cholesky factorisation. For the dense solver the anchors are the rows themselves.
"""

from typing import NamedTuple

from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.kernels.prior_paths import Waves, prior_path
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import cholesky, log_det, namespace, solve_lower
from fbkmr_jax.solvers.planning import Plan, Shape
from fbkmr_jax.solvers.solver import DrawSurface, Factorisation, Solver, SurfaceDraw


class PseudoRows(NamedTuple):
    """The data, as observations of h at the anchors."""

    columns: Array  # (m, columns): C
    noise: Array  # (m, m): the observations' covariance N
    noise_root: Array  # (m, m) with noise_root @ noise_root.T = N, or None where N has a simpler form
    remainder: Array  # the part of C' V^-1 C that h cannot touch
    log_det: Array  # and the same of log |V|


class AnchoredSolver(Solver):
    kernel: Kernel

    rounds = True

    @classmethod
    def seconds(cls, plan: Plan, shape: Shape) -> float:
        return plan.rank**2 * (1.2e-11 * plan.rank + 7.5e-9 + 3e-11 * (shape.columns + shape.inputs))

    def anchor_set(self) -> tuple[Array, Array]:
        """The anchors (m, inputs), and a mask (m,) that is 0 for padding."""
        raise NotImplementedError

    def pseudo_rows(self, scales: Scales) -> PseudoRows:
        raise NotImplementedError

    def draw_noise(self, normals: Array, pseudo: PseudoRows, scales: Scales) -> Array:
        """A draw from N(0, pseudo.noise)."""
        raise NotImplementedError

    def values(self, at_anchors: Array) -> Array:
        """Those of `SurfaceDraw`."""
        raise NotImplementedError

    def factorise(self, scales: Scales) -> Factorisation:
        (anchors, mask), pseudo = self.anchor_set(), self.pseudo_rows(scales)
        root, kernel = root_and_kernel(self.kernel, anchors, mask, pseudo.noise, scales.r, scales.lambda_)
        total, gram = self.sums(scales, pseudo, log_det(root), solve_lower(root, pseudo.columns))
        return Factorisation(total, gram, (pseudo, root, kernel))

    def sums(self, scales: Scales, pseudo: PseudoRows, of_root: Array, whitened: Array) -> tuple[Array, Array]:
        """`Factorisation.log_det` and `gram`."""
        is_computable = self.kernel.is_computable(self.anchor_set()[0], scales.r)
        total = namespace(whitened).where(is_computable, pseudo.log_det + of_root, float("nan"))
        return total, pseudo.remainder + whitened.T @ whitened

    def mean_values(self, scales: Scales, factor: Factorisation, residual: Array) -> Array:
        pseudo, root, kernel = factor.parts
        update = solve_lower(root, solve_lower(root, pseudo.columns @ residual), transpose=True)
        return self.values(scales.lambda_ * kernel @ update)

    def drawing(self, scales: Scales, factor: Factorisation) -> DrawSurface:
        (pseudo, root, kernel), (anchors, mask) = factor.parts, self.anchor_set()
        xp, amplitude = namespace(root), scales.lambda_**0.5 * mask
        prior_root = cholesky(kernel + self.kernel.jitter(anchors, scales.r) * xp.eye(len(mask)))

        def draw(normals: Array, residual: Array, waves: Waves | None) -> SurfaceDraw:
            # Matheron's rule: draw h and the noise from their priors, and add the kriged misfit to the data.
            white = amplitude * normals[: len(mask)]
            prior = prior_root @ white
            misfit = pseudo.columns @ residual - prior - self.draw_noise(normals[len(mask) :], pseudo, scales)
            update = scales.lambda_ * solve_lower(root, solve_lower(root, misfit), transpose=True)
            if waves is not None:
                white = white - solve_lower(prior_root, amplitude * prior_path(self.kernel, waves, anchors, scales.r))
            coefficients = mask * (update + solve_lower(prior_root, white, transpose=True))
            return SurfaceDraw(coefficients, None, self.values(prior + kernel @ update))

        return draw


def root_and_kernel(
    kernel: Kernel, anchors: Array, mask: Array, noise: Array, r: Array, lambda_: Array
) -> tuple[Array, Array]:
    """The Cholesky factor of V, and K_r."""
    values = mask[:, None] * mask * kernel.between(anchors, anchors, r)
    return cholesky(noise + lambda_ * values), values
