"""Layouts in several dimensions.

Each axis is surveyed alone, with the others held at a typical point. What that misses is mended
here. An axis whose diffusion another one drives gets narrower peaks and a farther cut, and the
driver gets its nodes where it spends its time. A kink that runs across axes lies at no one place
on any of them, so there the nodes gather about the region.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from parabolix.grids.automatic.drivers import Driver, follow
from parabolix.grids.automatic.occupation import Occupation, chain_nodes
from parabolix.grids.automatic.placement import Placement, extent_of
from parabolix.grids.automatic.propagation import (
    beyond_each,
    follows_mass,
    outward_drift,
    spread_name,
)
from parabolix.grids.jump_law import jump_spreads
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.calculus.kinks import switches
from parabolix.symbolic.conditions import OpenEnd, Periodic
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.closures import ZERO_CURVATURE, EndRelation
from parabolix.symbolic.terms import opaque_events

# The shares and counts here gave the least work for a tolerance on seeded families of stochastic
# volatility and basket problems. The work hardly changes within a factor of 1.5 about each.
_CHAIN_DEVIATIONS = 7.0
_THERE_AND_BACK = 0.83
"""A cut harms only paths that also return to a kink, so this share of the deviations is enough."""
_WAYS_OUT = ((0.48, 0.68), (0.73, 0.4))
"""How a driver and the driven axis may divide that share, whose square is the sum of theirs."""
_TOWARD_THE_CUT = np.append(0.0, np.geomspace(1e-12, 1.0, 120))
_MOSTLY = 0.15
"""The share of the span that a driver spends beyond either end of its plateau."""
_DRIVEN, _DRIVER, _CROSSED, _CROSSED_IN_SPACE = (4.0, 16), (3.0, 12), (5.0, 16), (2.0, 12)
"""The coarsest level's intervals for each width of a peak, and the fewest in all."""
_NEAR = 6.0
"""A region within so many widths of a peak shares it."""


class Breakpoints(NamedTuple):
    """The breakpoints of one axis. The region is NaN if there is none."""

    bounds: Array
    region: Array
    kinks: Array

    def middle(self) -> float:
        bounds, region, kinks = self
        asked = region[np.isfinite(region)].clip(*bounds).tolist()
        points = asked or kinks.tolist() or bounds[np.isfinite(bounds)].tolist() or [0.0]
        return float(min(points) + max(points)) / 2


@once_per_form
def driven_by(form: Form, axis: int) -> list[int]:
    """The other axes whose diffusion depends on this one."""
    diffusions = enumerate(form.hints.rates.diffusion)
    return [k for k, each in diffusions if k != axis and form.formula(each).uses[axis]]


@once_per_form
def _only_drives(form: Form, axis: int) -> bool:
    """Whether the solution varies along this axis through the coefficients alone.

    A density does so but for where it starts.
    """
    if follows_mass(form):
        return True
    if form.linear is None or any(jump.axis == axis for jump in form.hints.rates.jumps):
        return False
    is_passive = (
        end is None or end is ZERO_CURVATURE or (isinstance(end, EndRelation) and end.is_flat)
        for end in form.hints.ends[axis]
    )
    events = opaque_events(form)
    given = sp.Tuple(form.hints.data, form.hints.rates.source, *form.hints.constraints, *events)
    return all(is_passive) and not given.has(form.space[axis])


@once_per_form
def _is_crossed(form: Form, axis: int) -> bool:
    """Whether the data has a kink that runs across this axis and another."""
    used = (each.free_symbols & set(form.space) for each in switches(form.hints.data))
    return any(len(axes) > 1 and form.space[axis] in axes for axes in used)


class Coupling:
    """`members` holds the typical `point`, at which each axis's survey sees the others."""

    def __init__(self, schedule: EventSchedule, breakpoints: Sequence[Breakpoints]) -> None:
        form, dates = schedule.form, schedule.dates()
        self._schedule, self._form, self._breakpoints = schedule, form, breakpoints
        self._bound = BoundProblem(form, schedule.members.values)
        self._span, self._times = dates.timeline.span, dates.sample_times(form)
        self._drivers: dict[int, Driver] = {}
        self._narrowing: dict[int, float] = {}
        self.point = [each.middle() for each in breakpoints]
        self.members = self._holding(self.point)
        for axis in range(len(breakpoints)):
            if self._span and driven_by(form, axis) and (driver := self._follow(axis)):
                self._drivers[axis], self.point[axis] = driver, driver.typical
                self.members = self._holding(self.point)
                for k, share in driver.narrowing.items():
                    self._narrowing[k] = min(share, self._narrowing.get(k, 1.0))

    def _mean(self, expression: sp.Expr, point: Sequence[float | Array]) -> Array:
        """Over the span."""
        at = [np.asarray(x, float)[()] for x in point]
        times = self._times if self._bound.depends_on_time(expression) else self._times[:1]
        return np.asarray(sum(self._bound.raw(expression, at, t) for t in times) / len(times))

    def _along(self, axis: int, nodes: Array, point: Sequence[float], expression: sp.Expr) -> Array:
        """On a line through the point. What is not finite counts as zero."""
        values = self._mean(expression, [nodes if k == axis else x for k, x in enumerate(point)])
        return np.where(np.isfinite(values), values, np.zeros(nodes.size))

    def _holding(self, point: Sequence[float]) -> ParameterBatch:
        """With each coordinate, and a standard deviation of it that stays in the domain."""
        columns = {}
        for k, x in enumerate(self._form.space):
            diffusion = float(self._mean(self._form.hints.rates.diffusion[k], point))
            spread = math.sqrt(2 * diffusion * self._span) if 0 < diffusion < math.inf else 0.0
            low, high = self._breakpoints[k].bounds - point[k]
            columns[x.name] = point[k]
            columns[spread_name(x)] = max(min(spread, high), max(-spread, low), key=abs)
        return self._schedule.members.joined(columns)

    def _beyond(
        self, axis: int, members: ParameterBatch, x: float, sign: int, deviations: float
    ) -> float:
        (far,) = beyond_each(self._schedule, axis, members, np.array([x]), sign, deviations)
        low, high = self._breakpoints[axis].bounds
        return float(min(max(far, low), high))

    def _follow(self, axis: int) -> Driver | None:
        rates, (bounds, region, kinks) = self._form.hints.rates, self._breakpoints[axis]

        def beyond(x: float, sign: int, deviations: float) -> float:
            return self._beyond(axis, self.members, x, sign, deviations)

        def along(expression: sp.Expr) -> Array:
            return self._along(axis, nodes, self.point, expression)

        first, last = region.clip(*bounds).tolist()
        if kinks.size and follows_mass(self._form):
            first, last = float(np.fmin(first, kinks[0])), float(np.fmax(last, kinks[-1]))
        if math.isnan(first):
            first, last = (
                end if math.isfinite(end) else beyond(self.point[axis], sign, 1.0)
                for end, sign in zip(bounds.tolist(), (-1, 1), strict=True)
            )
        low, high = beyond(first, -1, _CHAIN_DEVIATIONS), beyond(last, 1, _CHAIN_DEVIATIONS)
        if low - bounds[0] < 0.3 * (first - bounds[0]):
            low = bounds[0]  # The walk stops a cell short of an end where the diffusion vanishes.
        if not high - low > 1e-9 * max(abs(low), abs(high)):
            return None
        nodes = chain_nodes(low, first, high, beyond(first, 1, 1.0) - first)
        diffusion = np.maximum(along(rates.diffusion[axis]), 0.0)
        chain = Occupation(nodes, diffusion, along(outward_drift(self._form, axis)), self._span)
        driven = {
            k: np.maximum(along(rates.diffusion[k]), 0.0) for k in driven_by(self._form, axis)
        }
        return follow(chain, first, last, driven)

    def refit(self, axis: int, placement: Placement, deviations: float) -> None:
        """Mends what the survey of one axis has found."""
        form, record, peaks = self._form, placement.axes[0], placement.peaks[0]
        if isinstance(form.hints.ends[axis][0], Periodic):
            return
        pins, is_plain = placement.pins.shape[1], not record["is_barrier"].any()
        if axis in self._narrowing:
            self._cut_driven(axis, record, deviations)
            if not record["peaks"]:
                return
            spreads = np.array(jump_spreads(self._bound, axis, self.point, self._span))
            if record["core"]:
                spreads /= math.hypot(self.point[axis] - record["origin"], record["core"])
            _sharpen(record, peaks, self._narrowing[axis], 0.7 * spreads)
            density, fewest = _DRIVEN
        elif axis in self._drivers and _only_drives(form, axis):
            _cut_driver(self._drivers[axis], record, deviations)
            if placement.is_strict:
                return
            _cluster_driver(self._drivers[axis], record, peaks)
            density, fewest = _DRIVER
        elif _is_crossed(form, axis) and is_plain and not pins and record["peaks"]:
            if np.isnan(record["region"][0]):
                return
            _gather(record, peaks)
            density, fewest = _CROSSED if len(form.space) == 2 else _CROSSED_IN_SPACE
        else:
            return
        record["intervals"] = max(fewest, 4 * pins, math.ceil(density * extent_of(placement)))

    def _cut_driven(self, axis: int, record: np.void, deviations: float) -> None:
        ways = []
        for share, own in _WAYS_OUT:
            wild = {k: driver.wild(share * deviations) for k, driver in self._drivers.items()}
            point = [wild.get(k, x) for k, x in enumerate(self.point)]
            ways.append((self._holding(point), own * deviations))
        odds = math.exp((_THERE_AND_BACK * deviations) ** 2 / 2)
        for side, end in enumerate(self._form.hints.ends[axis]):
            if np.isfinite(record["bounds"][side]) or isinstance(end, OpenEnd):
                continue
            sign, edge, other = 2 * side - 1, record["edge"][side], record["bounds"][1 - side]
            far = max(sign * self._beyond(axis, members, edge, sign, own) for members, own in ways)
            far = self._against_drift(axis, point, edge, sign * far, deviations**2 / 2)
            far = max(sign * (far + record["reach"][side]), sign * record["cut"][side])
            carried = self._beyond(axis, self.members, edge, sign, 0.0)
            if np.isfinite(other) and carried != other:
                # However fat the tail, Markov's inequality bounds it on a half-line.
                far = min(far, sign * (other + (carried - other) * odds))
            record["cut"][side] = sign * far

    def _against_drift(
        self, axis: int, point: Sequence[float], edge: float, far: float, rarity: float
    ) -> float:
        """`far`, or the nearer place that paths reach or leave only with odds of exp(-rarity).

        Against a drift those odds are exp(-∫ drift / diffusion), however fast the clock runs.
        """
        rates, nodes = self._form.hints.rates, edge + (far - edge) * _TOWARD_THE_CUT
        middles = (nodes[1:] + nodes[:-1]) / 2
        drift, diffusion = (
            self._along(axis, middles, point, each[axis]) for each in (rates.drift, rates.diffusion)
        )
        ratios = np.divide(drift, diffusion, out=np.zeros(middles.size), where=diffusion > 0)
        climbed = np.maximum.accumulate(np.abs(np.cumsum(ratios * np.diff(nodes))))
        return float(np.interp(rarity, np.append(0.0, climbed), nodes))


def _warped(record: np.void, points: Array) -> Array:
    """The coordinate in which peaks are given."""
    points = points.clip(*record["cut"])
    origin, core = float(record["origin"]), float(record["core"])
    return np.asarray(np.arcsinh((points - origin) / core) if core else points)


def _sharpen(record: np.void, peaks: Array, narrowing: float, jumps: Array) -> None:
    """Narrows the peaks. Calm paths stay near where they start too, so a near region joins one.

    `jumps` holds the widths that they alone would give, on the whole and on calm paths.
    """
    own, (first, last) = peaks[: record["peaks"]], _warped(record, record["region"])
    if len(own) > 1 and np.allclose(own[-1, :2], (first, last)):
        own = own[:-1]  # The survey's plateau over the region.
    lows, highs = np.minimum(own[:, 0], first), np.maximum(own[:, 1], last)
    k = (highs - lows).argmin()
    is_near = highs[k] - lows[k] <= np.ptp(own[k, :2]) + _NEAR * math.hypot(own[k, 2], jumps[0])
    own[:, 2] = np.hypot(narrowing * own[:, 2], jumps[1])
    if is_near:
        own[k] = lows[k], highs[k], max(own[k, 2], 0.3 * (highs[k] - lows[k]))
        record["peaks"] = len(own)


def _gather(record: np.void, peaks: Array) -> None:
    """One broad peak on the region, and as far about it as the drift carries."""
    (first, last), (low, high, width) = _warped(record, record["region"]), peaks[0]
    peaks[0] = first - (high - low), last + (high - low), max(1.5 * width, (last - first) / 2)
    record["peaks"] = 1


def _cut_driver(driver: Driver, record: np.void, deviations: float) -> None:
    """The survey overlooks a drift that pulls the driver back, and so cuts too far out."""
    chain, tail = driver.chain, math.exp(-(deviations**2) / 2)
    for side, sign in enumerate((-1, 1)):
        if np.isinf(record["bounds"][side]):
            edge = record["edge"][side]
            reach = sign * (chain.quantile(chain.nearest(edge), sign, tail) - edge)
            most = abs(record["cut"][side] - edge)
            record["cut"][side] = edge + sign * min(max(reach, 0.02 * most), most)


def _cluster_driver(driver: Driver, record: np.void, peaks: Array) -> None:
    """A plateau where it mostly is; in the logarithm, if it gets to a calm lower end."""
    chain, (start, stop), low = driver.chain, driver.interest, record["bounds"][0]
    typical = np.interp(driver.typical, chain.nodes, driver.diffusion)
    is_reached = chain.nodes[0] == low and driver.diffusion[0] < typical / 2
    record["origin"], record["core"] = (low, driver.scale) if is_reached else (0.0, 0.0)
    first = min(chain.quantile(start, -1, _MOSTLY), chain.nodes[start])
    last = max(chain.quantile(stop, 1, _MOSTLY), chain.nodes[stop])
    first, last, *cut = _warped(record, np.array([first, last, *record["cut"]]))
    width = max(0.6 * (last - first), (0.2 if is_reached else 0.02) * (cut[1] - cut[0]))
    peaks[0] = first, last, min(width, 1.0) if is_reached else width
    record["peaks"], record["travel"] = 1, 0.0
