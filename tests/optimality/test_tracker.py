"""A stream gives the batch fit's cost, and follows a change."""

import io

import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_continuous_are, solve_discrete_are

import torchioc as ioc
from torchioc.systems import NonlinearExample, rollout

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")

RNG = np.random.default_rng(3)
A, B = RNG.normal(size=(5, 5)), RNG.normal(size=(5, 2))
Q, OTHER, R = np.diag([1.0, 2, 3, 4, 5]), np.diag([6.0, 1, 2, 0.5, 3]), np.diag([0.5, 1.5])
STEP = 0.01
AD, BD = np.hsplit(expm(STEP * np.block([[A, B], [np.zeros((2, 7))]]))[:5], [5])


def runs(Q, count, seed=0, kind="continuous", noise=0.0, samples=500):
    rng = np.random.default_rng(seed)
    K = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
    if kind == "discrete":
        P = solve_discrete_are(AD, BD, Q, R)
        K = np.linalg.solve(R + BD.T @ P @ BD, BD.T @ P @ AD)
    flow = expm(STEP * (A - B @ K)) if kind == "continuous" else AD - BD @ K
    x = [rng.normal(size=(count, 5))]
    for _ in range(samples - 1):
        x.append(x[-1] @ flow.T)
    x = np.stack(x, 1)
    x, u = (part + noise * rng.normal(size=part.shape) for part in (x, -x @ K.T))
    return ioc.Trajectories(STEP * np.arange(samples), x, u)


def fed(tracker, demos, size=50):
    for t, x, u in demos:
        for i in range(0, len(t), size):
            tracker.update(t[i : i + size], x[i : i + size], u[i : i + size], new_run=i == 0)
    return tracker


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_it_agrees_with_the_batch_fit(structure):
    demos = runs(Q, 6)
    fit, batch = (
        fed(ioc.Tracker(g=B, structure=structure), demos).fit(),
        ioc.fit(demos, g=B, structure=structure),
    )
    assert (fit.status, fit.free_directions) == ("ok", batch.free_directions)
    for name in ("Q_matrix", "R", "K", "P_matrix"):
        torch.testing.assert_close(getattr(fit, name), getattr(batch, name), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("f", [None, A])
@pytest.mark.parametrize(
    ("kind", "settings"), [("held", {"held": True}), ("discrete", {"design": ioc.Design(STEP)})]
)
def test_digital_controllers(kind, settings, f):
    fit = fed(ioc.Tracker(B, "diagonal", f=f, **settings), runs(Q, 5, kind=kind)).fit()
    assert fit.ok
    np.testing.assert_allclose(fit.Q_matrix, Q, atol=1e-6)


def test_the_size_of_the_chunks_does_not_matter():
    demos = runs(Q, 5, samples=60, noise=1e-3)
    first, *others = (fed(ioc.Tracker(B, "diagonal", 2.0), demos, size).fit().K for size in (1, 7, 60))
    for other in others:
        torch.testing.assert_close(other, first)


@pytest.mark.parametrize("known", [False, True])
def test_a_nonlinear_plant(known):
    system = NonlinearExample()
    demos = ioc.forward.demonstrate(system, system.sample_starts(4), STEP * np.arange(400), tolerance=1e-9)
    fit = fed(ioc.Tracker(g=system if known else system.g), demos).fit()
    assert (fit.status, fit.free_directions) == ("ok", ioc.fit(demos, g=system.g).free_directions)
    x = system.sample_starts(20, 1)
    torch.testing.assert_close(fit.Q(x), system.Q(x), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(fit.policy(x), system.policy(x), atol=1e-6, rtol=1e-6)


def test_slight_noise_on_a_nonlinear_plant_leaves_the_free_direction_free():
    system, tracker = NonlinearExample(), ioc.Tracker(g=NonlinearExample().g)
    rng, x = np.random.default_rng(0), system.sample_starts(20, 1)
    for t, *signals in rollout(system, system.policy, system.sample_starts(4), STEP * np.arange(400)):
        tracker.update(t, *(part.numpy() + 1e-4 * rng.normal(size=part.shape) for part in signals), True)
    fit = tracker.fit()
    assert (fit.status, fit.free_directions) == ("ok", 1)
    assert (fit.Q(x) - system.Q(x)).norm() < 5e-3 * system.Q(x).norm()


def test_it_follows_a_changed_cost_and_doubts_the_mixture():
    forgetful, faithful = (fed(ioc.Tracker(B, "diagonal", memory), runs(Q, 6)) for memory in (4, None))
    assert not fed(forgetful, runs(OTHER, 1, 1)).fit().ok
    fit = fed(forgetful, runs(OTHER, 11, 2)).fit()
    assert fit.ok
    np.testing.assert_allclose(fit.Q_matrix, OTHER, rtol=1e-3)
    assert fed(faithful, runs(OTHER, 6, 2)).fit().status == "poor_fit"
    curve = forgetful.plot().axes[0].lines[0].get_ydata()
    np.testing.assert_allclose([curve[6], curve[-1]], [1, 6], rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_sensor_noise_adds_no_bias(seed):
    fit = fed(ioc.Tracker(B, "diagonal"), runs(Q, 40, seed, noise=2e-3, samples=200), 200).fit()
    low, high = fit.intervals["Q_matrix"]
    assert fit.ok
    assert ((low <= torch.tensor(Q)) & (torch.tensor(Q) <= high)).all()


def test_one_direction_is_not_enough():
    t, x, u = next(iter(runs(Q, 1, samples=3000)))
    tracker = ioc.Tracker(B, "diagonal")
    tracker.update(t[2000:], x[2000:], u[2000:])
    assert tracker.fit().status == "underdetermined"


def stored(tracker):
    file = io.BytesIO()
    torch.save(tracker.state_dict(), file)
    return file.getvalue()


def test_a_restored_tracker_goes_on_in_the_middle_of_a_run():
    first, demos = ioc.Tracker(B, "diagonal", 4.0), runs(Q, 5, noise=1e-3)
    t, x, u = next(iter(runs(Q, 1, 9)))
    fed(first, demos).update(t[:33], x[:33], u[:33], new_run=True)
    second, state = ioc.Tracker(B, "diagonal", 4.0), torch.load(io.BytesIO(stored(first)), weights_only=True)
    second.load_state_dict(state)
    for tracker in (first, second):
        tracker.update(t[33:], x[33:], u[33:])
    assert second.fit().Q_matrix.equal(first.fit().Q_matrix)
    assert len(stored(fed(first, demos))) == pytest.approx(len(stored(second)), rel=0.02)
    with pytest.raises(ioc.DataError, match="alike"):
        ioc.Tracker(B).load_state_dict(state)


def test_a_bad_chunk_changes_nothing():
    t, x, u = next(iter(runs(Q, 1)))
    tracker = ioc.Tracker(B)
    with pytest.raises(ioc.DataError, match="shape"):
        tracker.update(t[:50], x[:50, :3], u[:50])
    tracker.update(t[:50], x[:50], u[:50])
    before, (t, x, u) = stored(tracker), (part[50:100] for part in (t, x, u))
    chunks = [
        (t, x * np.nan, u),
        (t - 0.2, x, u),
        (t, x[:, :4], u),
        (t, x, u[1:]),
        (3 * t, x, u),
        (t, x * 1e200, u),
    ]
    for chunk in [*chunks, (t[:0], x[:0], u[:0])]:
        with pytest.raises(ioc.DataError):
            tracker.update(*chunk)
        assert stored(tracker) == before
