import matplotlib.pyplot as plt
import numpy as np
import pytest

import femtaxis as ft
from femtaxis.discretize.spaces.space import space_of


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


@pytest.fixture
def state_of():
    """Return a maker of states from functions of the nodes' coordinates. A list is a vector field."""

    def make(domain, order=1, time=0.0, **functions):
        space = space_of(domain, order)
        values = {field: function(*space.nodes.T) for field, function in functions.items()}
        vectors = [field for field, value in values.items() if isinstance(value, list)]
        model = ft.Model({field: f"d*lap({field})" for field in values}, parameters={"d": 2}, vectors=vectors)
        return ft.State(model, space, np.column_stack([np.transpose(v) for v in values.values()]), time)

    return make
