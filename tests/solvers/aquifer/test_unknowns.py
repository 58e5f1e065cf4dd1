"""The aquifer's unknowns: their derivatives, their defaults, and finding them."""

from dataclasses import replace

import numpy as np
import pytest

import fespde
from fespde import Joint, Matern, Observations, Scalar
from fespde.solvers import Aquifer, Pumping, Wells

from .exact import graded, hantush
from .test_flow import PUMPED, TIMES, WELLS, Q, S, T, series, steady


def everything(unconfined):
    """The order of the Taylor remainder and the readings, with every kind of both mixed."""
    space = fespde.FieldSpace(fespde.rectangle([[0, 100], [0, 60]], [10, 6]))
    flow, times = ("conductivity", [np.inf]) if unconfined else ("transmissivity", [0, 50, 900])
    values = {flow: lambda x: np.log(T) + np.sin(x[:, 0] / 30), "recharge": 1e-7, "leakage": -16.0}
    values |= {} if unconfined else {"storativity": np.log(S)}
    scalars = {"conductance_east": 1e-4, "anisotropy": 2.0, "skin_P": 1.0}
    parts = dict.fromkeys(values, space)
    parts |= {name: Scalar(positive=name != "skin_P").space for name in scalars}
    unknowns = fespde.Unknowns(parts)
    sets = [series(["P", "A"], times, quantity) for quantity in ("drawdown", "head")]
    sets += [series(["west", "east"], times, "discharge", "boundary"), steady(flow, well=["A"])]
    model = Aquifer(
        unknowns,
        sets,
        wells=Wells(["P", "A"], [[42, 31], [70, 20]], 0.1),
        pumping=Pumping(["P", "P"], [1e-3, 2e-3], [0, 500], "1"),
        head={"west": 20.0},
        river={"east": "18 + y / 100"},
        leakage_head=21.0,
        angle=20.0,
        base=10.0 if unconfined else None,
    )
    vector = unknowns.interpolate(values | scalars)
    direction = unknowns.white_noise(np.random.default_rng(0), 1)[:, 0]
    direction[unknowns.rows["recharge"]] *= 1e-7
    return fespde.taylor_test(model, vector, direction), model.predict(vector).values


@pytest.mark.parametrize("unconfined", [False, True])
def test_derivatives_of_all_readings_by_all_unknowns_on_any_ranks(on_ranks, unconfined):
    order, values = everything(unconfined)
    shared_order, shared_values = on_ranks(3, everything, unconfined)
    assert min(order, shared_order) > 1.9
    assert shared_values == pytest.approx(values, rel=1e-6, abs=1e-10)


def test_a_pumping_test_gives_t_s_the_leakage_and_the_skin():
    r = np.array([[0.1], [12], [np.hypot(20, 35)]])
    exact = Q * (hantush(r, TIMES, T, S, 2e-8) + (r < 1) * 2.0 / (2 * np.pi * T))
    data = replace(series(WELLS.names), values=exact.ravel(), noise=0.01)
    truth = {"transmissivity": T, "storativity": S, "leakage": 2e-8}
    prior = Joint(**{name: Scalar(positive=True) for name in truth}, skin=Scalar(0.0, 5.0))
    model = Aquifer(prior.space, [data], **PUMPED, mesh=graded(5000))
    estimates = fespde.infer(prior, model, fespde.MAP()).summary.estimates
    found = {name: each.value for name, each in estimates.items()}
    assert found == pytest.approx(truth | {"skin": 2.0}, rel=0.01)


@pytest.mark.parametrize("named", [False, True])
def test_local_values_are_in_their_own_units(named):
    field = Matern(fespde.FieldSpace(graded(300)), 100.0, 2.0, mean=-5.0)
    prior, points = Joint(transmissivity=field) if named else field, [[0, 0], [-200, 0]]
    noises = fespde.Noise(0.01, transform="log"), 1e-4
    sets = [
        Observations([x], [0.01], "transmissivity", n) for x, n in zip(points, noises, strict=True)
    ]
    posterior = fespde.infer(prior, Aquifer(prior.space, sets))
    assert posterior.predict(points)[0] == pytest.approx(np.log(0.01), abs=1e-2)


def test_what_is_inferred_by_default():
    def inferred(sets, **keys):
        return [name for name, own in Aquifer.unknowns(sets, **keys).items() if "type" in own]

    assert inferred([series(["A"])], **PUMPED) == ["transmissivity", "storativity"]
    assert inferred([steady("drawdown", well=["P"])], **PUMPED) == ["transmissivity", "skin"]
    few = Aquifer.unknowns([series(["A"])], **PUMPED)["storativity"]
    assert (few["range"], few["std"]) == pytest.approx((np.hypot(32, 35), 1))
    both = {"wells": WELLS, "pumping": Pumping(["P", "A"], Q), "base": 0.0}
    sets = [steady("head", well=["P", "A"])]
    assert inferred(sets, **both) == ["conductivity", "skin_P", "skin_A"]
    assert inferred(sets, **both, skin={"P": 0}) == ["conductivity", "skin_A"]
    rivers = {"river": {"a": 1, "b": 2}, "skin": 0.0}
    assert inferred(sets, **both, **rivers) == ["conductivity", "conductance"]
    assert "conductance_b" in inferred(sets, **both, **rivers, conductance={"a": 1.0})
