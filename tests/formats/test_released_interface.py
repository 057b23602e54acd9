"""Programs written for a release keep working.

`interface_1.json` came from release c468e86, the second from e93d9a9 and the third from a174286. Never rewrite them.
"""

import json
import pkgutil
import shlex
from pathlib import Path

import pytest

import fbkmr_jax as fb
from tests.formats import interface, released_program

RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("interface_*.json"))
}
OFFERED = RELEASES["interface_1"]  # it also holds what `released_program` got
every_release = pytest.mark.parametrize("offered", RELEASES.values(), ids=RELEASES)
# NumPyro calls the kernel's methods, and the other two are only ever made by the package.
CALLED_FOR_US = ("BKMRKernel.init", "BKMRKernel.sample", "Tables", "MedianPosterior")


@every_release
def test_every_name_takes_the_calls_that_it_took(offered):
    for name, then in offered["names"].items():
        now = interface.described(pkgutil.resolve_name(name))
        if then is None:
            continue
        count = len(then["positional"])
        assert now["positional"][:count] == then["positional"], name
        others = {*now["positional"][count:], *now["keyword"]}
        assert others >= set(then["keyword"]), name
        assert all("=" in text for text in others - set(then["keyword"])), name
        assert now["any_keyword"] >= then["any_keyword"], name


def test_an_earlier_path_gives_the_same_object():
    from fbkmr_jax.data import reading
    from fbkmr_jax.model.numpyro_model import bkmr_model

    assert (bkmr_model, reading.read_table) == (fb.bkmr_model, fb.read_table)
    with pytest.raises(ModuleNotFoundError):
        import fbkmr_jax.data.absent  # noqa: F401


@every_release
def test_every_flag_takes_what_it_took(offered):
    flags = interface.flags()
    for name, then in offered["flags"].items():
        now = flags[name]
        assert all(set(now[key]) >= set(then[key]) for key in ("spellings", "choices")), name
        assert all(now[key] == then[key] for key in ("default", "required", "switch")), name
        assert now["repeats"] >= then["repeats"], name
    commands = {name.split()[0] for name in offered["flags"]}
    assert not [
        name for name in flags.keys() - offered["flags"] if flags[name]["required"] and name.split()[0] in commands
    ]


def test_the_program_leaves_out_no_argument_or_flag():
    passed = {name.removeprefix("passed to "): given for name, given in OFFERED["results"].items()}
    for path, found in OFFERED["names"].items():
        if found and not path.endswith(CALLED_FOR_US):
            name = max((name for name in passed if path.endswith(f".{name}")), key=len)
            assert {text.split("=")[0] for text in (*found["positional"], *found["keyword"])} <= {*passed[name]}, path
    lines = [shlex.split(line) for line in released_program.COMMANDS]
    for name, flag in OFFERED["flags"].items():
        words = {word for line in lines if name.split()[0] in (line[0], "fbkmr") for word in line}
        assert words & set(flag["spellings"]), name


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning", "error:The report is incomplete")
def test_the_program_runs_and_gets_every_column_and_file(tmp_path):
    pytest.importorskip("distributed")
    results = released_program.in_python(OFFERED["names"], tmp_path) | released_program.in_a_shell(tmp_path)
    for name, then in OFFERED["results"].items():
        assert set(results[name]) >= set(then), name
