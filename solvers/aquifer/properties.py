"""The aquifer's properties: which are given, and which unknown."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from fespde import Array, FieldSpace, InputError, Mesh, Observations, Probe, Unknowns
from fespde.sparse import total

from ..chained import Chained
from ..direct import Direct
from ..medium import mesh_of

SIGNED = ("recharge", "skin")  # all others are positive, and their fields are logarithms
Powers = Mapping[str, float]


class Kind(NamedTuple):
    """What an aquifer of this kind calls its two main properties, and which others it has."""

    name: str
    flow: str
    storage: str
    others: tuple[str, ...] = ("recharge", "leakage", "conductance", "skin", "anisotropy")

    @property
    def properties(self) -> list[str]:
        return [name for name in (self.flow, self.storage, *self.others) if name]


PLAN = Kind("in plan view", "transmissivity", "storativity")
UNCONFINED = Kind("with a `base`", "conductivity", "")
SOLID = Kind("in 3D", "conductivity", "specific_storage", (*PLAN.others, "vertical_ratio"))


def kind_of(dimension: int, unconfined: bool) -> Kind:
    if dimension == 1 or (dimension == 3 and unconfined):
        raise InputError("an aquifer needs a 2D mesh, or if it has no `base`, a 2D or 3D one.")
    return SOLID if dimension == 3 else UNCONFINED if unconfined else PLAN


def own_name(name: str, owner: str) -> str:
    """That of one well's skin, or of one river's conductance."""
    return name + "_" + re.sub(r"[^\w -]", "_", owner)


def as_ufl(mesh: Mesh, what: str, value: Any, positive: bool = False) -> Any:
    """A number, a formula, a function of points, UFL, or a table of numbers by region."""
    if isinstance(value, Real) and not isinstance(value, bool):
        numbers, result = np.array([float(value)]), fd.Constant(float(value))
    elif isinstance(value, Mapping):
        cells = FieldSpace(mesh, 0)
        v, numbers = fd.TestFunction(cells.function_space), np.full(cells.layout.size, np.nan)
        for region, number in value.items():
            numbers[fd.assemble(v * cells.dx(mesh.region(region))).dat.data_ro > 0] = number
        if total(mesh.comm, np.isnan(numbers).any()):
            raise InputError(f"give {what} for every region: {', '.join(mesh.regions)}.")
        result = cells.function(numbers)
    elif getattr(value, "ufl_shape", None) == ():
        numbers, result = FieldSpace(mesh, 0).interpolate(value), value
    elif isinstance(value, str) or callable(value):
        # Between positive nodes, a function of degree 1 stays positive.
        nodes = FieldSpace(mesh, 1 if positive else 2)
        try:
            result = nodes.function(numbers := nodes.interpolate(value))
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
    else:
        raise InputError(f"{what} is a number, a formula or a table by region, not {value!r}.")
    if total(mesh.comm, not np.all(np.isfinite(numbers) & ((numbers > 0) | (not positive)))):
        raise InputError(f"{what} must be {'positive and ' * positive}finite everywhere.")
    return result


class Properties:
    """Each property is given, unknown or absent.

    owners: for "skin" the wells, and for "conductance" the rivers. Each may have a value of its
        own, which a table gives, or an unknown such as "skin_B2".
    """

    def __init__(
        self,
        space: Any,
        mesh: Mesh | None,
        given: Mapping[str, Any],
        owners: Mapping[str, Iterable[str]],
        unconfined: bool,
        angle: float,
    ) -> None:
        lone = type(space) is not Unknowns
        self.mesh = mesh_of(Unknowns({"field": space}) if lone else space, mesh)
        self.kind = kind = kind_of(self.mesh.dimension, unconfined)
        self.unknowns: Unknowns = Unknowns({kind.flow: space}) if lone else space
        self._angle = math.radians(angle)
        general = {name: name for name in kind.properties}
        general |= {own_name(name, each): name for name in owners for each in owners[name]}
        stated = _spread({k: v for k, v in given.items() if v is not None}, owners)
        for name in (*stated, *self.unknowns):
            if name not in general:
                raise InputError(
                    f"an aquifer {kind.name} has no '{name}'. Choose from: {', '.join(general)}."
                )
        for name, part in self.unknowns.parts.items():
            _require_suited(name, part, name in stated, general[name] not in SIGNED)
        self.given: dict[str, Any] = {}
        for name, value in stated.items():
            if not (general[name] == "leakage" and isinstance(value, Real) and value == 0):
                self.given[name] = as_ufl(self.mesh, name, value, general[name] not in SIGNED)
        self.require(kind.flow, "flow")

    def __contains__(self, name: str) -> bool:
        return name in self.given or name in self.unknowns.parts

    def require(self, name: str, purpose: str) -> None:
        if name not in self:
            raise InputError(f"{purpose} needs the {name}. Give it a value, or make it an unknown.")

    def name_for(self, name: str, owner: str) -> str:
        return own if (own := own_name(name, owner)) in self else name

    def split(self, powers: Powers) -> tuple[Any, dict[str, float]]:
        """A product of powers of properties: its given factor in UFL, and the unknowns' powers."""
        factors = (self.given[name] ** p for name, p in powers.items() if name in self.given)
        return math.prod(factors), {k: p for k, p in powers.items() if k in self.unknowns.parts}

    def product(self, powers: Powers, x: Any) -> Any:
        """The same in UFL, where `x` holds the unknowns."""
        factor, unknown = self.split(powers)
        for name, power in unknown.items():
            is_log = isinstance(self.unknowns[name], FieldSpace) and name not in SIGNED
            factor *= fd.exp(power * x[name]) if is_log else x[name] ** power
        return factor

    def conduction(self) -> list[tuple[Any, dict[str, float]]]:
        """The conductivity as a sum of given tensors, each times some unknowns' powers."""
        flow, d = self.kind.flow, self.mesh.dimension
        if "anisotropy" not in self and "vertical_ratio" not in self:
            factor, unknown = self.split({flow: 1})
            return [(factor * fd.Identity(d), unknown)]
        c, s = math.cos(self._angle), math.sin(self._angle)
        axes = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])[:d, :d]
        ratios = {"anisotropy": 0.5}, {"anisotropy": -0.5}, {"vertical_ratio": 1.0}
        parts: dict[Any, list[Any]] = {}
        for axis, ratio in zip(axes, ratios, strict=False):
            factor, unknown = self.split({flow: 1, **ratio})
            tensor = factor * fd.Constant(np.outer(axis, axis))
            parts.setdefault(tuple(unknown.items()), []).append(tensor)
        return [(sum(own[1:], own[0]), dict(powers)) for powers, own in parts.items()]

    def reader(self, name: str, points: Array) -> Callable[[Array], Chained]:
        """From the unknowns to a property at some points: its logarithm, unless it is signed."""
        signed = name.startswith(SIGNED)
        if name not in self.unknowns.parts:
            values = np.zeros(len(points))
            if name in self.given:
                cells = FieldSpace(self.mesh, 0)
                probe = Probe(cells.function_space, points)
                values = probe.evaluate(cells.interpolate(self.given[name]))
                values = values if signed else np.log(values)
            return lambda _: Chained(values, [], self.unknowns)
        direct = Direct(self.unknowns, [Observations(points, np.zeros(len(points)), name)])

        def read(vector: Array) -> Chained:
            # A positive Scalar is read as itself, and a field as the logarithm that it is.
            found = Chained.of(direct.predict(vector), self.unknowns)
            if signed or isinstance(self.unknowns[name], FieldSpace):
                return found
            return found.through(np.log(found.values), 1 / found.values)

        return read


def _spread(given: dict[str, Any], owners: Mapping[str, Iterable[str]]) -> dict[str, Any]:
    """With each table by well or by river taken apart."""
    for name in owners:
        if isinstance(given.get(name), Mapping):
            given |= {own_name(name, str(k)): value for k, value in given.pop(name).items()}
    return given


def _require_suited(name: str, part: Any, given: bool, positive: bool) -> None:
    if given:
        raise InputError(f"the {name} is both given and unknown. Leave one of the two out.")
    if isinstance(part, Unknowns):
        raise InputError(
            f"the {name} is no tensor. Make it a field, a Scalar or Zones, and give or infer the"
            " `anisotropy`."
        )
    if positive and not getattr(part, "positive", True):
        raise InputError(f"the {name} is positive, so give its prior positive=True.")
