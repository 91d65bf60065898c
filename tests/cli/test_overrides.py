import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from tomosr import InputError
from tomosr.cli.hydra.overrides import to_override

NIKON = "Sample 1 [2023-10-18 11.22.08]"


def value_of(argument):
    parsed = OverridesParser.create().parse_override(to_override(argument))
    return OmegaConf.to_container(OmegaConf.create({"key": parsed.value()}), resolve=True)["key"]


@given(st.text(alphabet="aé1 ,:=~*?\\'\"$(){}[]#@!%", min_size=1, max_size=12))
@example("${oc.env:HOME}")
@example("\\${x}\\")
def test_any_path_stays_text(name):
    assert value_of(f"input=scans/{name}") == f"scans/{name}"


@pytest.mark.parametrize("name", [NIKON, "tooth~00.log", "2024", "1e3", "true", "007"])
def test_names_that_look_like_something_else(name):
    assert value_of(f"output={name}") == name


def test_lists_of_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a,b", "[1]"):
        (tmp_path / name).mkdir()
    assert value_of(f"data.zooms=[{NIKON}, a,b,'c,d',${{x}}]") == [NIKON, "a,b", "c,d", "${x}"]
    assert value_of("input=[1]") == "[1]"
    assert value_of("data.zooms=[]") == []


def test_a_description_in_place():
    given = f"data.zooms=[{{volume: {NIKON}/é, voxel: 0.5, position: [1,2,3]}}]"
    assert value_of(given) == [{"volume": f"{NIKON}/é", "voxel": 0.5, "position": [1, 2, 3]}]


def test_other_values_keep_hydras_meaning():
    assert value_of("scan.angles={start:0,step:1.6}") == {"start": 0, "step": 1.6}
    assert value_of("scan.views=[0,null,2]") == [0, None, 2]
    assert value_of(f"scan.angles={NIKON}/angles.txt") == f"{NIKON}/angles.txt"
    assert to_override("model.lr=0.1,0.2", sweeping=True) == "++model.lr=0.1,0.2"


def test_an_unquoted_space_is_explained():
    with pytest.raises(InputError, match="shell's quotes"):
        to_override("1/scan.yaml")
