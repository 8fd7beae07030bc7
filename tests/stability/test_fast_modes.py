"""Growing modes far faster than any typical rate of the matrix, which must not hide."""

import numpy as np
import pytest

import femtaxis as ft

LINE = ft.domains.interval(20, size=0.25)


@pytest.mark.parametrize("stop", [5, 10])
def test_a_window_of_fast_waves_in_one_patch_is_the_first_threshold(stop):
    """Rotational cross-diffusion only turns the modes, so they grow where the patch's own rate allows."""
    model = ft.Model(
        {"u": "0.01*lap(u) + div(A*grad(v)) + g*u", "v": "0.01*lap(v) - div(A*grad(u)) + g*v"},
        parameters={"p": 0, "A": "where(x < 2, 100, 0)", "g": "where(x < 2, 4 - (p - 5)^2, p/9 - 1)"},
        boundary=[ft.Dirichlet("u", 0), ft.Dirichlet("v", 0)],
    )
    onset = ft.threshold(model, LINE, "p", between=(0, stop), state={"u": 0, "v": 0})
    system = ft.discretize(model.with_parameters(p=onset.value), LINE, order=2)
    mass, jacobian = system.mass.toarray(), system.jacobian(0, np.zeros(system.size)).toarray()
    free = np.ix_(*[mass.any(axis=1)] * 2)
    leading = max(np.linalg.eigvals(np.linalg.solve(mass[free], jacobian[free])), key=np.real)
    assert 3 < onset.value < 3.2
    assert complex(leading.real, abs(leading.imag)) == pytest.approx(1j * onset.frequency, abs=1e-3)


def test_the_gain_through_an_elliptic_field_is_searched_too():
    """The uniform mode has λ = g ± 10⁴ i, and all others are far slower."""
    equations = {"u": "lap(u) + g*u - s", "v": "lap(v) + g*v + u", "s": "lap(s) + v - 1e-8*s"}
    model = ft.Model(equations, parameters={"g": "0.01 + 1e-6*cos(x)"}, elliptic="s")
    found = ft.stability(model, LINE, state=dict.fromkeys(equations, 0))
    # The elliptic equation has a condition number of 1e10, which leaves λ about eight digits.
    assert found.growth_rate == pytest.approx(0.01, abs=1e-4)
    assert found.frequency == pytest.approx(1e4, rel=1e-5)
