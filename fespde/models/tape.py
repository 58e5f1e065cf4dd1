"""A pyadjoint tape that is replayed at new fields, and swept for batches of Jacobian products.

pyadjoint's own sweeps take one vector, and derive and factorise each solve's forms anew. Nor does
it follow a constant that changes, or an expression in a Dirichlet value. So solves, interpolations
and copies, which are nearly all of a time loop, are swept here. Other blocks are left to pyadjoint.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
import pyadjoint
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock, FunctionAssignBlock, GenericSolveBlock

from ..linalg.parallel import Array
from .forms.assembly import blank, fingerprint, inputs_of, is_number, read, write
from .forms.equation import Equation
from .forms.interpolation import Interpolation, boundary_values, value_of
from .forms.linear_solver import Options
from .forms.sensitivity import Sensitivity, add

# By the tape's variables: dofs, or a batch of them. A batch of other things is an array of objects.
Values = dict[Any, Any]

_NODAL = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ"}


@dataclass(frozen=True, eq=False)
class _Note:
    """What pyadjoint does not keep of a block: its constants' values, and the expressions that it
    evaluates at nodes. For a solve those are the Dirichlet values, which gave `boundary`."""

    constants: dict[Any, Array]
    expressions: list[Any]
    boundary: Any = None


class Tape(pyadjoint.Tape):  # type: ignore[misc]
    """Also takes notes on the blocks that are swept here."""

    # pyadjoint's solvers assemble again when this goes up. Its own count cannot be set.
    recompute_count = 0

    def __init__(self) -> None:
        super().__init__()
        self.notes: dict[pyadjoint.Block, _Note] = {}

    def add_block(self, block: pyadjoint.Block) -> Any:
        if _is_plain_solve(block):
            values = [value_of(bc) for bc in block.bcs]
            held = [f for value in values for f in fingerprint(value)[1]]
            for f in held:
                if isinstance(f, firedrake.Function):
                    block.add_dependency(f, no_duplicates=True)
            forms = [form for form in (block.lhs, block.rhs) if isinstance(form, ufl.Form)]
            held += [f for form in forms for f in inputs_of(form)]
            with pyadjoint.stop_annotating():
                boundary = boundary_values(block.function_space, block.bcs)
            self.notes[block] = _Note(_constants(held), values, boundary)
        elif (expression := _interpolated(block)) is not None:
            self.notes[block] = _Note(_constants(fingerprint(expression)[1]), [expression])
        return super().add_block(block)

    def stages(
        self, controls: Iterable[Any], results: Iterable[Any], options: Options | None
    ) -> list["Stage"]:
        """The blocks that lead from the variables `controls` to the variables `results`."""
        for control in controls:
            control.is_control_dependent = True
        for block in self.get_blocks():
            moves = any(v.is_control_dependent for v in block.get_dependencies())
            for output in block.get_outputs():
                output.is_control_dependent = moves
        needed, stages = set(results), []
        templates: dict[Any, Any] = {}
        for block in reversed(self.get_blocks()):
            if any(v in needed and v.is_control_dependent for v in block.get_outputs()):
                stages.append(self._stage(block, templates, options))
                needed.update(stages[-1].inputs)
        return stages[::-1]

    def _stage(self, block: Any, templates: dict[Any, Any], options: Options | None) -> "Stage":
        moving = [v.output for v in block.get_dependencies() if v.is_control_dependent]
        moving = [f for f in moving if not isinstance(f, firedrake.DirichletBC)]
        note, output = self.notes.get(block), block.get_outputs()[0].output
        if all(isinstance(f, firedrake.Function) and not is_number(f) for f in moving):
            if note and note.boundary is not None:
                return _Solve(block, note, templates, options)
            if note and all(_is_nodal(f, output) for f in (output, *moving)):
                return _Interpolate(block, note, templates)
            if (
                isinstance(block, FunctionAssignBlock)
                and block.expr is None
                and moving[0].function_space() == output.function_space()
            ):
                return _Copy(block)
        return Stage(block)


def _constants(inputs: Iterable[Any]) -> dict[Any, Array]:
    return {c: read(c) for c in inputs if isinstance(c, firedrake.Constant)}


def _is_nodal(f: Any, output: Any) -> bool:
    return (
        isinstance(f, firedrake.Function)
        and f.ufl_element().family() in _NODAL
        and f.function_space().mesh() is output.function_space().mesh()
        and len(f.function_space()) == 1
    )


def _interpolated(block: Any) -> Any:
    """The expression that a block evaluates at all the nodes of its result, or None."""
    if isinstance(block, FunctionAssignBlock):
        return block.expr
    if isinstance(block, AssembleBlock) and isinstance(form := block.form, firedrake.Interpolate):
        operand, options = form.ufl_operands[0], form.options
        plain = options.subset is None and options.access in (None, firedrake.WRITE)
        if plain and not ufl.algorithms.extract_base_form_operators(operand):
            return operand
    return None


def _is_plain_solve(block: Any) -> bool:
    return (
        isinstance(block, GenericSolveBlock)
        and isinstance(block.lhs, ufl.Form)
        and (isinstance(block.rhs, ufl.Form) or not block.linear)
        and not block.lhs.base_form_operators()
        and all(isinstance(bc, firedrake.DirichletBC) for bc in block.bcs)
        and not any(block.forward_kwargs.get(k) for k in ("nullspace", "form_compiler_parameters"))
    )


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


class _Templated(Stage):
    """A block that shares its compiled forms with all that differ only in their inputs' values.

    The template holds `copies` of the block's `inputs`, which are its functions and constants.
    """

    def __init__(self, block: Any, note: _Note, inputs: Sequence[Any], copies: list[Any]) -> None:
        super().__init__(block)
        variables = {v.output: v for v in block.get_dependencies()}
        # By copy: the variables that move, and the values of the rest.
        self._moving: dict[Any, Any] = {}
        self._still: dict[Any, Array] = {}
        for f, copy in zip(inputs, copies, strict=True):
            if f in note.constants or f not in variables:
                self._still[copy] = note.constants[f] if f in note.constants else read(f)
            elif variables[f].is_control_dependent:
                self._moving[copy] = variables[f]
            else:
                self._still[copy] = read(variables[f].saved_output)
        self.inputs = list(self._moving.values())

    def _load(self, values: Values) -> None:
        for copy, dofs in (self._still | {f: values[v] for f, v in self._moving.items()}).items():
            write(copy, dofs)


class _Interpolate(_Templated):
    def __init__(self, block: Any, note: _Note, templates: dict[Any, Any]) -> None:
        signature, inputs = fingerprint(expression := note.expressions[0])
        space = block.get_outputs()[0].output.function_space()
        if (key := (signature, space)) not in templates:
            copies = {f: blank(f) for f in inputs}
            templates[key] = (
                [*copies.values()],
                Interpolation(ufl.replace(expression, copies), space),
            )
        blanks, self._interpolation = templates[key]
        super().__init__(block, note, inputs, blanks)

    def replay(self, values: Values, tolerance: float) -> None:
        self._load(values)
        values[self.outputs[0]] = self._interpolation()

    def tangent(self, values: Values, changes: Values, tolerance: float) -> None:
        self._load(values)
        for f, v in self._moving.items():
            if v in changes:
                add(changes, self.outputs[0], self._interpolation.tangent(f, changes[v]))

    def adjoint(self, values: Values, loads: Values, tolerance: float) -> None:
        if self.outputs[0] in loads:
            self._load(values)
            for f, v in self._moving.items():
                add(loads, v, self._interpolation.adjoint(f, loads[self.outputs[0]]))


class _Solve(_Templated):
    def __init__(
        self, block: Any, note: _Note, templates: dict[Any, Any], options: Options | None
    ) -> None:
        state = firedrake.Function(block.function_space) if block.linear else block.func
        form = firedrake.action(block.lhs, state) - block.rhs if block.linear else block.lhs
        moving = {v.output for v in block.get_dependencies() if v.is_control_dependent}
        inputs, conditions, values = inputs_of(form), [], []
        for bc, value in zip(block.bcs, note.expressions, strict=True):
            signature, held = fingerprint(value)
            values.append(None if moving.isdisjoint(held) else value)
            if values[-1] is not None:
                inputs = list(dict.fromkeys([*inputs, *held]))
                conditions.append((signature, *map({f: i for i, f in enumerate(inputs)}.get, held)))
            conditions.append((bc.function_space(), str(bc.sub_domain)))
        fixed = block.function_space.comm.allgather(hash(np.isnan(note.boundary).tobytes()))
        position = form.coefficients().index(state)
        if (key := (form.signature(), position, *conditions, *fixed)) not in templates:
            copies = {f: blank(f) for f in inputs}
            bcs = [
                bc if value is None else bc.reconstruct(g=ufl.variable(ufl.replace(value, copies)))
                for bc, value in zip(block.bcs, values, strict=True)
            ]
            held = [copies[f] for f in inputs if f in moving]
            equation = Equation(ufl.replace(form, copies), copies[state], bcs, options, moving=held)
            templates[key] = [*copies.values()], equation, {}
        blanks, self._equation, sensitivities = templates[key]
        super().__init__(block, note, inputs, blanks)
        self._boundary = note.boundary
        # The state's value before the solve is only a guess.
        causes = tuple(f for f in self._moving if f is not self._equation.state)
        if causes not in sensitivities:
            sensitivities[causes] = Sensitivity(self._equation, causes)
        self._sensitivity = sensitivities[causes]

    def _load_solved(self, values: Values) -> None:
        self._load(values)
        write(self._equation.state, values[self.outputs[0]])

    def replay(self, values: Values, tolerance: float) -> None:
        self._load(values)
        self._equation.boundary = self._boundary
        values[self.outputs[0]] = self._equation.solve([read(self._equation.state)], tolerance)

    def tangent(self, values: Values, changes: Values, tolerance: float) -> None:
        causes = {f: self._moving[f] for f in self._sensitivity.causes}
        if own := {f: changes[v] for f, v in causes.items() if v in changes}:
            self._load_solved(values)
            changes[self.outputs[0]] = self._sensitivity.tangent(own, tolerance)

    def adjoint(self, values: Values, loads: Values, tolerance: float) -> None:
        if self.outputs[0] in loads:
            self._load_solved(values)
            for f, term in self._sensitivity.adjoint(loads[self.outputs[0]], tolerance).items():
                add(loads, self._moving[f], term)
