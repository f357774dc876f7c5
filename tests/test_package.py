import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import jgibbs as jg
from tests import interface

ROOT = Path(__file__).parents[1]
# A layer may import itself and those above it in this list.
LAYERS = [
    {"_alignment", "_cache", "_clone", "_problems", "_version", "datasets", "_tables"},
    {"dist"},
    {"_core"},
    {"_kernels"},
    {"diagnostics"},
    {"starts"},
    {"_analysis"},
    {"_workflow", "calibration", "plots"},
    {"_derive"},
    {"_languages"},
    {"models"},
    {"_cli"},
]
BASICS = ["_alignment", "_cache", "_problems", "_core", "dist"]
PROGRAM = [
    f"_derive.{name}" for name in ("families", "tails", "intervals", "names", "parts", "program", "graphs", "checks")
]
FOR_FRONT_ENDS = ("pipeline", "pointwise", "derived_model", "possible")
# Each stage's modules, and what they may import beside the basics. No stage imports what runs chains.
STAGES = {
    "program": (PROGRAM, PROGRAM),
    "front ends": (
        ["_languages"],
        [*PROGRAM, "_languages", "_tables", *(f"_derive.{name}" for name in FOR_FRONT_ENDS)],
    ),
    "rewrites": (["_derive.rewrites"], PROGRAM),
    "analysis": (["_derive.analysis"], [*PROGRAM, "_derive.analysis"]),
    "updates": (["_derive.updates"], [*PROGRAM, "_derive.analysis", "_derive.updates.tools", "_kernels"]),
    "all together": (["_derive"], ["_derive", "_kernels"]),
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def is_within(module, packages):
    return any(f"{module}.".startswith(f"jgibbs.{package}.") for package in packages)


def run_python(code, **environment):
    return subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)


def test_imports_point_down():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "jgibbs").glob("*/**/*.py"):
        layer = path.relative_to(ROOT).parts[1]
        if layer == "models":
            continue
        for parts in (name.split(".") for name in imports_of(path)):
            if parts[0] == "jgibbs" and layer != "_cli":
                assert parts[1] == layer or rank[parts[1]] < rank[layer], f"{path} imports {parts}"
            elif rank[layer] <= rank["_core"] and layer not in LAYERS[0]:
                assert parts[0] not in ("arviz", "xarray", "time", "os", "pathlib"), f"{path} imports {parts}"


@pytest.mark.parametrize("stage", STAGES)
def test_each_stage_of_the_derivation_knows_only_its_own_business(stage):
    own, known = STAGES[stage]
    paths = [path for path in (ROOT / "jgibbs").rglob("*.py") if is_within(module_name(path), own)]
    assert paths
    for path in paths:
        for module in filter(lambda name: name.startswith("jgibbs."), imports_of(path)):
            assert is_within(module, [*BASICS, *known]), f"{path} imports {module}"


def test_only_its_front_end_knows_numpyro():
    for path in [*(ROOT / "jgibbs").rglob("*.py"), *(ROOT / "models").rglob("*.py")]:
        if not is_within(module_name(path), ["_languages.numpyro", "__init__"]):
            assert "numpyro" not in path.read_text().lower(), path


def test_a_blocks_note_is_only_printed():
    readers = {
        module_name(path)
        for path in [*(ROOT / "jgibbs").rglob("*.py"), *(ROOT / "models").rglob("*.py")]
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr == "note"
    }
    assert readers == {"jgibbs._core.printing"}


def test_models_use_only_the_public_interface():
    for path in (ROOT / "models").rglob("*.py"):
        for parts in (name.split(".") for name in imports_of(path)):
            # The exceptions check arguments and word warnings alike for all layers, and keep compiled programs.
            if parts[0] == "jgibbs" and parts[1] not in ("models", "_alignment", "_problems", "_cache"):
                assert not any(part.startswith("_") for part in parts), f"{path} imports {parts}"


def test_every_package_is_shipped():
    found = [*(ROOT / "jgibbs").glob("**/__init__.py"), *(ROOT / "models").glob("**/__init__.py")]
    folders = {"jgibbs." + module_name(path.parent).removeprefix("jgibbs.") for path in found} - {"jgibbs.jgibbs"}
    assert [name for name in folders if f'"{name}",' not in (ROOT / "pyproject.toml").read_text()] == []


def test_a_clone_whose_link_is_a_text_file_imports(tmp_path):
    for name in ("jgibbs", "models"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("models"))
    (tmp_path / "jgibbs" / "models").write_text("../models")
    code = f"import sys; sys.path[0] = {str(tmp_path)!r}; import jgibbs.models._crossover as m; print(m.__file__)"
    result = run_python(code)
    assert result.stdout.strip() == str(tmp_path / "models" / "_crossover.py"), result.stderr


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/interface_*.txt")), ids=lambda path: path.stem)
def test_released_signatures_and_flags_are_kept(path):
    assert interface.breaches(set(path.read_text().splitlines()), interface.lines()) == []


@pytest.mark.parametrize(
    ("changed", "is_breach"),
    [
        (lambda idata, var_names=None, more=1, *, further=2: None, False),
        (lambda idata: None, True),
        (lambda idata, var_names=(): None, True),
        (lambda idata, *, var_names=None: None, True),
        (lambda idata, first=1, var_names=None: None, True),
        (lambda idata, var_names=None, *, needed: None, True),
    ],
)
def test_an_interface_may_grow_but_not_change(changed, is_breach, monkeypatch):
    monkeypatch.setattr(jg, "summary", lambda idata, var_names=None: None)
    released = interface.lines()
    monkeypatch.setattr(jg, "summary", changed)
    assert bool(interface.breaches(released, interface.lines())) == is_breach


@pytest.mark.slow
def test_a_fresh_process_can_choose_its_devices_and_sees_no_warning(tmp_path):
    code = """
import sys, warnings
import jax, jgibbs as jg
assert not {"arviz", "matplotlib", "numpyro", "optax", "pandas", "xarray"} & set(sys.modules), "imported too early"
jax.config.update("jax_num_cpu_devices", 3)  # fails if any JAX operation has run
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("default")
    idata = jg.sample(0, jg.models.normal_sample([1, 2, 4, 5, 7]), chains=5, draws=400)
shown = [str(w.message) for w in seen if not issubclass(w.category, DeprecationWarning)]
print(len(jax.devices()), idata["posterior"].sizes["chain"], jax.config.jax_enable_x64, shown)
"""
    # ArviZ 0.23 remembers in the cache folder whether it has warned today.
    result = run_python(code, XDG_CACHE_HOME=str(tmp_path), MPLCONFIGDIR=matplotlib.get_cachedir())
    assert result.stdout.strip() == "3 5 False []", result.stderr


@pytest.mark.parametrize("name", jg.datasets.__all__)
def test_data_sets_load_complete(name):
    table = getattr(jg.datasets, name)()
    assert len(table) >= 5 and not table.isna().any(axis=None)
