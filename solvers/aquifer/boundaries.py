"""Fixed heads, fluxes and rivers, on the mesh's boundaries and on lines inside it."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd

from fespde import InputError, Mesh

from .properties import as_ufl

FAR = "far"  # the edge of a mesh that stands for an aquifer without one


class Boundaries:
    """`head`, `flux` and `river` map names to UFL. The rest of the boundary is closed.

    held: where pumping lowers no head. That is on each fixed head, and on the far edge.
    outlets: all the names through which water may leave, the rivers first and then those held.
    """

    def __init__(self, mesh: Mesh, head: Any, flux: Any, river: Any, degree: int) -> None:
        self.mesh, self._degree = mesh, 2 * degree
        self._keys: dict[int, str] = {}
        self.head = self._parts("head", head)
        self.flux = self._parts("flux", flux)
        self.river = self._parts("river", river)
        self.is_open = FAR in mesh.boundaries and self._keys.keys().isdisjoint(self.ids(FAR))
        self.held = [*self.head, *[FAR] * self.is_open]
        self.outlets = [*self.river, *self.held, *self.flux]
        self.dx = fd.dx(mesh.domain, degree=self._degree)

    def _parts(self, key: str, given: Any) -> dict[str, Any]:
        if not isinstance(given := {} if given is None else given, Mapping):
            raise InputError(
                f"{key} maps each boundary's or inner line's name to a value, such as"
                f" {key} = {{ west = 20.0 }}; it cannot be {given!r}."
            )
        for name, value in given.items():
            if isinstance(value, Mapping) or not (ids := self.ids(name, f"{key}: ")):
                raise InputError(f"{key} on '{name}' is a number or a formula, not {value!r}.")
            for number in ids:
                if number in self._keys:
                    raise InputError(
                        f"{self._keys[number]} and {key} '{name}' overlap. Give only one."
                    )
                self._keys[number] = f"{key} '{name}'"
        return {
            str(name): as_ufl(self.mesh, f"{key} on '{name}'", value)
            for name, value in given.items()
        }

    def ids(self, name: str | int, where: str = "") -> tuple[int, ...]:
        for find in (self.mesh.boundary, self.mesh.interface):
            try:
                return find(name)
            except InputError:
                continue
        known = ", ".join(dict.fromkeys((*self.mesh.boundaries, *self.mesh.interfaces)))
        raise InputError(
            f"{where}the mesh has no boundary or inner line '{name}'. Choose from: {known}."
        )

    def along(self, name: str, integrand: Any) -> Any:
        """The integral over a boundary or a line, of which a part may be each."""
        domain, ids = self.mesh.domain, self.ids(name)
        outer = tuple(n for n in ids if n in self.mesh.exterior)
        inner = tuple(n for n in ids if n not in outer)
        forms = [integrand * fd.ds(outer, domain=domain, degree=self._degree)] if outer else []
        forms += (
            [fd.avg(integrand) * fd.dS(inner, domain=domain, degree=self._degree)] if inner else []
        )
        return sum(forms)

    def from_above(self, integrand: Any) -> Any:
        """The integral over the plan: in 3D, over the part of the boundary that faces up."""
        if self.mesh.dimension == 2:
            return integrand * self.dx
        upward = fd.max_value(fd.FacetNormal(self.mesh.domain)[2], 0)
        return integrand * upward * fd.ds(self.mesh.domain, degree=self._degree)

    def conditions(self, V: Any, values: Mapping[str, Any]) -> list[Any]:
        return [fd.DirichletBC(V, value, self.ids(name)) for name, value in values.items()]
