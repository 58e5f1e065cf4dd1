"""The complete electrode model (Somersalo, Cheney and Isaacson).

Electrode l is a boundary with one potential Uₗ and a contact impedance zₗ. The current through it,
per area, is (Uₗ − u) / zₗ, which adds ∫ (u − Uₗ)(v − Vₗ) / zₗ to the weak form.
"""

from collections.abc import Sequence
from itertools import count, takewhile
from typing import Any

import numpy as np
from firedrake import Constant, TestFunction, assemble, ds
from numpy.typing import ArrayLike

import fespde
from fespde import InputError
from fespde.sparse import total

CONTACT = "contact"


def numbered(electrodes: int) -> list[str]:
    return [f"e{k}" for k in range(1, electrodes + 1)]


def are_names(electrodes: Any) -> bool:
    return isinstance(electrodes, list | tuple) and all(isinstance(e, str) for e in electrodes)


def finite_electrodes(mesh: fespde.Mesh, electrodes: Any) -> list[str]:
    """The boundaries that `electrodes` names; by default e1, e2 and so on. Points name none."""
    if electrodes is None:
        return list(takewhile(mesh.boundaries.__contains__, (f"e{k}" for k in count(1))))
    return list(electrodes) if are_names(electrodes) else []


def centres_and_sizes(mesh: fespde.Mesh, boundaries: Sequence[str]) -> list[fespde.Array]:
    """An electrode's size is its width, or the root of its area."""
    space = fespde.FieldSpace(mesh)
    v, moments = TestFunction(space.function_space), []
    for name in boundaries:
        weights = np.array(assemble(v * ds(mesh.boundary(name))).dat.data_ro)
        moments.append(total(mesh.comm, np.r_[weights.sum(), weights @ space.points]))
    extents, sums = np.hsplit(np.array(moments), [1])
    return [sums / extents, extents[:, 0] ** (1 / (mesh.dimension - 1))]


def contact_terms(
    space: Any, boundaries: Sequence[str], contact: ArrayLike | None
) -> list[fespde.Term]:
    """One for each electrode, which is the terminal of that number."""
    parts = [space.mesh.boundary(name) for name in boundaries]
    if len(parts) < 2 or space.mesh.dimension < 2:
        raise InputError("a current needs two electrodes or more, on a mesh in 2D or 3D.")
    if len({i for own in parts for i in own}) < sum(map(len, parts)):
        raise InputError("two of the electrodes overlap. Give each a boundary of its own.")

    def term(k: int, impedance: float, powers: dict[str, float]) -> fespde.Term:
        conductance = Constant(1 / impedance)
        return fespde.Term(lambda u, v: conductance * u * v * ds(parts[k]), powers, terminal=k)

    unknown = getattr(space, "parts", {}).get(CONTACT)
    if (unknown is None) == (contact is None):
        raise InputError(
            "electrodes of finite size have a contact impedance. Either give `contact` a value, or"
            " infer it, as in Joint(resistivity=..., contact=Scalar(positive=True))."
        )
    if unknown is None:
        return [term(k, z, {}) for k, z in enumerate(_impedances(contact, len(parts)))]
    return [term(k, 1.0, {name: -1}) for k, name in enumerate(_unknowns(unknown, len(parts)))]


def _impedances(contact: Any, electrodes: int) -> fespde.Array:
    try:
        impedances = np.broadcast_to(np.asarray(contact, float), electrodes)
    except (TypeError, ValueError):
        impedances = np.zeros(1)
    if not np.all(np.isfinite(impedances) & (impedances > 0)):
        raise InputError(
            f"contact is a positive impedance, or one for each of the {electrodes} electrodes, not"
            f" {contact!r}. For a perfect contact, give a thousandth of resistivity × their width."
        )
    return impedances


def _unknowns(space: Any, electrodes: int) -> list[str]:
    if not (names := getattr(space, "regions", ())) or space.are_zones:
        return [CONTACT] * electrodes
    if len(names) != electrodes:
        raise InputError(f"contact has {len(names)} names, and there are {electrodes} electrodes.")
    return [f"{CONTACT}.{name}" for name in names]
