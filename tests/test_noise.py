"""Noise levels, outliers and smoothing, against closed-form trajectories."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_continuous_are

from torchioc.data.trajectories import Trajectories
from torchioc.identification import smoothing
from torchioc.identification.noise import Noise, estimate_noise, without_outliers
from torchioc.identification.smoothing import Smoother

A, B, K = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.array([[1, np.sqrt(3)]])
STIFF, RINGING = np.array([[1.7 * 206, 207.7]]), np.array([[1, 0.02]])
STARTS = np.array([[1.0, 0], [-2, 1], [0.5, 2]])
TIME = 0.01 * np.arange(800)
UNEVEN = np.random.default_rng(0).exponential(0.01, 800).cumsum()


def closed_loop(t=TIME, gain=K, starts=STARTS):
    poles, modes = np.linalg.eig(A - B @ gain)
    x = ((np.linalg.solve(modes, starts.T).T[:, None] * np.exp(t[:, None] * poles)) @ modes.T).real
    return Trajectories(t, x, -x @ gain.T)


def sampled_loop(hold=1, limit=np.inf, probing=0.0, held=False):
    step = expm(0.01 * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    rng, x, rows = np.random.default_rng(0), STARTS, []
    for k in range(len(TIME)):
        if k % hold == 0:
            u = np.clip(-x @ K.T, -limit, limit) + probing * rng.normal(size=(len(x), 1))
        rows.append(np.hstack([x, u]))
        x = rows[-1] @ step.T
    runs = np.stack(rows, 1)
    return Trajectories(TIME, runs[..., :2], runs[..., 2:], held=held)


def values(record):
    return torch.cat([record.x, record.u], 1)


def carrying(record, new):
    return record.with_values(new[:, :2], new[:, 2:])


def mapped(record, function):
    return carrying(record, function(values(record)))


def noise_of(additive=0.0, proportional=0.0):
    return Noise(*(torch.tensor(part, dtype=torch.float64).expand(3) for part in (additive, proportional)))


def smoothed(record):
    return Smoother(record, estimate_noise(record))(record)


def rms(errors):
    return float(errors.square().mean().sqrt())


@pytest.fixture
def without_modes(monkeypatch):
    monkeypatch.setattr(smoothing, "fit_modes", lambda *arguments: None)


@pytest.fixture(params=["spline", "modes"])
def either_model(request):
    if request.param == "spline":
        request.getfixturevalue("without_modes")


def reference_step():
    record = closed_loop()
    return Trajectories(0.01 * np.arange(len(record.t)), record.x, record.u)


CLEAN = {
    "fine": closed_loop,
    "coarse": lambda: closed_loop(np.arange(30.0)),
    "stiff": lambda: closed_loop(gain=STIFF),
    "stiff and coarse": lambda: closed_loop(5 * TIME, STIFF),
    "four samples a period": lambda: closed_loop(1.6 * np.arange(200), RINGING),
    "two samples a period": lambda: closed_loop(3.0 * np.arange(200), RINGING),
    "decayed": lambda: closed_loop(20 * TIME),
    "zero": lambda: closed_loop(starts=0 * STARTS),
    "uneven": lambda: closed_loop(UNEVEN),
    "float32": lambda: mapped(closed_loop(), lambda v: (v + 100).float().double()),
    "clipped": lambda: sampled_loop(limit=0.5),
    "reference step": reference_step,
    "random probing": lambda: sampled_loop(probing=0.3, held=True),
    "two samples": lambda: closed_loop(TIME[:2]),
    "six samples": lambda: closed_loop(TIME[:6]),
    **{f"held for {hold}": lambda hold=hold: sampled_loop(hold) for hold in (1, 2, 5, 7, 50)},
}


@pytest.mark.parametrize("case", CLEAN)
def test_clean_data_lose_nothing(case):
    record = CLEAN[case]()
    noise = estimate_noise(record)
    assert not noise.present
    assert without_outliers(record, noise) == (record, 0)
    assert torch.equal(values(Smoother(record, noise)(record)), values(record))


@pytest.mark.parametrize("t", [TIME, UNEVEN, 5 * TIME], ids=["even", "uneven", "long tail"])
@pytest.mark.parametrize(("additive", "proportional"), [(0.01, 0), (1e-4, 0), (0, 0.02), (1e-3, 0.02)])
def test_the_level_is_recovered(t, additive, proportional):
    clean, truth = closed_loop(t), noise_of(additive, proportional)
    noisy = truth.added_to(clean, 0)
    noise = estimate_noise(noisy)
    errors = (noise.std(values(clean)) / truth.std(values(clean)))[values(clean) != 0].log()
    assert rms(errors) < 0.15
    assert without_outliers(noisy, noise)[1] == 0


@pytest.mark.usefixtures("either_model")
def test_channels_are_judged_alone_whatever_their_units():
    units = torch.tensor([1e-5, 1e4, 1.0], dtype=torch.float64)
    noisy = noise_of([0.01, 0, 0.01]).added_to(closed_loop(), 0)
    scaled = mapped(noisy, lambda v: v * units)
    assert estimate_noise(scaled).channels.tolist() == [True, False, True]
    torch.testing.assert_close(values(smoothed(scaled)) / units, values(smoothed(noisy)))
    assert torch.equal(smoothed(scaled).x[:, 1], scaled.x[:, 1])


def test_a_quantised_sensor_counts_as_noise_through_long_flat_stretches():
    clean = closed_loop(4 * TIME)
    coarse = mapped(clean, lambda v: (v / 0.01).round() * 0.01)
    assert estimate_noise(coarse).additive.tolist() == pytest.approx([0.01 / np.sqrt(12)] * 3, rel=0.05)
    assert rms(smoothed(coarse).x - clean.x) < 0.7 * rms(coarse.x - clean.x)


def test_replicates_of_a_quantised_sensor_have_errors_that_last():
    clean = closed_loop()
    noise = estimate_noise(mapped(clean, lambda v: (v / 0.05).round() * 0.05))
    errors = noise.added_to(clean, 0).x - clean.x
    assert rms(errors) == pytest.approx(0.05 / np.sqrt(12), rel=0.3)
    assert (errors[1:] * errors[:-1]).mean() > 0.5 * errors.square().mean()


@pytest.mark.parametrize("distance", range(1, 9))
def test_one_spike_does_not_spoil_the_mending_of_another(distance):
    clean = closed_loop()
    spiked = mapped(clean, torch.clone)
    spiked.x[[100, 100 + distance], 0] += 1
    assert (without_outliers(spiked, estimate_noise(spiked))[0].x - clean.x).abs().max() < 1e-9


@pytest.mark.parametrize(("additive", "accuracy"), [(0, 1e-9), (0.003, 0.01)])
@pytest.mark.parametrize("t", [TIME, np.delete(TIME, np.s_[::7])], ids=["even", "dropped samples"])
def test_spikes_are_replaced_and_nothing_else(t, additive, accuracy):
    clean = closed_loop(t)
    noisy = noise_of(additive).added_to(clean, 0)
    spikes = torch.zeros_like(values(clean))
    spikes[[5, 300, 301, 900, 904, 1500], [0, 1, 1, 2, 2, 0]] = spikes.new_tensor([0.2, 1, 1, -3, 0.5, 1e6])
    spiked = mapped(noisy, lambda v: v + spikes)
    mended, count = without_outliers(spiked, estimate_noise(spiked))
    assert count == 6
    assert (values(mended) - values(clean))[spikes != 0].abs().max() < accuracy
    torch.testing.assert_close(values(mended)[spikes == 0], values(noisy)[spikes == 0], atol=1e-9, rtol=0)
    assert torch.equal(values(spiked), values(noisy) + spikes)


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (closed_loop, 0.2),
        (lambda: closed_loop(UNEVEN), 0.2),
        (lambda: closed_loop(TIME / 5, STIFF), 0.3),
        (lambda: closed_loop(np.delete(TIME, np.s_[200:500])), 0.25),
        (lambda: closed_loop(15 * TIME[:30], starts=np.tile(STARTS, (30, 1))), 0.6),
        (reference_step, 0.35),
    ],
    ids=["plain", "uneven", "stiff", "gap", "short runs", "reference step"],
)
@pytest.mark.usefixtures("either_model")
def test_smoothing_removes_noise_and_its_bias_is_below_its_variance(make, most):
    clean = make()
    noisy = noise_of(0.005).added_to(clean, 1)
    smoother = Smoother(noisy, estimate_noise(noisy))
    error, bias = (rms(smoother(record).x - clean.x) for record in (noisy, clean))
    assert error < most * 0.005
    assert bias < 0.25 * error


@pytest.mark.parametrize("samples", [500, 1000], ids=["runs cut in two", "whole runs"])
@pytest.mark.parametrize("truth", [noise_of(0.005), noise_of(1e-3, 0.02)], ids=["additive", "mixed"])
@pytest.mark.usefixtures("without_modes")
def test_a_large_record_is_smoothed_in_blocks_about_as_well(samples, truth, monkeypatch):
    clean = closed_loop()
    noisy = truth.added_to(clean, 1)
    whole = rms(values(smoothed(noisy)) - values(clean))
    monkeypatch.setattr(smoothing, "_BLOCK_SAMPLES", samples)
    assert rms(values(smoothed(noisy)) - values(clean)) < 1.3 * whole


@pytest.mark.usefixtures("either_model")
def test_the_smoother_is_linear():
    first, second = (noise_of(1e-3, 0.02).added_to(closed_loop(), seed) for seed in (0, 1))
    smoother = Smoother(first, estimate_noise(first))
    mixed = smoother(carrying(first, 2 * values(first) - 3 * values(second)))
    torch.testing.assert_close(values(mixed), 2 * values(smoother(first)) - 3 * values(smoother(second)))


@pytest.mark.parametrize("offset", [0, 2])
@pytest.mark.parametrize(
    "gain", [K, np.array([[1, 2 + 1e-6]]), np.array([[4, 0.5]])], ids=["plain", "double", "rings"]
)
def test_a_linear_loop_keeps_only_the_noise_of_its_few_coefficients(gain, offset):
    clean = mapped(closed_loop(gain=gain), lambda v: v + offset)
    errors = [values(smoothed(noise_of(0.01).added_to(clean, seed))) - values(clean) for seed in range(5)]
    coefficients = 2 + 3 * len(STARTS) * (3 if offset else 2)
    assert rms(torch.stack(errors)) < 1.25 * 0.01 * np.sqrt(coefficients / errors[0].numel())


@pytest.mark.parametrize(
    "make",
    [
        lambda: mapped(closed_loop(), lambda v: v + 0.02 * v**2),
        lambda: closed_loop(gain=np.array([[2.0, 3]]), starts=np.array([[1.0, -1]])),
    ],
    ids=["slightly nonlinear", "one mode of two"],
)
def test_no_modes_are_forced_on_a_record_that_does_not_show_them(make, request):
    noisy = noise_of(0.005).added_to(make(), 0)
    result = smoothed(noisy)
    request.getfixturevalue("without_modes")
    assert torch.equal(values(result), values(smoothed(noisy)))


@pytest.mark.parametrize("fed_back", [False, True])
def test_noise_on_a_short_fast_run_is_not_taken_for_probing(fed_back):
    clean = closed_loop(0.06 * np.arange(100), 9 * RINGING, STARTS[:1])
    for seed in range(30):
        noisy = noise_of(0.002).added_to(clean, seed)
        u = -noisy.x.numpy() @ (9 * RINGING).T if fed_back else noisy.u
        assert estimate_noise(Trajectories(noisy.t, noisy.x, u, held=True)).channels.all()


def test_held_inputs_keep_their_steps():
    declared = noise_of(0.003).added_to(sampled_loop(held=True), 0)
    assert estimate_noise(declared).channels.all()
    assert torch.equal(smoothed(declared).u, declared.u)
    clean = sampled_loop(50)
    result = smoothed(noise_of(0.003).added_to(clean, 0))
    assert (result.u - clean.u).abs().max() < 5 * 0.003
    assert rms(result.x - clean.x) < 0.4 * 0.003


@pytest.mark.usefixtures("either_model")
def test_a_controller_that_saw_the_noise_keeps_its_exact_law():
    x = noise_of(1e-3, 0.02).added_to(closed_loop(), 0).x.clone()
    x[400, 0] += 1
    gain = torch.from_numpy(K)
    record = closed_loop().with_values(x, -x @ gain.T)
    result = smoothed(without_outliers(record, estimate_noise(record))[0])
    assert rms(result.x - closed_loop().x) < 0.3 * rms(x - closed_loop().x)
    assert (result.u + result.x @ gain.T).abs().max() < 1e-10


@pytest.mark.usefixtures("either_model")
def test_smoothing_removes_the_bias_of_a_regression_on_the_papers_example():
    plant, inputs = np.diag([1.0, -2]), np.ones((2, 1))
    gain = inputs.T @ solve_continuous_are(plant, inputs, np.diag([1, 0.6]), np.eye(1))
    t = 1e-3 * np.arange(5000)
    poles, modes = np.linalg.eig(plant - inputs @ gain)
    x = ((np.linalg.solve(modes, [-0.5, 0.5]) * np.exp(t[:, None] * poles)) @ modes.T).real
    rng, raw, treated = np.random.default_rng(0), [], []
    for _ in range(10):
        noisy = Trajectories(t, *(v * rng.uniform(0.97, 1.03, v.shape) for v in (x, -x @ gain.T)))
        for gains, record in ((raw, noisy), (treated, smoothed(noisy))):
            gains.append(-np.linalg.lstsq(record.x.numpy(), record.u.numpy())[0].T)
    raw_bias, bias = (np.linalg.norm(np.mean(g, 0) - gain) / np.linalg.norm(gain) for g in (raw, treated))
    assert bias < min(0.002, raw_bias / 2)


def test_replicates_are_seeded_and_follow_the_device_of_the_data():
    clean, noise = closed_loop(), noise_of(0.01)
    with torch.device("meta"):
        noisy = noise.added_to(clean, 3)
        noisy.x[100, 0] = 50
        mended, count = without_outliers(noisy, estimate_noise(noisy))
        result = smoothed(mended)
    assert (count, result.x.device.type) == (1, "cpu")
    assert torch.equal(noisy.u, noise.added_to(clean, 3).u)
    assert not torch.equal(noisy.u, noise.added_to(clean, 4).u)
