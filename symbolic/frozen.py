"""Grid hints for a problem that is not one linear equation, from its frozen coefficients.

The diffusion is at least that of any unknown under any control, with the solution frozen at its
data.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations, islice, permutations, product

import sympy as sp

from parabolix.symbolic.calculus.calls import FunctionCall, is_unknown, unknown_at
from parabolix.symbolic.calculus.kinks import kinks_along, switches
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.calculus.selections import Larger, Less, Size, Where, finite_or, largest
from parabolix.symbolic.components import (
    Balance,
    Equations,
    Jump,
    anchor,
    derivatives_in,
    jet,
    jets_in,
)
from parabolix.symbolic.conditions import Periodic
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.hints import GridHints, hint_of_limits, mixture
from parabolix.symbolic.linear import Coefficients
from parabolix.symbolic.parsing.point_masses import breakpoints_of, split_masses
from parabolix.symbolic.stencils.closures import EndRelation
from parabolix.symbolic.stencils.positivity import Bounds, is_used_up

_INSIDE = sp.Rational(5, 13)
"""A fraction of an interval at which nothing vanishes by symmetry."""
_MOST_BRANCHES = 8
_LIFETIMES = 4
"""The stand-in time of a steady problem, in units of its time of decay."""


def _branches(expression: sp.Expr) -> Iterator[sp.Expr]:
    """The expression with each control at an extreme."""
    optima = [e for e in sp.preorder_traversal(expression) if isinstance(e, Optimum)]
    if not optima:
        yield expression
        return
    controls = optima[0].controls
    extremes = [
        dict.fromkeys(
            sp.sign(v) if v.is_infinite else v
            for v in (c.values if len(c.values) <= 4 else (c.values[0], c.values[-1]))
        )
        for c in controls
    ]
    for values in product(*extremes):
        policy = {c.symbol: value for c, value in zip(controls, values, strict=True)}
        if not (branch := optima[0].expression.xreplace(policy)).has(sp.nan, sp.zoo):
            yield from _branches(expression.xreplace({optima[0]: branch}))


def _widest(values: Sequence[sp.Expr]) -> sp.Expr:
    """At least the largest in size. Unlike `Max`, it has no kinks for a grid to heed."""
    distinct = [value for value in dict.fromkeys(values) if value != 0]
    if len(distinct) < 2:
        return sp.Add(*distinct)
    return sp.Pow(sp.Add(*(value**2 for value in distinct)), sp.S.Half, evaluate=False)


def speed_of(flux: sp.Expr, unknown: int, axis: int) -> sp.Expr:
    """The derivative of a flux by its unknown, apart from that through the conductivity."""
    still = flux.xreplace({jet(unknown, axis): sp.S.Zero})
    return partial(still, jet(unknown)).xreplace({anchor(unknown): jet(unknown)})


def pointwise(balance: Balance, rest: sp.Expr, unknown: int, axis: int) -> tuple[sp.Expr, sp.Expr]:
    """The diffusion and the drift of an unknown, with a branch of the balance as its `rest`."""
    diffusion, drift = partial(rest, jet(unknown, axis, axis)), partial(rest, jet(unknown, axis))
    for own, factor, flux in balance.fluxes:
        if own == axis:
            diffusion += factor * partial(flux, jet(unknown, axis))
            drift += factor * speed_of(flux, unknown, axis)
    return diffusion / balance.mass, drift / balance.mass


def may_carry_waves(equations: Equations, dimension: int) -> bool:
    """Whether two unknowns are coupled by a derivative, and not both of them diffuse."""
    balances = [c.balance for c in equations.components]
    if any(balance.rest.has(Optimum) or balance.is_algebraic for balance in balances):
        return False
    for axis, (i, j) in product(range(dimension), permutations(range(len(balances)), 2)):
        is_coupled = any(pointwise(balances[i], balances[i].rest, j, axis))
        own = (pointwise(balances[k], balances[k].rest, k, axis)[0] for k in (i, j))
        if is_coupled and not all(own):
            return True
    return False


def _inside(low: sp.Expr, high: sp.Expr) -> sp.Expr:
    if low.is_infinite:
        return _INSIDE if high.is_infinite else high - _INSIDE
    return low + _INSIDE * (1 if high.is_infinite else high - low)


class FrozenCoefficients:
    def __init__(
        self, equations: Equations, variables: Sequence[sp.Symbol], bounds: Bounds, start: sp.Expr
    ) -> None:
        self._equations, self._variables, self._bounds = equations, tuple(variables), bounds
        self._space, self._start = self._variables[:-1], start
        self._data = [split_masses(c.data, self._variables)[0] for c in equations.components]
        self._point = {x: _inside(*ends) for x, ends in zip(self._space, bounds, strict=True)}

    def _at(self, expression: sp.Expr, point: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
        try:
            return finite_or(expression.xreplace(point), 0)
        except (TypeError, ValueError):  # A comparison with what has no value there.
            return sp.S.Zero

    def _typical(self, unknown: int) -> sp.Expr:
        """The largest value of the unknown in size, whatever the point; 1 if no data tells."""
        data, sizes = self._data[unknown], []
        for axis, x in enumerate(self._space):
            kinks = kinks_along(data, x, self._variables)[0][:2]
            places = [self._point[x], *kinks, *([sum(kinks) / 2] if len(kinks) == 2 else [])]
            sizes += [self._at(data, self._point | {x: place}) for place in places]
            ends = self._equations.components[unknown].ends[axis]
            for end, place in zip(ends, self._bounds[axis], strict=True):
                if end.kind == "value":
                    sizes.append(self._at(end.expression, self._point | {x: place}))
        values = list(dict.fromkeys(map(self._here, sizes)))
        above, below = largest([0, *values]), largest([0, *(-each for each in values)])
        return Where(Less(above, below), -below, Where(Less(0, above), above, 1))

    def _frozen(self, expression: sp.Expr) -> sp.Expr:
        """With typical values for the unknowns and their derivatives.

        On an unbounded domain smooth data tells how derivatives scale, as for a utility.
        """
        is_unbounded = any(end.is_infinite for pair in self._bounds for end in pair)
        frozen = {s: self._typical(k) for s, k in self._equations.nonlocal_symbols.items()}
        for symbol, (unknown, axes) in jets_in(expression).items():
            value = self._data[unknown]
            for axis in axes:
                value = partial(value, self._space[axis])
            if not (axes and is_unbounded) or value == 0 or switches(self._data[unknown]):
                value = Size(self._typical(unknown)) if axes else self._typical(unknown)
            frozen[symbol] = value
        frozen |= dict.fromkeys(expression.atoms(sp.DiracDelta), sp.S.Zero)
        is_fixed = not any(expression.has(symbol) for symbol in frozen)
        return expression if is_fixed else self._at(expression, frozen)

    def _coefficients(self, unknown: int, axis: int) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
        """Diffusion, drift and reaction under each extreme policy."""
        balance = self._equations.components[unknown].balance
        rests = islice(_branches(balance.rest), _MOST_BRANCHES)
        return [
            (*pointwise(balance, rest, unknown, axis), partial(rest, jet(unknown)) / balance.mass)
            for rest in rests
        ]

    def orientation(self, unknown: int) -> sp.Expr:
        """The sign that makes an equation without a time derivative diffuse, or else decay."""
        terms = [c for axis in range(len(self._space)) for c in self._coefficients(unknown, axis)]
        diffusion, reaction = (
            self._here(sp.Add(*(self._frozen(c[k]) for c in terms))) for k in (0, 2)
        )
        if diffusion.is_number and (diffusion != 0 or reaction.is_number):
            return sp.S(-1 if (diffusion or -reaction) < 0 else 1)
        otherwise = Where(Less(0, reaction), -1, 1)
        return Where(Less(diffusion, 0), -1, Where(Less(0, diffusion), 1, otherwise))

    def sign_of_mass(self, unknown: int, part: sp.Expr) -> sp.Expr:
        """The sign of a part of the mass at the data; where it is zero, the sign that diffuses."""
        balance, value = self._equations.components[unknown].balance, self.at_data(part)
        without = balance._replace(mass=balance.mass / part)
        rest = next(_branches(balance.rest), balance.rest)
        diffusions = (pointwise(without, rest, unknown, k)[0] for k in range(len(self._space)))
        decisive = Where(Less(0, Size(value)), value, self.at_data(sp.Add(*diffusions)))
        return Where(Less(decisive, 0), -1, 1)

    def _along(self, axis: int, span: sp.Expr | None) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        diffusions, drifts, reactions = [], list[sp.Expr](), []
        waves = self._wave_speed(axis)
        for unknown in range(len(self._data)):
            for diffusion, drift, reaction in self._coefficients(unknown, axis):
                own, carried = self._frozen(diffusion), self._frozen(drift)
                reactions.append(self._frozen(reaction))
                if span is not None and jets_in(reaction):
                    # A front runs at up to 2·√(diffusion·growth), which this spreads as far as.
                    still = self._at(reaction, dict.fromkeys(jets_in(reaction), sp.S.Zero))
                    growth = Larger(Size(self._frozen(still)), Size(reactions[-1]))
                    may_grow = 1 - is_used_up(
                        self._equations, unknown, self._variables, self._bounds
                    )
                    own *= 1 + may_grow * self._here(growth) * span / 4
                if jets_in(drift) or (drifts and carried != drifts[0]):
                    # Only one drift can be followed. Any other may go either way.
                    other = carried if jets_in(drift) else carried - drifts[0]
                    own += 0 if span is None else other**2 * span / 8
                else:
                    drifts.append(carried)
                diffusions.append(own + (0 if span is None else waves**2 * span / 8))
        return _widest(diffusions), sp.Add(*drifts[:1]), _widest(reactions)

    def _rates(self, span: sp.Expr) -> Coefficients:
        own = None if self._equations.is_steady else span
        diffusion, drift, _ = zip(
            *(self._along(k, own) for k in range(len(self._space))), strict=True
        )
        wavy = [e for e in self._known(self._equations.terms) if not e.is_rational_function()]
        return Coefficients(diffusion, drift, (), sp.S.Zero, mixture(wavy), self._jumps())

    def _jumps(self) -> tuple[Jump, ...]:
        """Each integral, at the highest rate at which any equation takes it."""
        balances = [component.balance for component in self._equations.components]
        rests = [
            (rest, b.mass) for b in balances for rest in islice(_branches(b.rest), _MOST_BRANCHES)
        ]
        return tuple(
            jump.scaled(
                _widest([self._frozen(partial(rest, symbol) / mass) for rest, mass in rests]),
                self._variables,
            )
            for symbol, jump in self._equations.jumps.items()
        )

    def _here(self, expression: sp.Expr) -> sp.Expr:
        """At one point, so in the parameters alone."""
        return self._at(expression, self._point | {self._variables[-1]: self._start})

    def at_data(self, expression: sp.Expr) -> sp.Expr:
        """At one point, with the data for the unknowns."""
        values = {jet(k): self._here(data) for k, data in enumerate(self._data)}
        slopes = dict.fromkeys(derivatives_in(expression), sp.S.Zero)
        return self._at(
            expression, values | slopes | self._point | {self._variables[-1]: self._start}
        )

    def _pace(self, span: sp.Expr) -> sp.Expr:
        """How many times a nonlinear reaction may turn the solution over within the span."""
        unknowns = range(len(self._data))
        reactions = (c[2] for k in unknowns for c in self._coefficients(k, 0) if jets_in(c[2]))
        return span * largest([0, *(Size(self._here(self._frozen(each))) for each in reactions)])

    def _wave_speed(self, axis: int) -> sp.Expr:
        """The speed of the fastest pair of unknowns whose slopes drive each other."""
        balances = [component.balance for component in self._equations.components]
        if not may_carry_waves(self._equations, len(self._space)):
            return sp.S.Zero

        def drift(i: int, j: int) -> sp.Expr:
            return self._here(self._frozen(pointwise(balances[i], balances[i].rest, j, axis)[1]))

        pairs = combinations(range(len(balances)), 2)
        return sp.sqrt(largest([0, *(drift(i, j) * drift(j, i) for i, j in pairs)]))

    def stand_in_time(self) -> sp.Expr:
        """So long that what it carries information across is all that matters when steady."""
        rate = sp.S.Zero
        for axis, (low, high) in enumerate(self._bounds):
            diffusion, drift, reaction = (Size(self._here(e)) for e in self._along(axis, None))
            rate += reaction
            if not (low.is_infinite or high.is_infinite):
                rate += (diffusion / (high - low) + drift) / (high - low)
        other = self._coupling() + self._across_kinks()
        return _LIFETIMES / Where(Less(1e-100, rate), rate, Where(Less(1e-100, other), other, 1))

    def _coupling(self) -> sp.Expr:
        """The rate of the fastest pair of unknowns whose values drive each other."""
        balances = [component.balance for component in self._equations.components]

        def reaction(i: int, j: int) -> sp.Expr:
            rest = next(_branches(balances[i].rest), balances[i].rest)
            return self._here(self._frozen(partial(rest, jet(j)) / balances[i].mass))

        pairs = combinations(range(len(balances)), 2)
        return sp.sqrt(largest([0, *(Size(reaction(i, j) * reaction(j, i)) for i, j in pairs)]))

    def _across_kinks(self) -> sp.Expr:
        """The rate of diffusion from a finite end, or from zero, to the furthest kink."""
        rate, rough = sp.S.Zero, sp.Tuple(*self._breakpoints())
        for axis, (x, ends) in enumerate(zip(self._space, self._bounds, strict=True)):
            origin = next((end for end in ends if not end.is_infinite), 0)
            kinks = kinks_along(rough, x, self._variables)[0]
            length = largest([0, *(Size(kink - origin) for kink in kinks)])
            diffusion = Size(self._here(self._along(axis, None)[0]))
            rate += Where(Less(0, length), diffusion / length**2, 0) if kinks else 0
        return rate

    def _known(self, expressions: Sequence[sp.Basic]) -> list[sp.Expr]:
        """The largest parts that vary in space or time, and hold no unknown and no control."""
        found: dict[sp.Expr, None] = {}
        bound = [c.symbol for o in sp.Tuple(*expressions).atoms(Optimum) for c in o.controls]
        bound += map(anchor, range(len(self._data)))
        bound += self._equations.nonlocal_symbols

        def visit(node: sp.Basic) -> None:
            if not node.has(*self._variables):
                return
            is_known = not (jets_in(node) or node.has(*bound, sp.DiracDelta))
            if is_known and isinstance(node, sp.Expr):
                found[node] = None
            elif is_known and isinstance(node, sp.logic.boolalg.Boolean):
                found[sp.Piecewise((1, node), (0, True))] = None
            elif not isinstance(node, sp.DiracDelta):
                for argument in node.args:
                    visit(argument)

        for expression in expressions:
            visit(expression)
        return list(found)

    def _breakpoints(self) -> tuple[sp.Expr, ...]:
        """Expressions with a kink wherever any unknown may have one."""
        equations = self._equations
        data = [component.data for component in equations.components]
        known = self._known([*equations.terms, *equations.conditions])
        rough = [e for e in known if switches(e) or e.has(FunctionCall)]
        return (*rough, *breakpoints_of(sp.Tuple(*data, *equations.terms), self._variables))

    def _end(self, axis: int, side: int) -> EndRelation | Periodic | None:
        ends = [component.ends[axis][side] for component in self._equations.components]
        kinds, zero, one = {end.kind for end in ends}, sp.S.Zero, sp.S.One
        if "periodic" in kinds:
            return Periodic()
        if kinds == {"free"} or self._bounds[axis][side].is_infinite:
            return None
        if "value" not in kinds:
            return EndRelation(
                (zero, one, zero), mixture(self._known([e.expression for e in ends]))
            )
        pairs = zip(ends, self._data, strict=True)
        return EndRelation(
            (one, zero, zero), mixture([e.expression if e.kind == "value" else d for e, d in pairs])
        )

    def hints(self, span: sp.Expr) -> GridHints:
        equations, data = self._equations, mixture(self._data)

        def as_one(call: FunctionCall) -> sp.Expr:
            return unknown_at(call.arguments, call.orders)

        return GridHints(
            variables=self._variables,
            rates=self._rates(span),
            data=data,
            stated_data=data,
            ends=tuple((self._end(k, 0), self._end(k, 1)) for k in range(len(self._space))),
            obstacle=hint_of_limits(equations.limits),
            events=tuple(
                (dates, mixture(replacements).replace(is_unknown, as_one))
                for dates, replacements in equations.events
            ),
            breakpoints=self._breakpoints(),
            pace=sp.S.Zero if equations.is_steady else self._pace(span),
            wave_speeds=tuple(map(self._wave_speed, range(len(self._space)))),
        )
