import numpy as np
import pytest
import references as ref

import jaxsync as js

M, N = js.models, js.networks
CRITICAL = 2.9245283019


def test_stuart_landau_summary(landau):
    summary, step = js.msf_summary(landau), 1e-4
    assert summary.intervals == [(pytest.approx(CRITICAL, abs=1e-9), np.inf)]
    bend = ref.stuart_landau_msf(CRITICAL + step * np.array([-1, 0, 1])) @ [1, -2, 1] / step**2
    assert summary.curvature.value == pytest.approx(bend, abs=1e-6)
    assert summary.can_help and "can help" in repr(summary)


def test_the_map_has_a_bounded_window():
    summary = js.msf_summary(M.Optoelectronic())
    assert np.all(
        np.abs(summary.zeros.value - np.array([1.0042, 4.5958])) < 3 * summary.zeros.error + 1e-4
    )
    assert abs(summary.curvature.value + 1.7958**-2) < 3 * summary.curvature.error + 2e-5
    assert summary.zeros.error.max() < 1e-3 and summary.curvature.error < 1e-3


def test_a_convex_msf_gets_the_opposite_verdict():
    summary = js.msf_summary(M.Linear([[1, 1], [1, -3]], [[1, 0], [0, 0]]))
    assert summary.zeros.value[0] == pytest.approx(4 / 3) and summary.can_help is False


def test_critical_coupling(landau):
    found = js.critical_coupling(landau)
    assert found.ok and abs(found.value - CRITICAL) <= found.error + 5e-11
    slow = js.critical_coupling(landau, N.two_group(activity=0.1875, omega=0.01))
    assert slow.value == pytest.approx(2.763, abs=5e-4)
    doubled = js.critical_coupling(landau, N.static(2 * (1 - np.eye(5)) / 5))
    assert doubled.value == pytest.approx(CRITICAL / 2, abs=1e-9)


def test_the_first_of_several_narrow_windows_is_found():
    model, net = M.Bernoulli(slope=15.0), N.two_group(activity=0.25, dwell=1)
    # Stable where 225 |1 - 1.5 sigma| |1 - 0.5 sigma| < 1: near 2/3, and again near 2.
    assert js.critical_coupling(model, net).value == pytest.approx(
        min(np.roots([0.75, -2, 1 - 1 / 225]))
    )


def test_when_there_is_no_threshold(landau):
    none = js.critical_coupling(landau, N.static(np.roll(np.eye(5), 1, 0)))
    assert np.isnan(none.value) and not none.ok and "no stable coupling" in none.status
    assert js.critical_coupling(M.Linear(-np.eye(2))).value == 0


def test_a_thin_band_is_found_or_else_called_undecided():
    model = M.HindmarshRose(h=np.outer([1, 0, 0], [0, 1, 0]))
    ref.assert_covers(js.msf_summary(model).zeros, [0.227, 0.251, 0.288, 1.229], 1e-3)
    rough = js.msf_summary(model, tol=1e-3)
    assert any(low < 0.26 < high for low, high in rough.undecided) and "undecided" in repr(rough)
    assert rough.intervals and not any(low < 0.26 < high for low, high in rough.intervals)


def test_a_network_that_is_never_connected_is_explained():
    triangles = js.networks.static(np.kron(np.eye(2), np.ones((3, 3))))
    two_leaders = js.networks.static([[0, 0, 0], [0, 0, 0], [1, 1, 0]])
    for net, reason in ((triangles, "2 pieces"), (two_leaders, "2 groups have no input")):
        found = js.critical_coupling(js.models.StuartLandau(), net)
        assert not found.ok and found.status.startswith("none") and reason in found.method
        gamma = js.exponent(js.models.StuartLandau(), net, [10.0, 116.0, 1e4])
        assert all("undecided" in s for s in gamma.status) and reason in gamma.method
    assert js.critical_coupling(js.models.Linear(-1.0), triangles).value == 0
