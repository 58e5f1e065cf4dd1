"""A pyadjoint tape that is replayed at new fields, and swept for batches of Jacobian products.

pyadjoint's own sweeps take one vector, and derive and factorise each solve's forms anew. So solves
and copies, which are nearly all of a time loop, are swept here. Other blocks are left to pyadjoint.
"""

from collections.abc import Iterable
from typing import Any

import firedrake
import numpy as np
import pyadjoint
import ufl
from firedrake.adjoint_utils.blocks import FunctionAssignBlock, GenericSolveBlock
from tsfc.ufl_utils import extract_firedrake_constants

from ..linalg.parallel import Array
from .assembly import inputs_of, read, write
from .equation import Equation, Sensitivity, boundary_values
from .linear_solver import Options

# By the tape's variables: dofs, or a batch of them. A batch of other things is an array of objects.
Values = dict[Any, Any]


class Tape(pyadjoint.Tape):  # type: ignore[misc]
    """Also notes each solve's constants and boundary values, which pyadjoint does not follow."""

    def __init__(self) -> None:
        super().__init__()
        self.notes: dict[pyadjoint.Block, tuple[dict[Any, Array], Array]] = {}

    def add_block(self, block: pyadjoint.Block) -> Any:
        if _is_plain_solve(block):
            forms = [form for form in (block.lhs, block.rhs) if isinstance(form, ufl.Form)]
            constants = {c: read(c) for form in forms for c in extract_firedrake_constants(form)}
            with pyadjoint.stop_annotating():
                self.notes[block] = constants, boundary_values(block.function_space, block.bcs)
        return super().add_block(block)

    def stages(
        self, control: Any, results: Iterable[Any], options: Options | None
    ) -> list["Stage"]:
        """The blocks that lead from the variable `control` to the variables `results`."""
        control.is_control_dependent = True
        for block in self.get_blocks():
            moves = any(v.is_control_dependent for v in block.get_dependencies())
            for output in block.get_outputs():
                output.is_control_dependent = moves
        needed, stages = set(results), []
        templates: dict[Any, _Template] = {}
        for block in reversed(self.get_blocks()):
            if any(v in needed and v.is_control_dependent for v in block.get_outputs()):
                needed.update(block.get_dependencies())
                stages.append(self._stage(block, templates, options))
        return stages[::-1]

    def _stage(self, block: Any, templates: dict[Any, Any], options: Options | None) -> "Stage":
        moving = [v.output for v in block.get_dependencies() if v.is_control_dependent]
        if all(
            isinstance(f, firedrake.Function) and f.ufl_element().family() != "Real" for f in moving
        ):
            if block in self.notes:
                return _Solve(block, *self.notes[block], templates, options)
            if (
                isinstance(block, FunctionAssignBlock)
                and block.expr is None
                and moving[0].function_space() == block.get_outputs()[0].output.function_space()
            ):
                return _Copy(block)
        return Stage(block)


def _is_plain_solve(block: Any) -> bool:
    return (
        isinstance(block, GenericSolveBlock)
        and isinstance(block.lhs, ufl.Form)
        and (isinstance(block.rhs, ufl.Form) or not block.linear)
        and not block.lhs.base_form_operators()
        and all(isinstance(bc, firedrake.DirichletBC) for bc in block.bcs)
        and not any(block.forward_kwargs.get(k) for k in ("nullspace", "form_compiler_parameters"))
    )


def add(values: Values, variable: Any, term: Any) -> None:
    values[variable] = values[variable] + term if variable in values else term


class Stage:
    """Any block, through pyadjoint and one column at a time."""

    def __init__(self, block: Any) -> None:
        self.block, self.outputs = block, block.get_outputs()
        self.inputs = [v for v in dict.fromkeys(block.get_dependencies()) if v.is_control_dependent]

    def replay(self, values: Values, tolerance: float) -> None:
        for v in self.inputs:
            if v in values:
                v.checkpoint = _function(v, values[v])
        self.block.recompute()
        values |= {v: read(v.saved_output) for v in self.outputs if hasattr(v.output, "dat")}

    def tangent(self, values: Values, changes: Values, tolerance: float) -> None:
        self._sweep(changes, self.inputs, self.outputs, adjoint=False)

    def adjoint(self, values: Values, loads: Values, tolerance: float) -> None:
        self._sweep(loads, self.outputs, self.inputs, adjoint=True)

    def _sweep(self, batches: Values, given: list[Any], found: list[Any], adjoint: bool) -> None:
        slot, given = "adj_value" if adjoint else "tlm_value", [v for v in given if v in batches]
        columns: dict[Any, list[Any]] = {v: [] for v in found}
        for j in range(batches[given[0]].shape[-1] if given else 0):
            self.block.reset_variables(("adjoint", "tlm"))
            for v in given:
                is_dofs = batches[v].ndim == 2
                setattr(
                    v, slot, _function(v, batches[v][:, j], adjoint) if is_dofs else batches[v][j]
                )
            (self.block.evaluate_adj if adjoint else self.block.evaluate_tlm)(markings=True)
            for v in found:
                if (result := getattr(v, slot)) is not None:
                    columns[v].append(_dofs(result, v) if hasattr(v.output, "dat") else result)
        for v, own in columns.items():
            if own:
                is_dofs = hasattr(v.output, "dat")
                add(batches, v, np.column_stack(own) if is_dofs else np.fromiter(own, object))


def _dofs(result: Any, variable: Any) -> Array:
    """Where a number was assigned to a function, pyadjoint's tangent is a number too."""
    return read(result) if hasattr(result, "dat") else np.full_like(read(variable.output), result)


def _function(variable: Any, dofs: Array, dual: bool = False) -> Any:
    space = variable.output.function_space()
    return write(firedrake.Function(space.dual() if dual else space), dofs)


class _Copy(Stage):
    def replay(self, values: Values, tolerance: float) -> None:
        values[self.outputs[0]] = values[self.inputs[0]]

    def tangent(self, values: Values, changes: Values, tolerance: float) -> None:
        if self.inputs[0] in changes:
            changes[self.outputs[0]] = changes[self.inputs[0]]

    def adjoint(self, values: Values, loads: Values, tolerance: float) -> None:
        if self.outputs[0] in loads:
            add(loads, self.inputs[0], loads[self.outputs[0]])


class _Template:
    """One equation for all the steps that differ only in the values of their coefficients."""

    def __init__(self, form: ufl.Form, state: Any, bcs: Any, options: Options | None) -> None:
        copies = {f: firedrake.Function(f.function_space()) for f in form.coefficients()}
        for c in extract_firedrake_constants(form):
            copies[c] = firedrake.Constant(np.zeros(c.ufl_shape))
        self.copies = [copies[f] for f in inputs_of(form)]
        self.equation = Equation(ufl.replace(form, copies), copies[state], list(bcs), options)
        self._sensitivities: dict[int, Sensitivity] = {}

    def sensitivity(self, i: int) -> Sensitivity:
        if i not in self._sensitivities:
            self._sensitivities[i] = Sensitivity(self.equation, self.copies[i])
        return self._sensitivities[i]


class _Solve(Stage):
    def __init__(
        self,
        block: Any,
        constants: dict[Any, Array],
        boundary: Array,
        templates: dict[Any, _Template],
        options: Options | None,
    ) -> None:
        super().__init__(block)
        state = firedrake.Function(block.function_space) if block.linear else block.func
        form = firedrake.action(block.lhs, state) - block.rhs if block.linear else block.lhs
        self._state, self._boundary = form.coefficients().index(state), boundary
        fixed = block.function_space.comm.allgather(hash(np.isnan(boundary).tobytes()))
        key = form.signature(), self._state, tuple(fixed)
        if key not in templates:
            templates[key] = _Template(form, state, block.bcs, options)
        self._template = templates[key]

        # The template's copies by position: the variables that move, and the values of the rest.
        variables = {v.output: v for v in block.get_dependencies()}
        self._moving: dict[int, Any] = {}
        self._still: dict[int, Array] = {}
        for i, f in enumerate(inputs_of(form)):
            if f in constants or f not in variables:
                self._still[i] = constants[f] if f in constants else read(f)
            elif variables[f].is_control_dependent:
                self._moving[i] = variables[f]
            else:
                self._still[i] = read(variables[f].saved_output)
        # The state's value before the solve is only a guess.
        self._causes = {i: v for i, v in self._moving.items() if i != self._state}

    def _load(self, values: Values, solved: bool) -> Equation:
        dofs = self._still | {i: values[v] for i, v in self._moving.items()}
        if solved:
            dofs[self._state] = values[self.outputs[0]]
        for i, own in dofs.items():
            write(self._template.copies[i], own)
        self._template.equation.boundary = self._boundary
        return self._template.equation

    def replay(self, values: Values, tolerance: float) -> None:
        equation = self._load(values, solved=False)
        values[self.outputs[0]] = equation.solve([read(equation.state)], tolerance)

    def tangent(self, values: Values, changes: Values, tolerance: float) -> None:
        equation, sensitivity = self._load(values, solved=True), self._template.sensitivity
        terms = [
            sensitivity(i).tangent(changes[v]) for i, v in self._causes.items() if v in changes
        ]
        if terms:
            changes[self.outputs[0]] = equation.inverse(np.sum(terms, axis=0), tolerance)

    def adjoint(self, values: Values, loads: Values, tolerance: float) -> None:
        if self.outputs[0] in loads:
            equation = self._load(values, solved=True)
            multipliers = equation.inverse(loads[self.outputs[0]], tolerance, transpose=True)
            for i, v in self._causes.items():
                add(loads, v, self._template.sensitivity(i).adjoint(multipliers))
