"""Every program that real fits compile is lowered for CUDA and TPU, which is as far as one gets without the devices."""

import ast
import importlib
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.families import FAMILIES
from fbkmr_jax.inference import passes, planner
from fbkmr_jax.model.kernels import GaussianKernel
from fbkmr_jax.model.model import Scales
from fbkmr_jax.pipeline.stages import Pipeline
from fbkmr_jax.runtime import engine
from fbkmr_jax.sampling.exact import log_weights
from fbkmr_jax.solvers.basis import Mixture, grow_basis
from tests.fitting import guard, quiet_fit
from tests.helpers import every_row, one_core
from tests.solvers.test_terms import problem_with

PACKAGE = Path(fb.__file__).parent
# What hands a function to the engine, and which of its arguments that is.
COMPILERS = {"Call": 0, "compute": 0, "algebra": 0, "_run": 0, "_at_each": 1}
TINY = {"warmup": 8, "draws": 8, "thin": 2, "chains": 2, "solver": "compressed", "max_rank": 16}
DESIGN = {"weights": "weight", "psu": "cluster"}
# The options of `simulate` and of `fit`. They have every family and solver, terms, strata, a modifier and a design.
FITS = {
    "gaussian": ({}, {"covariates": "x + s(week, k=4) + (1 + week | site)", "modifier": "sex", "max_rank": 64}),
    "gaussian in subsets": (
        {},
        {"subsets": 2, "combine": "median", "solver": "dense", "max_rank": None, "precision": "float32"},
    ),
    "binomial": ({}, {"covariates": "x + (1 | cluster)"}),
    "binomial in strata": ({}, {"covariates": "x + strata(site)", "link": "logit"}),
    "poisson": ({}, {"solver": "low_rank", "kernel": "matern"}),
    "negative_binomial": ({}, {}),
    "cox": ({"time": "time"}, {"time": "time", **DESIGN}),
}


def programs_in_source():
    """The functions that the package hands to its engine; and (module, name) of those that it jits by itself."""
    trees = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    nodes = [(path, node) for path, tree in trees.items() for node in ast.walk(tree)]
    jitted = {
        (".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts), name)
        for path, tree in trees.items()
        for name in filter(None, map(_jitted_name, tree.body))
    }
    mentions = [path for path, node in nodes if _name(node) == "jit" and path.stem not in ("engine", "programs")]
    assert len(mentions) == len(jitted), "jit at the top level of a module, where this test can find the program"
    handed = {
        (path, _name(node.args[place]))
        for path, node in nodes
        if isinstance(node, ast.Call) and len(node.args) > (place := COMPILERS.get(_name(node.func), np.inf))
        if ast.unparse(node.func) != "ast.Call"
    }
    passed_on = {(path, node.arg) for path, node in nodes if isinstance(node, ast.arg)}
    functions = {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
    return {name for _, name in handed - passed_on} & functions, jitted


def _jitted_name(node):
    is_assigned = isinstance(node, ast.Assign)
    if any(
        re.search(r"\bjit\b", ast.unparse(each))
        for each in ([node.value] if is_assigned else getattr(node, "decorator_list", ()))
    ):
        return node.targets[0].id if is_assigned else node.name
    return None


def _name(node):
    return getattr(node, "attr", None) or getattr(node, "id", None)


def lower(function, *arguments, **options):
    with jax.transfer_guard("allow"):
        text = function.trace(*arguments, **options).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert not re.search(r"custom_call @\w*(callback|lapack)", text), "it needs the host"
    assert jax.config.jax_enable_x64 or not re.search("[x<]f64>", text), "a TPU has no float64"
    if not jax.config.jax_enable_x64:
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line and "f32" in line)


@pytest.fixture
def lowered(monkeypatch):
    """The names of the programs that have been called, each of which was lowered in every shape that it took."""
    names, seen, program = set(), set(), engine._program

    def first_time(name, *key):
        names.add(name)
        is_new = (name, *key) not in seen
        seen.add((name, *key))
        return is_new

    def engines(function, arguments, axes, device):
        if first_time(function.__name__, engine.signature(arguments), axes):
            lower(engine.jitted(function, axes), *arguments)
        return program(function, arguments, axes, device)

    def recording(name, function):
        def call(*arguments, **options):
            if first_time(name, str(jax.tree.map(np.shape, (arguments, options)))):
                lower(function, *arguments, **options)
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(engine, "_program", engines)
    # They run only for a few steps, which repay no optimisation.
    monkeypatch.setattr(
        engine, "compile_for", lambda program, _: program.compile({"xla_backend_optimization_level": 0})
    )
    monkeypatch.setattr(engine, "_executables", {})
    for module, name in programs_in_source()[1]:
        module = importlib.import_module(module)
        monkeypatch.setattr(module, name, recording(name, getattr(module, name)))
    return names


@pytest.mark.long
def test_every_program_is_lowered_and_no_fit_makes_a_transfer_unasked(lowered, monkeypatch):
    assert {name.split()[0] for name in FITS} == set(FAMILIES)
    monkeypatch.setattr(Pipeline, "run", guard()(Pipeline.run))
    rows, fits = np.arange(224), {}
    for name, (simulated, options) in FITS.items():
        family = name.split()[0]
        data = fb.simulate(len(rows), exposures=2, family=family, **simulated)
        data = data.assign(week=rows % 11 / 5, site=rows // 4, cluster=rows // 2, sex=rows % 2, weight=1 + rows % 3)
        with monkeypatch.context() as patch:
            if family in ("negative_binomial", "cox"):  # as on many rows
                patch.setattr(planner, "fits_in_chain", lambda *_: False)
            fits[name] = quiet_fit(data, family=family, device=jax.devices("cpu")[:1], **TINY | options)
    # A pass and exact weights, as a TPU's host computes them; two tables; and NumPyro's kernel.
    z = data[["z1", "z2"]].to_numpy()
    ((basis, _),) = grow_basis(every_row(z), Mixture(np.ones((1, 2)), np.ones(1), GaussianKernel(2)), [4])
    passes.features(basis, np.tile(z, (5, 1)), one_core())
    exact, none = problem_with("binomial", None).exact(in_chain=False), np.zeros((2, 0))
    one_core().compute(log_weights, exact, np.zeros((2, len(exact.columns))), none, Scales(None, None), none)
    fits["binomial"].terms()
    fits["binomial in strata"].residuals()
    sampler, arguments = fb.BKMRKernel(), ((z[:14, 0], z[:14]), {})
    sampler.sample(sampler.init(jax.random.key(0), 1, None, *arguments), *arguments)
    handed, jitted = programs_in_source()
    missed = (handed | {name for _, name in jitted}) - lowered
    assert not missed, f"add a fit or a call here that compiles {missed}"
