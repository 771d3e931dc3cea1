"""The figures show the fit's own numbers, and the page is whole, safe and honest."""

import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torchioc as ioc
from torchioc.forward import demonstrate
from torchioc.report.page import page
from torchioc.report.text import share
from torchioc.systems import LinearSystem

A, B = [[0, 1], [0, 0]], [[0], [1]]
TIMES = np.arange(300) / 60


def fitted(system, runs=4, **options):
    return ioc.fit(demonstrate(system, system.sample_starts(runs), TIMES), **{"g": system.B} | options)


class Page(HTMLParser):
    def __init__(self, fit, verification=None):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(page(fit, verification))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.lasttag not in ("style", "title"):
            self.text += "".join(f"{word} " for word in data.split())

    def pictures(self):
        return [ElementTree.fromstring(base64.b64decode(address.split(",")[1])) for address in self.addresses]


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    pyplot.close("all")


@pytest.fixture(scope="module")
def good():
    return fitted(LinearSystem(A, B, np.diag([4.0, 5])))


def test_the_figures_hold_the_fits_numbers(good):
    figures = good.plot()
    assert set(figures) == {"weights", "inputs", "residuals", "excitation", "equivalent_costs"}
    assert [pyplot.figure(number) for number in pyplot.get_fignums()] == list(figures.values())
    np.testing.assert_allclose(figures["weights"].axes[0].images[0].get_array(), np.diag([4, 5]), atol=1e-4)
    logged, policy = figures["inputs"].axes[1].lines[-1].get_data()
    np.testing.assert_allclose(policy, logged, atol=1e-6)
    assert np.ptp(logged) > 1
    cost, residual = figures["residuals"].axes[0].lines[0].get_data()
    assert (residual * cost).max() == pytest.approx(float(good.evidence.hjb_residual.abs().max()))
    # On the double integrator, only the term x1·x2 of Q is free.
    change = figures["equivalent_costs"].axes[0].images[0].get_array()
    assert np.abs(np.diag(change)).max() < 1e-4 * abs(change[0, 1])


def test_the_page_stands_alone_and_opens_with_the_status(good):
    found = Page(good)
    assert not pyplot.get_fignums()
    assert found.text.split()[0] == "ok"
    assert good.equation() in found.text
    assert len(found.pictures()) == len(good.plot())
    assert all(address.startswith("data:image/svg+xml") for address in found.addresses)
    assert not found.tags & {"script", "link"}


def test_a_bad_fit_gives_its_advice_before_its_cost():
    with pytest.warns(ioc.FitWarning):
        bad = fitted(LinearSystem(A, B), g=[[0], [-1]])
    text = Page(bad).text
    assert text.split()[0] == bad.status
    assert 0 < text.index(bad.advice) < text.index("only the best estimate") < text.index(bad.equation())


def test_an_approximate_expert_is_a_result_with_a_grade():
    with pytest.warns(ioc.FitWarning):
        near = ioc.inverse_lqr(A, B, [2, 1.8])  # an optimal k2 is at least 2
    text = Page(near).text
    assert 0 < near.suboptimality < 0.02
    assert "nearly optimal" in text
    assert "only the best estimate" not in text


def test_names_stay_text():
    names = ["<script>x</script>", r"$\oops{$ & 角度"]
    system = LinearSystem(A, B, state_names=names, input_names=["<b onclick='x'>"])
    found = Page(fitted(system))
    assert "script" not in found.tags
    assert all(name in found.text for name in [*names, *system.input_names])
    assert set(names) <= {element.text for element in found.pictures()[0].iter()}


def test_a_cost_that_is_no_matrix_is_drawn_in_slices():
    def basis(x):
        return torch.stack([x[..., 0] ** 2, x[..., 1] ** 2, x[..., 0] ** 4], -1)

    system = LinearSystem(A, B)
    demos = demonstrate(system, system.sample_starts(4), TIMES)
    quartic = demos.with_values(demos.x, demos.u - 0.2 * demos.x[:, :1] ** 3)
    with pytest.warns(ioc.FitWarning):
        fit = ioc.fit(quartic, g=B, value_basis=ioc.Polynomial(4), cost_basis=basis)
    along, height = fit.plot()["slices"].axes[0].lines[0].get_data()
    np.testing.assert_allclose(height, fit.Q(torch.tensor(np.column_stack([along, 0 * along]))))
    assert "Slices of Q" in Page(fit).text


def test_training_curves_are_drawn():
    fit = fitted(LinearSystem(A, B), method="sgd")
    curve = next(values for values in fit.evidence.history.values() if len(values) > 1)
    np.testing.assert_array_equal(fit.plot()["training"].axes[0].lines[0].get_ydata(), curve)


def test_a_large_fit_keeps_the_page_small():
    html = page(fitted(LinearSystem.random(30, 6), runs=30))
    assert "the 36 largest of 465 entries" in html
    assert len(html) < 2_000_000


def test_a_loaded_fit_gives_the_same_page(good, tmp_path):
    good.save(tmp_path / "fit.npz")
    ioc.load(tmp_path / "fit.npz").report(tmp_path / "report.html")
    pages = [(tmp_path / "report.html").read_text(encoding="utf-8"), page(good)]
    assert len({re.sub(r'src="[^"]*"', "", html) for html in pages}) == 1


def test_failed_solves_are_not_shown_as_an_error_figure(good):
    text = Page(good, {"forward_error": 0.001, "failed_solves": 3}).text
    assert "3 failed" in text
    assert "Forward error" not in text


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.0123, "1.2 %"), (1e-9, "< 0.001 %"), (0.999, "100 %"), (31, "3,100 %"), (None, "none")],
)
def test_shares(value, text):
    assert share(value) == text


def test_round_off_is_printed_as_zero_and_a_weight_in_small_units_is_not():
    runs = demonstrate(LinearSystem(A, B, np.diag([4.0, 0])), np.eye(2), TIMES)
    printed = [text.get_text() for text in ioc.fit(runs, g=B).plot()["weights"].axes[0].texts]
    assert printed == ["4", "0", "0", "0"]
    runs = demonstrate(LinearSystem(A, B, np.diag([4.0, 5])), np.eye(2), TIMES)
    micrometres = runs.with_values(runs.x * torch.tensor([1e6, 1]), runs.u)
    printed = [
        text.get_text().split()[0] for text in ioc.fit(micrometres, g=B).plot()["weights"].axes[0].texts
    ]
    assert printed == ["4e-12", "0", "0", "5"]
