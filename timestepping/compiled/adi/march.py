"""The ADI schemes as programs for the compiled march. `schemes.adi` has them in Python."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from parabolix.jit.compilation import JIT_DISABLED, Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator
from parabolix.operators.system import Part, Patches, Profiles, Tangent
from parabolix.operators.tolerances import SAME_SCALE
from parabolix.solvers.obstacle import IkonenToivanen, StagedMultiplier
from parabolix.timestepping.compiled.adi import passes
from parabolix.timestepping.compiled.adi.passes import PassOperation
from parabolix.timestepping.compiled.adi.program import (
    Bands,
    PaddedLayout,
    PassProgram,
    Plane,
    WeightedProduct,
)
from parabolix.timestepping.compiled.adi.samples import Sample, ScaledProfiles, sampled
from parabolix.timestepping.intervals import Block
from parabolix.timestepping.schemes.adi import ADI, BUILT_IN, TREND
from parabolix.timestepping.sensitivity.tangents import TangentWorkspace
from parabolix.timestepping.workspace import Workspace

T = TypeVar("T")

_NODE_STEPS_AT_ONCE = 2**25
"""Ctrl-C and the progress bar wait for a block, so it lasts a fraction of a second."""
_MOST_STEPS_AT_ONCE = 4096
_SAMPLED_NODE_STEPS = 2**18
"""Where each step has coefficients of its own, this bounds the memory that they take."""
_MOST_SAMPLED_STEPS = 16


def is_programmable(work: Workspace, scheme: ADI) -> bool:
    system, floor = work.system, work.system.floor
    if JIT_DISABLED or len(system.shape) < 2 or type(scheme) not in BUILT_IN:
        return False
    start = system.timeline.just_after(system.timeline.start)
    axes = [part.operator(start) for part in work.axes]
    return (
        not scheme.full_damping
        and system.ceiling is None
        and scheme.theta != 0
        and min(system.shape) > 3
        and all(isinstance(axis, Banded) and not axis.cyclic for axis in axes)
        and (floor is None or not floor.watched)
        and (floor is None or type(work.method) in (IkonenToivanen, StagedMultiplier))
    )


class _Axis(NamedTuple):
    """The arrays of one axis: its bands, the same as the factorisation reads them, its factors."""

    bands: Bands
    lines: Bands
    factors: Bands


class _Memory(NamedTuple):
    """What one block leaves to the next."""

    layout: PaddedLayout
    axes: dict[Part, _Axis]
    scales: dict[Part, float]
    """The scale that a steady axis is factored for."""


class FusedADI:
    """Marches the solution and its tangents a block of steps at a time."""

    def __init__(
        self, work: Workspace, scheme: ADI, followers: Sequence[TangentWorkspace] = ()
    ) -> None:
        self._work, self._scheme, self._followers = work, scheme, followers
        self._memory = _Memory(PaddedLayout(work.system.shape), {}, {})

    def block_length(self) -> int:
        return max(1, min(_MOST_STEPS_AT_ONCE, _NODE_STEPS_AT_ONCE // self._work.system.size))

    def advance(self, block: Block, u: Array, w: Array) -> int:
        """Moves u and its tangents w along the block, and gives the steps that it could take."""
        work, layout, steps = self._work, self._memory.layout, block.sizes.size
        held = [(layout.plane("level", k), vector) for k, vector in enumerate((u, *w))]
        for k, each in enumerate((work, *self._followers)):
            if each.multiplier is not None:
                held.append((layout.plane("multiplier", k), each.multiplier))
                held.append((layout.plane("earlier multiplier", k), each.earlier_multiplier))
        for plane, vector in held:
            plane.put(vector)
        length, done, scaled = steps, 0, ScaledProfiles(block.times)
        if self._needs_samples_of_each_step(scaled):
            length = max(1, min(_MOST_SAMPLED_STEPS, _SAMPLED_NODE_STEPS // u.size))
        for first in range(0, steps, length):
            own = slice(first, first + length)
            piece = Block(block.times[first : own.stop + 1], block.sizes[own], block.damped[own])
            scaled = scaled if length >= steps else ScaledProfiles(piece.times)
            done += self._steps(piece, scaled).take(self._followers)
            if done < min(own.stop, steps):
                self._memory.scales.clear()
                break
        for plane, vector in held:
            plane.copy_to(vector)
        work.statistics.steps += done
        work.statistics.compiled_steps += done
        return done

    def _steps(self, block: Block, scaled: ScaledProfiles) -> _Steps:
        return _Steps(self._work, self._scheme, self._memory, block, scaled)

    def _needs_samples_of_each_step(self, scaled: ScaledProfiles) -> bool:
        tangents = [follower.tangent for follower in self._followers]
        systems = [self._work.system, *(tangent.system for tangent in tangents)]
        parts = [part for system in systems for part in system.parts.values()]
        parts += [part for each in tangents for found in each.drivers.values() for _, part in found]
        profiles = {part.profiles for part in parts if not part.steady}
        profiles |= {part.forcing_profiles for part in parts if not part.steady_forcing}
        floors = [system.floor for system in systems if system.floor and self._work.constrained]
        return not all(floor.steady for floor in floors) or any(
            scaled[each] is None for each in profiles
        )


class _Steps:
    """Writes and runs the program for a block.

    Each stage applies the operators of the step's end only. Whatever a part adds by changing
    during the step is gathered once, in that part's plane of changes.
    """

    def __init__(
        self, work: Workspace, scheme: ADI, memory: _Memory, block: Block, scaled: ScaledProfiles
    ) -> None:
        self._scaled = scaled
        self._work, self._memory, self._layout, self._block = work, memory, memory.layout, block
        dimension, self._ones = len(work.axes), np.ones(block.sizes.size)
        theta = scheme.theta_for(dimension)
        self._correction = scheme.correction(theta)
        self._corrected = np.where(block.damped, 0.0, float(self._correction is not None))
        self._scales = block.sizes * np.where(block.damped, scheme.damped_theta(dimension), theta)
        self._program = PassProgram(self._layout, block.sizes.size)
        self._operators = {part.name: self._samples_of_operator(part) for part in work.parts}
        self._axes: dict[str, _Axis] = {}

    def take(self, followers: Sequence[TangentWorkspace]) -> int:
        work, program = self._work, self._program
        self._is_followed = bool(followers)
        program.begin(passes.MATRICES)
        factored = sum((self._prepare(part) for part in work.axes), np.zeros(self._ones.size))
        members = [work, *followers]
        for k, member in enumerate(members):
            self._step(k, member, followers[k - 1].tangent if k else None)
        if work.multiplier is not None:
            # Only now, as the tangents are driven by the level before this update.
            for k in range(len(members)):
                self._hold(k, self._layout.plane("level", k), None, self._block.sizes)
        self._complete(self._layout.plane("level", 0), self._ones)
        done = program.run()
        stages = done + int(self._corrected[:done].sum())
        work.statistics.factorizations += int(factored[:done].sum())
        work.statistics.linear_solves += stages * len(work.axes) * len(members)
        return done

    def _complete(self, plane: Plane, active: Array) -> None:
        """Products read this plane next. Only a block of a shared grid has anything to do."""

    def _sampled(
        self, function: Callable[[float], T], steady: bool, profiles: Profiles | None
    ) -> list[Sample[T]]:
        times = self._block.times
        if steady:
            return [Sample(function(times[0]), self._ones, self._ones)]
        return sampled(function, self._scaled[profiles], times, self._work.system.means)

    def _samples_of_operator(self, part: Part) -> list[Sample[Operator]]:
        return self._sampled(part.operator, part.steady, part.profiles)

    def _samples_of_forcing(self, part: Part) -> list[Sample[Plane]]:
        def plane(patches: Patches) -> Plane:
            result = self._layout.new_plane()
            for index, values in patches:
                result.nodes[index] += values
            return result

        samples = self._sampled(part.patches, part.steady_forcing, part.forcing_profiles)
        return [Sample(plane(patches), start, end) for patches, start, end in samples if patches]

    def _prepare(self, part: Part) -> Array:
        """Blends and factors an axis in each step in which it changes, and says in which."""
        program, memory, scales = self._program, self._memory, self._scales
        samples, fresh = self._operators[part.name], np.zeros(scales.size, bool)
        if part.steady:
            if part not in memory.axes:
                ((bands, lines),) = self._laid_out(samples)
                memory.axes[part] = _Axis(bands, lines, lines.blank())
            axis = memory.axes[part]
        else:
            forms = self._laid_out(samples)
            bands = forms[0][0].blank()
            lines = bands if forms[0][0] is forms[0][1] else forms[0][1].blank()
            axis, weights = (
                _Axis(bands, lines, lines.blank()),
                np.array([s.at_end for s in samples]),
            )
            fresh[0], fresh[1:] = True, (weights[:, 1:] != weights[:, :-1]).any(axis=0)
            for form, target in enumerate((bands,) if lines is bands else (bands, lines)):
                for k, sources in enumerate(forms):
                    source = sources[form]
                    places, outer = (target.stencil.place, source.stencil.place), source
                    blend = PassOperation(
                        passes.MULTIPLE, *places, program.stencil(outer), starts=k == 0
                    )
                    program.add(blend, weights[k] * fresh)
        last = memory.scales.get(part, np.inf)
        for step, scale in enumerate(scales.tolist()):
            if fresh[step] or abs(scale - last) > SAME_SCALE * scale:
                fresh[step], last = True, scale
        self._axes[part.name], memory.scales[part] = axis, last
        places = axis.factors.stencil.place, axis.lines.stencil.place
        program.add(
            PassOperation(passes.FACTOR, *places, program.stencil(axis.lines)), scales * fresh
        )
        return fresh.astype(float)

    def _laid_out(self, samples: Sequence[Sample[Operator]]) -> list[tuple[Bands, Bands]]:
        """Each sample of an axis for products and for factoring, all in one shape."""
        banded = [each.value for each in samples if isinstance(each.value, Banded)]
        layout, axis, forms = self._layout, banded[0].axis, []
        for bands in np.broadcast_arrays(*(each.bands for each in banded)):
            padded = layout.padded(bands, axis)
            is_last = axis == len(layout.shape) - 1
            forms.append((padded, layout.transposed(bands) if is_last else padded))
        return forms

    def _at_end(self, part: Part, weights: Array, source: Plane) -> list[WeightedProduct]:
        """The part's operator at the end of each step, applied to the source."""
        if part.kind == "axis":
            return [WeightedProduct(weights, source, self._axes[part.name].bands)]
        samples = self._operators[part.name]
        return [WeightedProduct(weights * end, source, operator) for operator, _, end in samples]

    def _step(self, k: int, member: Workspace, tangent: Tangent | None) -> None:
        """The step of the solution, or of its k-th tangent, short of the obstacle's last update."""
        program, plane, sizes, ones = (
            self._program,
            self._layout.plane,
            self._block.sizes,
            self._ones,
        )
        level, explicit, predicted = plane("level", k), plane("explicit"), plane("predicted")
        program.begin(passes.DOWN)
        if tangent is None and self._is_followed:
            program.sum(plane("before"), [WeightedProduct(ones, level)])
        rate: list[WeightedProduct] = []
        changes: dict[str, WeightedProduct] = {}
        for part in (tangent.system if tangent else member.system).parts.values():
            forcing, change = self._forcing_and_change(part, level, tangent)
            rate += self._at_end(part, sizes, level)
            rate += [WeightedProduct(sizes * term.weights, term.source) for term in forcing]
            if change is not None:
                rate.append(WeightedProduct(-sizes * change.weights, change.source))
                changes[part.name] = change
        program.sum(explicit, rate)
        pushes = (
            [] if member.multiplier is None else [WeightedProduct(sizes, plane("multiplier", k))]
        )
        if pushes:
            self._fetch_floor(k, member)
        if is_staged := bool(pushes) and isinstance(member.method, StagedMultiplier):
            self._extrapolate_multiplier(k)
        self._sweeps(predicted, explicit, pushes, changes, ones)
        program.sum(level, [WeightedProduct(1 - self._corrected, predicted)], keep=True)
        if self._correction is None:
            return
        (on_axes, kept), corrected = self._correction, self._corrected
        if is_staged:
            self._hold(k, predicted, level, sizes * corrected)
        self._complete(predicted, corrected)
        program.begin(passes.DOWN)
        rate = [WeightedProduct(-kept * corrected, predicted)]
        rate += [WeightedProduct(term.weights * corrected, term.source) for term in pushes]
        for part in self._work.parts:
            weights = (on_axes if part.kind == "axis" else 0.5) * sizes * corrected
            rate += self._at_end(part, weights, predicted)
            if change := changes.get(part.name):
                rate.append(WeightedProduct(weights * change.weights, change.source))
        program.sum(explicit, rate, keep=True)
        # A stage that starts from the prediction has the parts at the step's end already.
        self._sweeps(explicit, explicit, [], {} if kept else changes, corrected)
        program.sum(
            level,
            [WeightedProduct(corrected, explicit), WeightedProduct(kept * corrected, predicted)],
            keep=True,
        )

    def _forcing_and_change(
        self, part: Part, level: Plane, tangent: Tangent | None
    ) -> tuple[list[WeightedProduct], WeightedProduct | None]:
        """The part's forcing at a step's end, and how its rate at `level` changes on the way."""
        program, plane, ones = self._program, self._layout.plane, self._ones
        samples = self._samples_of_forcing(part)
        forcing = [WeightedProduct(end, values) for values, _, end in samples]
        change = [WeightedProduct(end - start, values) for values, start, end in samples]
        if not part.steady:
            change += [
                WeightedProduct(end - start, level, a)
                for a, start, end in self._operators[part.name]
            ]
        if tangent and tangent.drivers[part.name]:
            driven, at_end = plane("driven", part.name), []
            for weight, driver in tangent.drivers[part.name]:
                for operator, start, end in self._samples_of_operator(driver):
                    at_end.append(WeightedProduct(weight * end, plane("level", 0), operator))
                    change.append(WeightedProduct(-weight * start, plane("before"), operator))
                for values, start, end in self._samples_of_forcing(driver):
                    at_end.append(WeightedProduct(weight * end, values))
                    change.append(WeightedProduct(-weight * start, values))
            program.sum(driven, at_end)
            forcing.append(WeightedProduct(ones, driven))
            change.append(WeightedProduct(ones, driven))
        if not change or not (changes := np.any([term.weights for term in change], axis=0)).any():
            return forcing, None
        program.sum(plane("change", part.name), change)
        return forcing, WeightedProduct(changes.astype(float), plane("change", part.name))

    def _sweeps(
        self,
        target: Plane,
        rhs: Plane,
        added: list[WeightedProduct],
        changes: dict[str, WeightedProduct],
        active: Array,
    ) -> None:
        """The implicit stages, from within a DOWN pass to within the GROUPS pass of the last."""
        program = self._program
        for part in self._work.axes:
            if change := changes.get(part.name):
                added = [
                    *added,
                    WeightedProduct(self._scales * active * change.weights, change.source),
                ]
            if added:
                copied = [] if rhs is target else [WeightedProduct(active, rhs)]
                program.sum(target, copied + added, keep=rhs is target)
                rhs, added = target, []
            self._sweep(part, target, rhs, active)
            rhs = target

    def _sweep(self, part: Part, target: Plane, rhs: Plane, active: Array) -> None:
        program = self._program
        factors = program.stencil(self._axes[part.name].factors)
        if part is self._work.axes[-1]:
            program.begin(passes.GROUPS)
            program.add(PassOperation(passes.SOLVE, target.place, outer=factors), active)
            return
        program.add(PassOperation(passes.ELIMINATE, target.place, rhs.place, factors), active)
        program.begin(passes.UP)
        program.add(PassOperation(passes.SUBSTITUTE, target.place, outer=factors), active)
        program.begin(passes.DOWN)

    def _fetch_floor(self, k: int, member: Workspace) -> None:
        floor, times = self._layout.plane("floor", k), self._block.times
        assert member.system.floor is not None
        if member.system.floor.steady:
            floor.put(member.floor(times[0]))
            return
        pairs = zip(np.eye(times.size - 1), times[1:].tolist(), strict=True)
        terms = [
            WeightedProduct(once, self._layout.new_plane(member.floor(t))) for once, t in pairs
        ]
        self._program.sum(floor, terms)

    def _extrapolate_multiplier(self, k: int) -> None:
        """In place: the second sum recovers the multiplier that the first has overwritten."""
        now, earlier = (
            self._layout.plane(name, k) for name in ("multiplier", "earlier multiplier")
        )
        share = TREND * self._corrected
        self._program.sum(
            now, [WeightedProduct(share, now), WeightedProduct(-share, earlier)], keep=True
        )
        self._program.sum(
            earlier,
            [WeightedProduct(share / (1 + share), earlier), WeightedProduct(1 / (1 + share), now)],
        )

    def _hold(self, k: int, target: Plane, base: Plane | None, sizes: Array) -> None:
        plane = self._layout.plane
        operation = PassOperation(
            kind=passes.FOLLOW if k else passes.HOLD,
            target=target.place,
            source=base.place if base else 0,
            floor=plane("floor", k).place,
            multiplier=plane("multiplier", k).place,
            shortfall=plane("shortfall", base is None).place if self._is_followed else 0,
        )
        self._program.add(operation, sizes)
