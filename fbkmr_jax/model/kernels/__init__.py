"""The kernels: one file each, and one line below. `kernel` has their interface."""

from fbkmr_jax.model.kernels.gaussian import GaussianKernel
from fbkmr_jax.model.kernels.kernel import Kernel
from fbkmr_jax.model.kernels.matern import MaternKernel
from fbkmr_jax.model.kernels.modifier import ModifierKernel
from fbkmr_jax.model.kernels.product import ProductKernel

# The choices of the option `kernel`, and the factors that other options add. Saved fits know a kernel by its name here.
KERNELS: dict[str, type[Kernel]] = {"ard": GaussianKernel, "isotropic": GaussianKernel, "matern": MaternKernel}
FACTORS: dict[str, type[Kernel]] = {"modifier": ModifierKernel, "product": ProductKernel}
