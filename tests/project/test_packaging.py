"""pyproject.toml, constraints.txt and environment.yml agree, and the wheel is complete."""

import ast
import json
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from places import ROOT

import nsmc_lib

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def names(requirements):
    return {canonicalize_name(Requirement(text).name) for text in requirements}


@pytest.mark.parametrize("system", ["linux", "darwin"])
@pytest.mark.parametrize("machine", ["x86_64", "arm64"])
def test_every_dependency_is_pinned_once_to_a_version_that_it_allows(system, machine):
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    platform = {"sys_platform": system, "platform_machine": machine}
    listed = [Requirement(line) for line in lines if not line.startswith("#")]
    listed = [pin for pin in listed if not pin.marker or pin.marker.evaluate(platform)]
    pins = {pin.name: str(pin.specifier).removeprefix("==") for pin in listed}
    assert len(pins) == len(listed)
    assert (pins["numba"] == "0.62.1") == ((system, machine) == ("darwin", "x86_64"))
    extras = [text for name in EXTRAS.keys() - {"recipes"} for text in EXTRAS[name]]
    for text in PROJECT["dependencies"] + extras:
        requirement = Requirement(text)
        if requirement.name != PROJECT["name"]:
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_conda_installs_what_make_test_installs():
    python, _, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    version = re.fullmatch(r"python=(3\.\d+)", python)[1]  # the only form that Binder reads
    assert version in SpecifierSet(PROJECT["requires-python"] + ",<3.14")  # for Intel Macs
    first, *listed, last = pip["pip"]
    assert (first, last) == ("--constraint constraints.txt", "--editable .[dev]")
    expected = ["jupyterlab", "numpy", "scipy", "matplotlib", "seaborn", "papermill", "nbval"]
    assert [Requirement(text).name for text in listed] == expected
    makefile = (ROOT / "Makefile").read_text()
    assert "--constraint constraints.txt" in makefile and "test: .venv/has-dev\n" in makefile


def test_each_make_target_installs_an_extra_that_exists_and_figures_needs_none():
    makefile = (ROOT / "Makefile").read_text()
    assert set(re.findall(r"\.venv/has-(\w+)", makefile)) - set(EXTRAS) == {"core"}
    assert "figures: .venv/has-core\n" in makefile


def test_make_replaces_an_environment_of_another_python_and_refuses_one_without_wheels(tmp_path):
    def make(*arguments):
        return subprocess.run(["make", *arguments], cwd=tmp_path, capture_output=True, text=True)

    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / ".venv/bin").mkdir(parents=True)
    (tmp_path / ".venv/bin/python").symlink_to(sys.executable)
    (tmp_path / ".venv/has-core").touch()
    future = tmp_path / "python3.15"
    pretence = "import sys; sys.version_info = (3, 15, 0); exec(sys.argv[2])"
    future.write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "{pretence}" "$@"\n')
    future.chmod(0o755)

    assert "venv --clear" not in make("-n", "figures").stdout
    assert "venv --clear" not in make("-n", "figures", f"PYTHON={sys.executable}").stdout
    assert "venv --clear" in make("-n", "figures", "PYTHON=./python3.15").stdout
    assert "need Python 3.11 to 3.14" in make("figures", "PYTHON=./python3.15").stderr
    assert (tmp_path / ".venv/has-core").exists()


def test_make_refuses_python_3_14_on_an_intel_mac(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    pretence = (
        "import platform, sys; sys.version_info, sys.platform = (3, 14), 'darwin'; "
        "platform.machine = lambda: 'x86_64'; exec(sys.argv[2])"
    )
    (tmp_path / "mac").write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "{pretence}" "$@"\n')
    (tmp_path / "mac").chmod(0o755)
    made = subprocess.run(["make", "PYTHON=./mac"], cwd=tmp_path, capture_output=True, text=True)
    assert "Intel Mac needs Python 3.11 to 3.13" in made.stderr


@pytest.mark.parametrize(("name", "version"), [("threadpoolctl", "3.4"), ("seaborn", "0.12.2")])
def test_a_version_that_is_too_old_is_ruled_out(name, version):
    (requirement,) = (r for r in map(Requirement, PROJECT["dependencies"]) if r.name == name)
    assert version not in requirement.specifier


def test_the_citation_has_this_version_and_the_datas_terms():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == nsmc_lib.__version__ and "GPL" in citation["abstract"]
    assert any("GNU GENERAL" in (ROOT / name).read_text() for name in PROJECT["license-files"])


def test_numba_is_held_below_its_next_release():
    (numba,) = (Requirement(text) for text in PROJECT["dependencies"] if text.startswith("numba"))
    pinned = re.search(r"numba==0\.(\d+)", (ROOT / "constraints.txt").read_text())[1]
    assert f"0.{int(pinned) + 1}" not in numba.specifier


def test_the_workflow_runs_each_target_with_actions_that_use_node_24():
    jobs = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_text())["jobs"]
    steps = [step for job in jobs.values() for step in job["steps"]]
    assert {step.get("run") for step in steps} >= {"make test-all", "make recipes", "make book"}
    first = {"actions/checkout": 5, "actions/setup-python": 6, "actions/upload-artifact": 6}
    for action, version in (step["uses"].split("@v") for step in steps if "uses" in step):
        assert int(version) >= first[action]


def sources():
    for path in (ROOT / "nsmc_lib").rglob("*.py"):
        yield path, path.read_text(encoding="utf-8")
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        for cell in json.loads(path.read_bytes())["cells"]:
            if cell["cell_type"] == "code":
                yield path, re.sub(r"(?m)^%.*", "", "".join(cell["source"]))


def test_a_core_install_has_all_that_is_imported_unconditionally():
    distributions, core = packages_distributions(), names(PROJECT["dependencies"])
    for path, source in sources():
        for node in ast.parse(source).body:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            modules += [node.module] if isinstance(node, ast.ImportFrom) and not node.level else []
            packages = {module.partition(".")[0] for module in modules}
            for package in packages - sys.stdlib_module_names - {"nsmc_lib"}:
                assert names(distributions[package]) & core, f"{path.name} imports {package}"


@pytest.mark.slow
def test_the_wheel_carries_notebooks_and_results_but_no_working_files(tmp_path):
    copy = tmp_path / "a checkout"
    for folder in ("nsmc_lib", "notebooks", "docs"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "LICENSE", "README.md"):
        shutil.copy(ROOT / name, copy)
    for name in ("table_2.csv", ".store/a.npz", "checks/a.json", "notebooks/a.ipynb"):
        (copy / "figures" / name).parent.mkdir(parents=True, exist_ok=True)
        (copy / "figures" / name).touch()

    # By default the wheel is built from the sdist, so this checks both.
    command = [sys.executable, "-m", "build", "--no-isolation", copy]
    subprocess.run(command, check=True, capture_output=True)

    with zipfile.ZipFile(next(copy.glob("dist/*.whl"))) as wheel:
        files = set(wheel.namelist())
    notebooks = {f"nsmc_lib/notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb")}
    data = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("nsmc_lib/**/*.csv")}
    assert notebooks and data and files >= notebooks | data
    assert {name for name in files if "figures/" in name} == {"nsmc_lib/figures/table_2.csv"}

    # The installed package alone is enough for `nsmc notebooks`.
    shutil.unpack_archive(wheel.filename, tmp_path / "installed", "zip")
    command = [sys.executable, "-m", "nsmc_lib", "notebooks", tmp_path / "mine"]
    subprocess.run(command, cwd=tmp_path / "installed", check=True, capture_output=True)
    assert [path.name for path in tmp_path.glob("mine/figures/*")] == ["table_2.csv"]
    for name in (
        "notebooks/01_introduction.ipynb",
        "docs/api.md",
        "docs/images/three_samplers.gif",
    ):
        assert (tmp_path / "mine" / name).read_bytes() == (ROOT / name).read_bytes()


# Numba has no wheel for Python 3.14 on an Intel Mac, and the Makefile refuses that.
MACHINES = {
    "x86_64-manylinux_2_28": "3.14",
    "aarch64-apple-darwin": "3.14",
    "x86_64-apple-darwin": "3.13",
    "x86_64-pc-windows-msvc": "3.14",
}


def resolve(constraints, machine, python):
    """This asks the package index, and so needs the network."""
    command = [sys.executable, "-m", "uv", "pip", "compile", ROOT / "pyproject.toml", "--quiet"]
    command += ["--extra=dev", "--extra=bench", "--only-binary=:all:", "--system-certs"]
    command += [f"--python-version={python}", f"--python-platform={machine}", "-c", constraints]
    return subprocess.run(
        [*command, "--no-header", "--no-annotate"], capture_output=True, text=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize("is_oldest", [True, False])
def test_the_pins_resolve_from_wheels(machine, is_oldest):
    found = resolve(ROOT / "constraints.txt", machine, "3.11.0" if is_oldest else MACHINES[machine])
    assert found.returncode == 0, found.stderr
    pins = {line.partition(";")[0] for line in (ROOT / "constraints.txt").read_text().splitlines()}
    assert {line.partition("==")[0] for line in set(found.stdout.split()) - pins} <= {"setuptools"}


@pytest.mark.slow
def test_a_pin_that_needs_a_later_python_does_not_resolve(tmp_path):
    pins = (ROOT / "constraints.txt").read_text()
    (tmp_path / "pins").write_text(re.sub("soupsieve==.*", "soupsieve==4.1.5", pins))
    assert "soupsieve" in resolve(tmp_path / "pins", "x86_64-manylinux_2_28", "3.11.0").stderr
