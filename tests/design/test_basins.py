from jaxsync.design.basins import fallbacks


def test_a_leader_is_raised_only_as_far_as_the_next_that_was_raced_higher():
    shares = {0.3: 0.9, 0.4: 0.8, 0.45: 0.2, 0.5: 1.0}
    assert fallbacks(shares, 0.4, 10.0) == [(0.4, 0.5), (0.5, 1.5)]


def test_a_hopeless_leader_is_tried_only_if_there_is_no_other():
    assert fallbacks({0.4: 0.1, 0.5: 0.9}, 0.4, 1.0) == [(0.5, 1.0)]
    assert fallbacks({0.25: 0.1, 0.5: 0.2}, 0.25, 1.0) == [(0.25, 0.75)]
