"""Anisotropic diffusion: a flux D ∇u + ... whose tensor D is no multiple of the identity."""

from functools import lru_cache

import numpy as np
import sympy

from femtaxis.domains.domain import Domain
from femtaxis.equations.form import Form
from femtaxis.equations.laws import anisotropic_factor
from femtaxis.equations.model import Model
from femtaxis.support.errors import FemtaxisError

from ..spaces.geometry import unit_normals
from ..spaces.sampling import Sampler, centre_sites, describe_point, form_on

_ROUND_OFF = 1e-10  # of the largest principal diffusivity: e eᵀ has one of 0, give or take this


@lru_cache(maxsize=128)
def diffusion_tensors(form: Form) -> dict[int, list[list[sympy.Expr]]]:
    """Return the rows of D for each scalar field whose own diffusion is anisotropic."""
    scalars = ((i, c) for i, c in enumerate(form.components) if c.symbol not in form.velocities)
    found = {i: anisotropic_factor(c.flux, c.gradient, form.slopes) for i, c in scalars}
    return {i: rows for i, rows in found.items() if rows}


def backward_diffusion(sampler: Sampler, time: float = 0.0) -> str | None:
    """Say where a tensor is not positive, if one is. Those that need fields the sampler lacks are skipped."""
    form, domain = sampler.form, sampler.sites.domain
    for i, rows in diffusion_tensors(form).items():
        if any(entry.has(*form.unknowns - sampler.known.keys()) for row in rows for entry in row):
            continue
        tensors = np.array([[sampler.expression(entry, time) for entry in row] for row in rows]).T
        tensors = np.nan_to_num(tensors + tensors.swapaxes(1, 2), posinf=0, neginf=0) / 2
        if domain.is_surface:  # only the part along it acts
            normals = unit_normals(domain.points, domain.cells[sampler.sites.cells])
            along = np.eye(3) - normals[:, :, None] * normals[:, None]
            tensors = along @ tensors @ along
        values, axes = np.linalg.eigh(tensors)
        slack, component = _ROUND_OFF * np.abs(values).max(axis=1), form.components[i]
        # An elliptic equation may be written with either sign.
        is_backward = (values[:, 0] < -slack) & ((values[:, -1] > slack) | (not component.elliptic))
        if is_backward.any():
            k = is_backward.argmax()
            when = f"t = {time:.6g}, " if time else ""
            return (
                f"The diffusion tensor of {component.field} is not positive at {when}"
                f"{describe_point(sampler.sites.points[k])}: along the direction "
                f"({', '.join(f'{part:.2g}' for part in axes[k, :, 0])}) the diffusivity is "
                f"{values[k, 0]:.3g}, so the model is ill-posed. The symmetric part may have no negative "
                "eigenvalue; for [[a, b], [b, c]] that means a, c ≥ 0 and b² ≤ a c."
            )
    return None


def check_tensors(model: Model, domain: Domain) -> None:
    """Refuse a tensor that diffuses backward in some direction at t = 0, whatever the fields are."""
    if diffusion_tensors(form_on(model, domain)):
        problem = backward_diffusion(Sampler(model, centre_sites(domain)))
        if problem:
            raise FemtaxisError(problem)
