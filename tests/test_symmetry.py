"""The half turn of a channel, against atoms that really are turned."""

from dataclasses import replace

import numpy as np
from helpers import ARGON, changed, jostled_lattice

import jaxmop
from jaxmop.analysis.measurement import Channel
from jaxmop.measure.blocks import total


def test_symmetrised_sums_are_the_mean_of_a_trajectory_and_its_half_turn():
    start = jostled_lattice((5, 5, 5), (2, 2, 2)).T
    frames = [
        start + k * np.random.default_rng(3).normal(size=start.shape) * 0.015 for k in range(4)
    ]
    document = changed(ARGON, grid={"x": 10, "y": 3, "z": 10, "energy": True})

    def measured(frames):
        return jaxmop.analyze_frames(
            frames, document, box=(2, 2, 2), periodic=(True, True, False)
        )._measured

    straight, turned = measured(frames), measured([[2, 0, 2] + f * [-1, 1, -1] for f in frames])
    walled = replace(
        straight, blocks=[straight.total | {"gap": 2.0 * 4}], channel=Channel(0, 4, 0, False)
    )
    expected, found = total([straight.total, turned.total]), walled.symmetrised().total
    for key in (
        "cells",
        "gain",
        *(f"{kind}_{axis}" for kind in ("crossing", "pair") for axis in "xyz"),
    ):
        assert np.abs(straight.total[key] - turned.total[key]).max() > 1e-3
        np.testing.assert_allclose(found[key], expected[key] / 2, atol=1e-7, rtol=1e-8, err_msg=key)
