"""The tape interpreter and its fused form, against SymPy's own evaluation."""

import numpy as np
import pytest
import sympy as sp

import parabolix as pb
from parabolix.jit.compilation import routine
from parabolix.operators.tapes.fused import attach, fuse, run_fused, run_prologues
from parabolix.operators.tapes.interpreter import evaluate
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.parameters import NumericalFunction
from parabolix.symbolic.calculus.calls import FunctionCall, handle_of
from parabolix.symbolic.codegen.tapes import Program, Tape

x, y, p = sp.symbols("x y p", real=True)
P = 0.7
POINTS = np.random.default_rng(0).uniform(-2, 2, (2, 1000))
"""More than a register holds, and no multiple of a vector's width."""
UNARY = [
    *(sp.sin, sp.cos, sp.tanh, sp.erf, sp.Abs, sp.sign, sp.floor, sp.atan),
    lambda e: sp.exp(-(e**2)),
    lambda e: sp.log(1 + e**2),
    lambda e: sp.sqrt(2 + sp.sin(e)) ** 3,
    lambda e: (1 + e**2) ** p,
    lambda e: sp.besselj(1, e),
]
BINARY = [
    *(sp.Add, sp.Mul, sp.Max, sp.Min),
    lambda e, f: e - f,
    lambda e, f: e / (1 + f**2),
    lambda e, f: sp.Piecewise((e, x < y), (f, True)),
]


@routine
def evaluate_all(machine):
    evaluate(machine, 0, 0, machine.rows.shape[1])


@routine
def run_all_fused(fused, rows):
    run_fused(fused, 0, rows, 0, rows.shape[1])


def random_expression(random, depth):
    if depth == 0:
        return [x, y, p, x + 0.3, y - p][random.integers(5)]
    if random.random() < 0.4:
        return UNARY[random.integers(len(UNARY))](random_expression(random, depth - 1))
    operands = (random_expression(random, depth - 1) for _ in range(2))
    return BINARY[random.integers(len(BINARY))](*operands)


def loaded(outputs, functions=None):
    members = ParameterBatch.single({"p": np.float64(P), **(functions or {})})
    program = Program([Tape(outputs, [x, y])], ["t", "p"], list(members.functions))
    own = program.load(members, POINTS.shape[1])
    own.machine.constants[1], own.machine.rows[:2] = P, POINTS
    return own


@pytest.mark.parametrize("seed", range(6))
def test_random_expressions_have_the_values_of_sympy(seed):
    random = np.random.default_rng(seed)
    outputs = [random_expression(random, 3) for _ in range(5)]
    own = loaded(outputs)
    evaluate_all(own.machine)
    for column in (0, 500, 999):
        point = {x: POINTS[0, column], y: POINTS[1, column], p: P}
        expected = [float(output.subs(point)) for output in outputs]
        assert own.machine.rows[2:7, column] == pytest.approx(expected, rel=1e-11, abs=1e-13)


def test_a_fused_tape_gives_what_the_interpreter_does():
    outputs = [x * y + p * x - y, sp.Max(x * y, p) / (1 + y**2), sp.exp(p) * x + sp.sin(y), p]
    own = loaded(outputs)
    evaluate_all(own.machine)
    expected = own.machine.rows[2:6].copy()
    machine, fused = attach(own.machine, fuse(own.machine, [0]))
    assert len(fused.code)
    machine.rows[:2], machine.rows[2:6] = POINTS, np.nan
    run_prologues(machine, fused)
    run_all_fused(fused, machine.rows)
    assert machine.rows[2:6] == pytest.approx(expected, rel=1e-14, abs=1e-15)


def test_tables_and_python_functions_are_called_with_their_orders():
    table, function = handle_of("table"), handle_of("function")
    functions = {
        table.name: NumericalFunction("table", pb.Table([-2.0, 2.0], [1.0, 9.0])),
        function.name: NumericalFunction("function", np.hypot),
    }
    calls = [
        FunctionCall(table, 0, x),
        FunctionCall(table, 1, y),
        FunctionCall(function, 0, 0, x, p),
    ]
    own = loaded(calls, functions)
    evaluate_all(own.machine)
    expected = [5 + 2 * POINTS[0], 2 + 0 * POINTS[1], np.hypot(POINTS[0], P)]
    assert own.machine.rows[2:5] == pytest.approx(np.array(expected))


def test_what_has_no_value_is_nan_unless_its_branch_is_not_taken():
    own = loaded([sp.sqrt(x), sp.Piecewise((sp.log(x), x > 0), (0, True))])
    with np.errstate(all="ignore"):
        evaluate_all(own.machine)
    assert (np.isnan(own.machine.rows[2]) == (POINTS[0] < 0)).all()
    assert np.isfinite(own.machine.rows[3]).all()
