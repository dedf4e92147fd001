import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayesbold.sampler import (
    draw_gamma,
    draw_normal,
    draw_uniform,
    fast_exp,
    fast_log,
    fill_gamma,
    fill_normal,
    fill_uniform,
    new_stream,
)
from bayesbold.sampler.elementary import sine_and_cosine
from bayesbold.sampler.philox import fill_words, philox
from tests.support.proofs import FALSE_ALARM

LIMIT = stats.norm.isf(FALSE_ALARM / 20)


def filled(fill, stream, size):
    out = np.full(size, np.nan, np.float32)
    fill(stream, out)
    return out.astype(float)


@pytest.mark.parametrize(
    ("key", "number", "counter", "words"),
    [  # the known answers published with Random123
        (0, 0, 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        (2**64 - 1, 2**64 - 1, 2**64 - 1, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            0x299F31D0A4093822,
            0x0370734413198A2E,
            0x85A308D3243F6A88,
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_the_published_answers(key, number, counter, words):
    assert philox(np.uint64(key), np.uint64(number), np.uint64(counter)) == words


def test_a_vectorised_block_holds_the_words_of_its_counters():
    stream, words = new_stream(3, 5), np.empty(400, np.uint32)
    fill_words(stream, words)
    one_by_one = [word for i in range(100) for word in philox(stream[0], stream[1], np.uint64(i))]
    assert sorted(words) == sorted(one_by_one)
    assert stream[2] == 100


@given(st.floats(2.0**-100, 2.0**100, width=32))
def test_log(value):
    assert fast_log(np.float32(value)) == pytest.approx(np.log(value), rel=3e-7, abs=1e-9)


@given(st.floats(-87, 87, width=32))
def test_exp(value):
    assert fast_exp(np.float32(value)) == pytest.approx(np.exp(value), rel=1e-7 * (3 + abs(value)), abs=0)


@given(st.floats(-1.5703125, 1.5703125, width=32))
def test_sine_and_cosine(angle):
    assert sine_and_cosine(np.float32(angle)) == pytest.approx((np.sin(angle), np.cos(angle)), abs=3e-7)


@given(st.integers(0, 5000))
def test_every_length_is_filled(size):
    assert np.isfinite(filled(fill_normal, new_stream(size), size)).all()
    uniforms = filled(fill_uniform, new_stream(size), size)
    assert ((uniforms > 0) & (uniforms < 1)).all()


@pytest.mark.parametrize(("fill", "law"), [(fill_normal, "norm"), (fill_uniform, "uniform")])
def test_blocks_follow_their_law(fill, law):
    assert stats.kstest(filled(fill, new_stream(1), 1_000_000), law).pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (draw_normal, stats.norm),
        (draw_uniform, stats.uniform),
        (lambda stream: draw_gamma(stream, 0.3), stats.gamma(0.3)),
        (lambda stream: draw_gamma(stream, 25000.0), stats.gamma(25000)),
    ],
)
def test_single_draws_follow_their_law(draw, law):
    stream = new_stream(2)
    assert stats.kstest([draw(stream) for _ in range(50_000)], law.cdf).pvalue > FALSE_ALARM


def test_both_normal_tails_hold_their_mass():
    stream, block, cuts = new_stream(3), np.empty(1_000_000, np.float32), np.array([3.0, 4.0, 4.5, 5.0])
    far = []
    for _ in range(200):
        fill_normal(stream, block)
        far.append(block[np.abs(block) > 3])
    far = np.concatenate(far)
    for sign in (1, -1):
        counts = (sign * far[:, None] > cuts).sum(axis=0)
        low, high = stats.poisson.interval(1 - FALSE_ALARM / 8, 2e8 * stats.norm.sf(cuts))
        assert ((low <= counts) & (counts <= high)).all()


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0, 1.5, 60.0, 3500.0])
def test_gamma_blocks_follow_their_law_beside_other_shapes(shape):
    shapes = np.tile(np.float32([shape, 2.0]), 400_000)
    out = np.empty_like(shapes)
    fill_gamma(new_stream(4), shapes, out)
    assert stats.kstest(out[::2], stats.gamma(shape).cdf).pvalue > FALSE_ALARM
    in_tail = int((out[::2] > stats.gamma.isf(1e-3, shape)).sum())
    assert stats.binomtest(in_tail, 400_000, 1e-3).pvalue > FALSE_ALARM


def test_a_gamma_of_no_shape_returns_and_is_not_a_number():
    assert np.isnan(draw_gamma(new_stream(0), np.nan))


@pytest.mark.parametrize("other", [(0, 1), (1, 0)])
def test_streams_are_independent(other):
    first = filled(fill_normal, new_stream(0, 0), 1_000_000)
    second = filled(fill_normal, new_stream(*other), 1_000_000)
    for power in (1, 2):
        assert abs(np.corrcoef(first**power, second**power)[0, 1]) * 1000 < LIMIT


@pytest.mark.parametrize("lag", [1, 2, 512, 1024, 2048])
def test_normals_are_independent_within_a_stream(lag):
    values = filled(fill_normal, new_stream(5), 1_000_000 + lag)
    for power in (1, 2):
        assert abs(np.corrcoef(values[:-lag] ** power, values[lag:] ** power)[0, 1]) * 1000 < LIMIT
