"""Saved fits open whole, and files that are not saved fits are refused."""

import json
import pickle

import numpy as np
import pytest
import torch
from saved_fits import FIXTURES, KINDS, handed_back, products, readings, tracking
from scipy.io import loadmat

import torchioc as ioc
from torchioc.storage import archive
from torchioc.storage.format import VERSION

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
FIRST = FIXTURES / "format_1"


def assert_close(found, expected):
    if isinstance(expected, dict):
        assert set(expected) <= set(found)
        for key in expected:
            assert_close(found[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_close(*pair)
    else:
        assert found == (
            pytest.approx(expected, rel=1e-10, abs=1e-12) if isinstance(expected, float) else expected
        )


@pytest.mark.parametrize("kind", KINDS)
def test_a_round_trip_is_exact(kind, tmp_path):
    fit = KINDS[kind]()
    fit.save(tmp_path / "a fit")
    loaded = ioc.load(str(tmp_path / "a fit"), **handed_back(kind))
    assert [path.name for path in tmp_path.iterdir()] == ["a fit"]
    assert readings(loaded) == readings(fit)
    assert loaded.summary() == fit.summary()
    loaded.save(tmp_path / "again")
    assert readings(ioc.load(tmp_path / "again", **handed_back(kind))) == readings(fit)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/*.npz")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_fits_of_every_released_format_open(path):
    fit = ioc.load(path, **handed_back(path.stem))
    assert_close(readings(fit), json.loads(path.with_suffix(".json").read_text()))


def test_every_kind_has_a_fixture():
    assert {path.stem for path in FIXTURES.glob(f"format_{VERSION}/*.npz")} == set(KINDS)


def test_a_loaded_fit_has_its_ranges_and_its_report(tmp_path):
    fit = ioc.load(FIRST / "polynomial.npz")
    low, high = fit.equivalent_costs().ranges()["W_Q"]
    assert ((low <= fit.W_Q) & (high >= fit.W_Q)).all()
    fit.report(tmp_path / "report.html")
    assert fit.status in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("keyword", ["g", "value_basis", "cost_basis"])
def test_a_callable_must_be_handed_back_unchanged(keyword):
    given = handed_back("callables")
    with pytest.raises(ioc.DataError, match=rf"load\(path, {keyword}="):
        ioc.load(FIRST / "callables.npz", **(given | {keyword: None}))
    with pytest.raises(ioc.DataError, match=f"This {keyword} is not the one"):
        ioc.load(FIRST / "callables.npz", **(given | {keyword: lambda x: 2 * given[keyword](x)}))


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"cost": None}, r"load\(path, cost="),
        ({"limits": None}, r"load\(path, limits="),
        ({"cost": tracking()}, "has the terms"),
        ({"limits": ioc.Limits(path=lambda x, u, c: u - 1)}, "not the one"),
    ],
)
def test_terms_and_path_limits_must_be_handed_back_unchanged(changed, words):
    with pytest.raises(ioc.DataError, match=words):
        ioc.load(FIXTURES / "format_3" / "terms.npz", **handed_back("terms") | changed)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("terms", ["share of the cost", "&lt;b&gt;stop", "pull.gain = 0.8", "Active limits"]),
        ("rate", ["2 designs equally well", "ΔuᵀSΔu"]),
        ("mpc", ["receding horizon of 10 steps", "Active limits"]),
        ("person", ["Sensor noise", "Logged and simulated runs"]),
    ],
)
def test_a_loaded_fit_of_each_kind_has_its_report_and_its_export(kind, words, tmp_path):
    fit = ioc.load(FIXTURES / "format_3" / f"{kind}.npz", **handed_back(kind))
    fit.report(tmp_path / "report.html")
    fit.export(tmp_path / "fit.mat")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert [word for word in words if word not in page] == []
    assert loadmat(tmp_path / "fit.mat", simplify_cells=True)["status"] == fit.status


def test_loading_leaves_the_users_module_alone():
    module = handed_back("module")["value_basis"]
    before = module.mixing.clone()
    ioc.load(FIRST / "module.npz", value_basis=module)
    assert torch.equal(module.mixing, before)
    with pytest.raises(ioc.DataError, match="not the one"):
        ioc.load(FIRST / "module.npz", value_basis=products)


def test_damage_is_refused_or_harmless(tmp_path):
    whole, path = (FIRST / "quadratic.npz").read_bytes(), tmp_path / "fit.npz"
    expected, refused = readings(ioc.load(FIRST / "quadratic.npz")), 0
    for place in np.random.default_rng(0).integers(len(whole), size=60):
        for content in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]):
            path.write_bytes(content)
            try:
                assert readings(ioc.load(path)) == expected
            except ioc.DataError as error:
                refused += "damaged" in str(error)
    assert refused > 80


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_other_files_are_refused_and_never_unpickled(tmp_path):
    (tmp_path / "pickled").write_bytes(pickle.dumps(Trap()))
    np.savez(tmp_path / "objects.npz", header=np.array([Trap()]))
    np.savez(tmp_path / "log.npz", t=np.arange(3))
    archive.write(tmp_path / "partial", {"format": "torchioc fit", "version": 1})
    for path in tmp_path.iterdir():
        with pytest.raises(ioc.DataError, match="damaged, or was not written by"):
            ioc.load(path)
    with pytest.raises(ioc.DataError, match="no file"):
        ioc.load(tmp_path / "absent")


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    archive.write(tmp_path / "new", archive.read(FIRST / "quadratic.npz", "cpu") | {"version": 99})
    with pytest.raises(ioc.DataError, match="upgrade torchioc"):
        ioc.load(tmp_path / "new")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(ioc.DataError, match="No space left"):
        ioc.load(FIRST / "quadratic.npz").save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_exports_hold_the_numbers_and_the_names(tmp_path):
    fit = ioc.load(FIRST / "quadratic.npz")
    for name, read in (("fit.npz", np.load), ("fit.mat", lambda path: loadmat(path, simplify_cells=True))):
        fit.export(tmp_path / name)
        values = read(tmp_path / name)
        np.testing.assert_array_equal(values["Q_matrix"], fit.Q_matrix)
        np.testing.assert_array_equal(values["Q_matrix_high"], fit.intervals["Q_matrix"][1])
        assert (list(values["state_names"]), str(values["status"])) == (fit.state_names, "ok")
    with pytest.raises(ioc.DataError, match=r"\.mat or \.npz"):
        fit.export(tmp_path / "fit.csv")
