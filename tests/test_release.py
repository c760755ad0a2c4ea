"""What users wrote against the last release still works: programs, examples and configs."""

import ast
import io
import os
import pkgutil
import re
import subprocess
import tarfile

import griffe
import pytest

from dajax.cli.config.schema import read_table
from dajax.cli.kinds import KINDS, run_job
from dajax.cli.studies import study
from dajax.io.schema import validate
from tests.test_docs import BLOCK, ROOT

pytestmark = pytest.mark.contract

RELEASE = "3d455ba"
NEW_DEFAULTS = {("t0", "0.0", "None"), ("atol", "1e-12", "0.0"), ("steps", "200", "None")}
NEW_DEFAULTS |= {("max_iterations", "200", "500")}
# These defaults are written differently, but mean the same for every call that the release took.
NEW_DEFAULTS |= {("names", "_ROLES", "ROLES"), ("path", "'two_way'", "None")}
# Every result has these fields, so its constructor no longer has defaults for them.
NOW_REQUIRED = {"predicted", "predicted_cov", "restarted"}
# The members that the release's API reference hides.
HIDDEN = {"diffusion_at", "integrator", "on_series", "with_added_noise"}
ONE_OF_EACH_KIND = ["orbit", "propagation", "variational-1", "tuning", "radar-fit", "radar-track"]
OTHER_CONFIGS = [
    *("flyby", "halo", "halo-angles", "scalar", "splitting", "variational-2", "variational-3"),
    *(f"orbit-{x}" for x in ("4", "12", "angles-only", "particle", "range-angles", "skewed")),
]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"this clone lacks commit {RELEASE}; fetch its whole history")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def interface(root, listed):
    """The objects that an API reference lists, as the members of one flat module."""
    package = griffe.load("dajax", search_paths=[root], try_relative_path=False)
    assert package.filepath.is_relative_to(root)
    found = {}
    for path in listed:
        entry = package.modules_collection[path]
        if not entry.is_module:
            found[path] = entry
        elif entry.exports:
            found |= {f"{path}.{name}": entry[str(name)] for name in entry.exports}
        else:
            members = entry.members.items()
            found |= {f"{path}.{k}": x for k, x in members if not x.is_alias and k[0] != "_"}
    flat = griffe.Module("interface")
    for path, member in found.items():
        target = member.final_target if member.is_alias else member
        # For an exported function that is named as its module is, griffe finds the module.
        if target.is_module and target.name in target.members:
            target = target[target.name]
        flat.members[path] = target
        target.public = True
    return flat


def test_the_interface_has_no_breaking_change(release):
    listed = re.findall(r"^::: (\S+)", (release / "docs" / "api.md").read_text(), re.MULTILINE)
    assert len(listed) > 8
    breaks = griffe.find_breaking_changes(interface(release, listed), interface(ROOT, listed))
    # What a constructor assigns to an attribute is no part of the interface.
    harmless = griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE
    faults = [fault for fault in breaks if fault.kind != harmless and fault.obj.name not in HIDDEN]
    assert not [fault.explain() for fault in faults if not is_accounted_for(fault)]


def is_accounted_for(fault):
    """Whether the changelog has this change's upgrade step, or only griffe takes it for one."""
    old, new = fault.old_value, fault.new_value
    if fault.kind == griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT:
        return (old.name, str(old.default), str(new.default)) in NEW_DEFAULTS
    if fault.kind == griffe.BreakageKind.PARAMETER_CHANGED_REQUIRED:
        return (
            fault.obj.parent.name in ("FilterResult", "SmootherResult") and old.name in NOW_REQUIRED
        )
    if fault.kind == griffe.BreakageKind.PARAMETER_ADDED_REQUIRED:
        return fault.obj.parent.name == "OrbitFit" and new.name in ("orbit", "formal_cov")
    if fault.kind == griffe.BreakageKind.PARAMETER_REMOVED:
        return (fault.obj.parent.name, fault.obj.name, old.name) == ("OrbitFit", "__init__", "cov")
    # griffe follows neither a base that has moved, nor one that is now a base's base.
    if fault.kind == griffe.BreakageKind.CLASS_REMOVED_BASE:
        bases = {base.__name__ for base in pkgutil.resolve_name(fault.obj.path).__mro__}
        return all(base.canonical_name in bases for base in old)
    return False


def test_whatever_the_manual_names_is_importable(release):
    pages = [release / "README.md", *release.glob("docs/*.md"), *release.glob("notebooks/*.ipynb")]
    text = "".join(page.read_text() for page in pages)
    names = set(re.findall(r"(?<![\w/-])(?:dj|dajax)((?:\.[A-Za-z]\w*)+)", text))
    assert len(names) > 30
    for name in names:
        pkgutil.resolve_name(f"dajax{name}")
    for module, members in re.findall(r"from (dajax[\w.]*) import ([\w, ]+)", text):
        exec(f"from {module} import {members}", {})


def examples(page):
    """A page's statements, without their comments or their layout."""
    code = "".join(BLOCK.findall(page.read_text())) if page.exists() else ""
    return [ast.unparse(statement) for statement in ast.parse(code).body]


def test_the_manuals_examples_run(release, tmp_path, monkeypatch):
    """Those that today's page still starts with are run by `test_docs.py`."""
    monkeypatch.chdir(tmp_path)
    pages = [release / "README.md", *release.glob("docs/*.md")]
    assert sum(bool(examples(page)) for page in pages) > 8
    for page in pages:
        old = examples(page)
        if old != examples(ROOT / page.relative_to(release))[: len(old)]:
            exec(compile("\n".join(old), page.name, "exec"), {"__name__": "example"})


def test_every_config_is_accepted(release):
    paths = sorted(release.glob("configs/*.toml"))
    assert {path.stem for path in paths} == {*ONE_OF_EACH_KIND, *OTHER_CONFIGS}
    for path in paths:
        table = read_table(path) | {"out": "unused"}
        schema = pkgutil.resolve_name(f"dajax.cli.{KINDS[table['kind']].settings}")
        settings = validate(schema, table, path)
        if table["kind"] == "study":
            study.prepare(settings)


@pytest.mark.parametrize(
    "name",
    [*ONE_OF_EACH_KIND, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHER_CONFIGS)],
)
def test_the_configs_run(release, name, tmp_path):
    """Cut short, and a study with its first estimator only."""
    path = release / "configs" / f"{name}.toml"
    table = read_table(path) | {"out": tmp_path}
    if table["kind"] == "study":
        table["estimators"] = table["estimators"][:1]
    short = {"runs": 2, "steps": 2, "quadrature_points": 3**6}
    run_job(table | {key: value for key, value in short.items() if key in table}, path)
    assert (tmp_path / "summary.json").exists()
