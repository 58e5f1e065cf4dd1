import firedrake as fd
import numpy as np
import pytest

import fespde
from fespde.inference.gaussian import grouping


def compared():
    """The posteriors of 190 readings among 20 poles, from all of J and from 150 groups."""
    space = fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], 20))
    V, rng = space.function_space, np.random.default_rng(0)
    terms = [fespde.Term(lambda u, v: fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, {"field": 1})]
    readings = range(190), *np.triu_indices(20, 1), np.ones((190, 1))
    poles, held = rng.uniform(0.25, 0.75, (20, 2)), [fd.DirichletBC(V, 0, 1)]

    def model(values, noise=None):
        data = fespde.Observations(None, values, noise=noise)
        return fespde.Survey(space, [data], V, terms, poles, readings, held=held)

    truth = fespde.Matern(space, 0.4, 0.5, mean=0).sample(rng, 1)[:, 0]
    survey = model(model(np.ones(190)).predict(truth).values + rng.normal(0, 0.01, 190), 0.01)
    prior, method = fespde.Matern(space, 0.4, mean=0), fespde.Laplace(integrate=False)
    whole = fespde.infer(prior, survey, method)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grouping, "MOST_ENTRIES", 190 * 150)
        patch.setattr(grouping, "FEWEST_GROUPS", 150)
        parts = fespde.infer(prior, survey, method)
    shift = np.sqrt(space.average(((parts.mean - whole.mean) / whole.std) ** 2))
    return parts.summary, shift, space.average(parts.std / whole.std)


def test_groups_of_nodes_give_the_posterior_of_the_whole_jacobian(on_ranks):
    summary, shift, ratio = on_ranks(2, compared)
    assert summary.converged
    assert "perturbed solves" in summary.error_bars
    assert shift < 0.1
    assert ratio == pytest.approx(1, abs=0.07)
