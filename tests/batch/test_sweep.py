import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import references as ref

import jaxsync as js

M, N = js.models, js.networks


def test_cells_land_under_their_labels_and_new_values_compile_nothing(landau, compilations):
    axes = {
        "sigma": np.linspace(2.5, 3.3, 41),
        "omega": np.geomspace(40, 0.15, 211),
        "activity": [0.2, 0, 0.1],
    }
    grid = js.sweep(landau, N.two_group(), **axes)
    assert grid.gamma.dims == ("sigma", "omega", "activity") and grid.ok.all()
    for index in np.random.default_rng(0).integers(0, grid.gamma.shape, (20, 3)):
        cell = grid.gamma[tuple(index)]
        one = js.exponent(
            landau, N.two_group(11, cell.activity.item(), cell.omega.item()), cell.sigma.item()
        )
        assert one.ok and abs(cell - one.value) <= grid.error[tuple(index)] + one.error
    compilations.clear()
    jax.jit(lambda x: x).lower(1.0)
    assert compilations, "the fixture must hear of a new program"
    compilations.clear()
    other = js.sweep(
        M.StuartLandau(-1, 3), N.two_group(), sigma=[1, 2], omega=[0, 3, 4], activity=[0.3]
    )
    assert not compilations
    np.testing.assert_allclose(
        other.gamma[:, 0, 0], ref.stuart_landau_msf([1, 2], -1, 3), atol=1e-9
    )


def test_the_error_covers_the_truth_in_every_cell(landau):
    axes = {
        "sigma": np.geomspace(0.1, 30, 60),
        "omega": np.geomspace(0.05, 1e4, 80),
        "activity": np.linspace(0, 0.5, 9),
    }
    fine = js.sweep(landau, N.two_group(), tol=1e-13, **axes)
    assert (fine.error < 1e-9).all()
    for tol in (1e-4, 1e-8):
        grid = js.sweep(landau, N.two_group(), tol=tol, **axes)
        assert grid.ok.all() and (abs(grid.gamma - fine.gamma) <= grid.error + fine.error).all()


def test_a_failed_cell_spoils_no_other(landau):
    grid = js.sweep(landau, N.two_group(), sigma=[2.9, 1e300], omega=[1e-12, 1], activity=[0.15])
    assert grid.ok.sum() == 1 and grid.gamma.isnull().sum() == 3
    assert grid.gamma.sel(sigma=2.9, omega=1).item() == pytest.approx(-0.1373378076, abs=1e-8)
    assert "step limit" in grid.attrs["failures"]


def test_any_field_of_the_model_or_the_network(landau):
    grid = js.sweep(landau, N.two_group(waveform="square"), 2.9, c2=[3, 4], n=[5, 8], omega=2.0)
    assert grid.gamma.dims == ("c2", "n") and grid.omega == 2
    stack, durations = N.two_group(8, omega=2.0, waveform="square").snapshots()
    expected = ref.switching_exponent(stack, durations, 2.9, ref.stuart_landau(c2=3))
    assert grid.gamma.sel(c2=3, n=8) == pytest.approx(expected)
    stack = ref.random_stack(0, 2, 3)
    grid = js.sweep(landau, N.switching(stack, [1, 3]), 2.9, omega=[np.pi])
    assert grid.gamma[0] == pytest.approx(ref.switching_exponent(stack, [0.5, 1.5], 2.9))


def test_map_products_over_activity_sigma_and_dwell():
    grid = js.sweep(
        M.Bernoulli(), N.two_group(dwell=1), [0.3, 0.6], activity=[0, 0.2], dwell=[1, 50]
    )
    low, high = (np.log(2 * abs(1 - grid.sigma * (1 + side * grid.activity))) for side in (2, -2))
    assert (abs(grid.gamma - (low + high) / 2) < 1e-12).all()


def test_orbits_that_diverge_fail_with_a_reason():
    net = N.two_group(dwell=3)
    grid = js.sweep(M.Henon(), net, [0.4, 0.5], a=[1.4, 2.5], seed=4)
    assert grid.gamma.sel(a=2.5).isnull().all() and "diverges" in grid.attrs["failures"]
    assert grid.gamma.sel(a=1.4, sigma=0.5) == js.exponent(M.Henon(), net, 0.5, seed=4).value


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"omgea": [1]}, "Did you mean 'omega'"),
        ({"omega": [1, -1]}, "omega must be at least 0"),
        ({"activity": [0, np.nan]}, "finite"),
        ({"omega": []}, "one number or a list"),
        ({"n": [5, 11], "m": [1, 7]}, "m must be from 1 to 3"),
        ({"omega": np.ones(10**5), "activity": np.ones(10**5)}, "limit is 500,000,000"),
        ({"device": "tpu"}, "Unknown device"),
    ],
)
def test_bad_grids(landau, axes, message):
    with pytest.raises(ValueError, match=message):
        js.sweep(landau, N.two_group(), 2.9, **axes)


def test_chunks_spread_over_devices(landau):
    script = """
import jax, numpy as np, jaxsync as js
from jaxsync.batch.grid import Grid
used, solve = set(), Grid.solve
Grid.solve = lambda *a: used.add(jax.numpy.zeros(()).device) or solve(*a)
net = js.networks.two_group(omega=0)
grid = js.sweep(js.models.StuartLandau(), net, np.linspace(0, 4, 9000), device="cpu")
print(len(used), grid.gamma.sum().item())
"""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=env, capture_output=True, text=True, check=True
    )
    devices, total = map(float, done.stdout.split())
    assert devices == 3 and total == pytest.approx(
        ref.stuart_landau_msf(np.linspace(0, 4, 9000)).sum()
    )
