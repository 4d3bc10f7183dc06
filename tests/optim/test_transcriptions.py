"""Every method follows a naive float64 transcription of its paper, iterate by iterate."""

import itertools
import math
from functools import partial

import numpy as np
import pytest
import torch

import torch_vi as vi
from tests.optim import reference
from tests.optim.problem import BLOCKS, SETS, Problem, by_phases
from torch_vi._utils import draws

ITERATIONS = 50
NOISE = 0.1
LR = {"lr": 0.15}

PLAIN = [
    (vi.GradientDescentAscent, reference.descent_ascent, LR),
    (vi.AlternatingDescentAscent, reference.alternating, {**LR, "steps": 2}),
    (vi.LookaheadMinmax, partial(reference.alternating, every=5, weight=0.5), LR),
    (vi.OneSidedExtraGradient, reference.one_sided, {**LR, "relaxation": 0.3}),
    (vi.IterativeRegularization, reference.regularization, LR),
    (vi.ExtraGradient, reference.extragradient, LR),
    (vi.ExtraGradient, reference.extragradient, {**LR, "extrapolation_lr": 0.1}),
    (vi.DoubleStepSEG, partial(reference.extragradient, extrapolation_lr=0.3), LR),
    (vi.ExtraSGD, reference.extragradient, LR),
    (vi.SameSampleSEG, reference.same_sample, LR),
    (vi.AdaptiveExtraGradient, reference.khobotov, {"lr": 4.0}),
    (vi.ClippedSEG, reference.clipped, {**LR, "max_norm": 2.0}),
    (vi.UniversalMirrorProx, reference.universal, {"lr": 0.6, "diameter": 0.7}),
    (vi.WeakMintyExtraGradient, reference.weak_minty, {**LR, "margin": 0.2}),
    (vi.ProximalPoint, reference.proximal_point, {**LR, "tolerance": 1e-12}),
    (vi.PastExtraGradient, reference.popov, LR),
    (vi.ForwardBackwardForward, reference.tseng, LR),
    (vi.DualExtrapolation, reference.dual_extrapolation, LR),
    (vi.DualExtrapolation, reference.nesterov_scrimali, {**LR, "monotonicity": 0.1}),
    (vi.AnchoredExtraGradient, reference.anchored, LR),
    (vi.OperatorExtrapolation, reference.operator_extrapolation, LR),
    (vi.OperatorExtrapolation, reference.operator_extrapolation, {**LR, "optimism": 0.6}),
]
EUCLIDEAN_ONLY = (reference.tseng, reference.nesterov_scrimali, reference.weak_minty)

every_set = pytest.mark.parametrize("sets", SETS)


def assert_follows(make, transcription, sets, *, noise=NOISE, extra=None):
    """Compare iterates and averages, in each form of stepping that the optimizer has."""
    torch.manual_seed(1)
    expected = list(itertools.islice(transcription(Problem(sets, noise=noise)), ITERATIONS))
    for form in ("closure", "phases"):
        problem = Problem(sets, noise=noise)
        opt = make(problem.groups(), output="average")
        if form == "phases" and opt._needs_closure:
            continue
        torch.manual_seed(1)
        for point, average in expected:
            if form == "phases":
                by_phases(opt, problem)
            else:
                opt.step(problem, **({extra: getattr(problem, extra)} if extra else {}))
            np.testing.assert_allclose(problem.z, point, rtol=0, atol=1e-10)
            with opt.output():
                np.testing.assert_allclose(problem.z, average, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("method", "transcription", "options", "sets"),
    [
        pytest.param(*row, sets, id=f"{row[0].__name__}-{'-'.join(row[2])}-{sets}")
        for row in PLAIN
        for sets in SETS
        if not (sets == "entropy" and row[1] in EUCLIDEAN_ONLY)
    ],
)
def test_plain_method(method, transcription, options, sets):
    assert_follows(partial(method, **options), partial(transcription, **options), sets)


@pytest.mark.parametrize("kernel", [{}, {"fused": False}], ids=["fused", "foreach"])
@pytest.mark.parametrize(
    ("method", "transcription"),
    [
        (vi.ExtraAdam, reference.extragradient),
        (vi.OptimisticAdam, reference.operator_extrapolation),
        (partial(vi.GradientDescentAscent, base="adam"), reference.descent_ascent),
    ],
)
def test_adam_base(method, transcription, kernel):
    def with_adam(problem):
        direction = reference.adam(betas=(0.5, 0.9))
        return transcription(problem, 0.02, F=lambda z: direction(problem.sample(z)))

    assert_follows(partial(method, lr=0.02, betas=(0.5, 0.9), **kernel), with_adam, "free")


@every_set
def test_golden_ratio(sets):
    assert_follows(
        partial(vi.GoldenRatio, lr=0.01), partial(reference.golden_ratio, lr=0.01), sets, noise=0
    )


def uniforms(purpose):
    return (draws.uniform(0, purpose, k) for k in itertools.count())


@every_set
@pytest.mark.parametrize(
    ("method", "transcription"),
    [
        (vi.VarianceReducedExtraGradient, reference.variance_reduced),
        (vi.VarianceReducedForwardReflected, reference.variance_reduced_reflected),
    ],
)
def test_variance_reduction(method, transcription, sets):
    def make(groups, **options):
        torch.manual_seed(0)
        return method(groups, **LR, probability=0.3, **options)

    transcription = partial(transcription, **LR, probability=0.3, coins=uniforms("snapshot"))
    assert_follows(make, transcription, sets, extra="full")


@every_set
@pytest.mark.parametrize(
    ("method", "transcription", "noise"),
    [
        (vi.BlockOperatorExtrapolation, reference.block_operator_extrapolation, 0),
        (vi.BlockMirrorProx, reference.block_mirror_prox, NOISE),
    ],
)
def test_block_method(method, transcription, noise, sets):
    def make(groups, **options):
        torch.manual_seed(0)
        return method(groups, **LR, **options)

    blocks = (int(2 * u) for u in uniforms("block"))
    assert_follows(make, partial(transcription, **LR, draws=blocks), sets, noise=noise)


L, M, SIGMA, OMEGA, N = 4.0, 1.5, 0.5, 2.0, ITERATIONS
BETA = SIGMA / OMEGA
STOCHASTIC = {"noise": SIGMA, "diameter": OMEGA}
AMP_RULES = {
    "Corollary 1": ({}, lambda t: t / (2 * (L + M * t))),
    "Corollary 2": ({"horizon": N}, lambda t: t / (3 * (L + M * N))),
    "Corollary 3": (STOCHASTIC, lambda t: t / (4 * L + 3 * M * t + BETA * (t + 1) * t**0.5)),
    "Corollary 4": (
        {**STOCHASTIC, "horizon": N},
        lambda t: t / (5 * L + 3 * M * N + BETA * N * (N - 1) ** 0.5),
    ),
}


@pytest.mark.parametrize(
    ("rule", "sets"),
    [
        (rule, sets)
        for rule, (options, _) in AMP_RULES.items()
        for sets in SETS
        if not (sets == "entropy" and "horizon" in options)
    ],
)
def test_accelerated_mirror_prox(rule, sets):
    options, step = AMP_RULES[rule]
    make = partial(vi.AMP, smoothness=L, lipschitz=M, **options)
    assert_follows(make, partial(reference.accelerated, step=step), sets, extra="smooth")


@every_set
@pytest.mark.parametrize("rule", ["published", "sharp"])
def test_accelerated_mirror_prox_with_backtracking(rule, sets):
    make = partial(vi.AMP, backtracking=rule, first_smoothness=0.01, first_lipschitz=0.01)
    transcription = partial(reference.backtracking, L=0.01, M=0.01, is_sharp=rule == "sharp")
    assert_follows(make, transcription, sets, noise=0, extra="smooth")


@every_set
@pytest.mark.parametrize("noise", [None, 0.15])
def test_sliding(noise, sets):
    def inner_steps(k):
        if noise is None:
            return math.ceil(k * M / 15)
        return math.ceil(3**0.5 * k * M / 15 + N * k**2 * noise**2 / (OMEGA**2 * 15**2))

    make = partial(
        vi.MirrorProxSliding, smoothness=15, lipschitz=M, noise=noise, horizon=N, diameter=OMEGA
    )
    transcription = partial(reference.sliding, L=15, inner_steps=inner_steps)
    assert_follows(make, transcription, sets, extra="smooth")


MU, V, T0 = 0.5, 2.0, 4 * M / 0.5


def soe_1():
    def weight(t):
        return (t + T0 + 1) * (t + T0) / (MU * (T0 + t - 1))  # θγ

    return ((1 / (MU * (T0 + t - 1)), weight(t - 1) / weight(t)) for t in itertools.count(1))


def soe_2(noise):
    q = 1 + math.log(MU**2 * V / noise**2) / math.log(N)
    step = min(1 / (4 * M), q * math.log(N) / (MU * N))
    return itertools.repeat((step, 1 / (2 * MU * step + 1)))


def soe_3(noise):
    for s in itertools.count(1):
        length = math.ceil(max((8**0.5 - 1) * T0 + 4, 2 ** (s + 6) * noise**2 / (MU**2 * V)))
        for t, (step, optimism) in enumerate(itertools.islice(soe_1(), length)):
            yield step, optimism if t else 0.0


POLICIES = [
    (vi.policies.StronglyMonotone(M, MU), lambda: itertools.repeat((1 / 3, 1 / (MU / M + 1)))),
    (vi.policies.GeneralizedMonotone(M), lambda: itertools.repeat((1 / (3 * M), 1))),
    (vi.policies.Monotone(M), lambda: itertools.repeat((1 / (2 * M), 1))),
    (vi.policies.Decreasing(M, MU), soe_1),
    (vi.policies.Constant(M, MU, noise=1.0, distance=2.0, horizon=N), partial(soe_2, 1.0)),
    (vi.policies.Constant(M, MU, noise=0.01, distance=2.0, horizon=N), partial(soe_2, 0.01)),
    (vi.policies.IndexResetting(M, MU, noise=0.0, distance=2.0), partial(soe_3, 0.0)),
    (vi.policies.IndexResetting(M, MU, noise=0.35, distance=2.0), partial(soe_3, 0.35)),
    (
        vi.policies.StochasticMonotone(M),
        lambda: ((1 / (M * t**0.5), (t / (t - 1 or 1)) ** 0.5) for t in itertools.count(1)),
    ),
]


@pytest.mark.parametrize("sets", ["box and ball", "entropy"])
@pytest.mark.parametrize(("policy", "steps"), POLICIES, ids=[repr(row[0]) for row in POLICIES])
def test_policy(policy, steps, sets):
    transcription = partial(reference.operator_extrapolation, steps=steps())
    assert_follows(partial(vi.OE, policy=policy), transcription, sets)


SEG_POLICIES = [
    (vi.policies.MonotoneSEG(M, noise=0.0, diameter=2.0, horizon=N), [1 / (3**0.5 * M)] * N),
    (vi.policies.MonotoneSEG(M, noise=3.0, diameter=2.0, horizon=N), [(16 / (63 * N)) ** 0.5] * N),
    (
        vi.policies.StronglyMonotoneSEG(M, MU, horizon=N - 1),
        [1 / (3 * M)] * 25 + [2 / (MU * (6 * M / MU + s)) for s in range(25)],
    ),
]


@pytest.mark.parametrize(("policy", "steps"), SEG_POLICIES, ids=["exact", "noisy", "strong"])
def test_policy_of_extragradient(policy, steps):
    transcription = partial(reference.extragradient, steps=steps)
    assert_follows(partial(vi.ExtraGradient, policy=policy), transcription, "box and ball")


@pytest.mark.parametrize(
    ("options", "first"), [({}, 0.3), ({"scale_by_blocks": True}, 0.3 * 2**0.5)]
)
def test_inverse_square_roots_on_two_blocks(options, first):
    problem, policy = Problem(), vi.policies.InverseSqrt(0.3, **options)
    torch.manual_seed(0)
    opt, z = vi.BlockMirrorProx(problem.groups(), policy=policy), problem.start
    for k, uniform in zip(range(ITERATIONS), uniforms("block"), strict=False):
        block, step = BLOCKS[int(2 * uniform)], first / (k + 1) ** 0.5
        w = reference.on(block, z - step * problem.H(z), z)
        z = reference.on(block, z - step * problem.H(w), z)
        opt.step(problem)
        np.testing.assert_allclose(problem.z, z, rtol=0, atol=1e-10)


def test_growing_batches_are_means_of_calls():
    torch.manual_seed(1)
    problem, sizes = Problem(noise=NOISE), itertools.count(2)
    expected = reference.operator_extrapolation(
        problem,
        1 / (4 * M),
        F=lambda z: np.mean([problem.sample(z) for _ in range(next(sizes))], 0),
    )
    point, _ = next(itertools.islice(expected, 19, None))

    torch.manual_seed(1)
    opt = vi.OE(problem.groups(), policy=vi.policies.GrowingBatch(M))
    for _ in range(20):
        opt.step(problem)
    np.testing.assert_allclose(problem.z, point, rtol=0, atol=1e-10)
    assert opt.operator_calls == problem.calls == sum(range(2, 22))


def test_every_method_is_transcribed():
    here = {row[0] for row in PLAIN} | {vi.ExtraAdam, vi.OptimisticAdam, vi.GoldenRatio, vi.AMP}
    here |= {vi.VarianceReducedExtraGradient, vi.VarianceReducedForwardReflected}
    here |= {vi.MirrorProxSliding}
    here |= {vi.BlockOperatorExtrapolation, vi.BlockMirrorProx}
    here |= {vi.AutoMinMax}  # in files of its own, since it needs tensors of many shapes
    assert here == set(vi.METHODS.values())
