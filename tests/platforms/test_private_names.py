"""A release of torch may rename any of its private names, or change what it means."""

import ast
import importlib
import re
import sys
import warnings
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_vi
from torch_vi._utils import private

PRIVATE = Path(private.__file__)
TREES = {
    file: ast.parse(file.read_text(encoding="utf-8")) for file in PRIVATE.parents[1].rglob("*.py")
}
OF_OTHERS = {"_asdict", "_fields", "_make", "_replace", "_trainer"}  # Python's and Lightning's
OVERRIDES = {"_apply", "_load_from_state_dict", "_save_to_state_dict"}


def is_private(name):
    return re.match(r"_[A-Za-z]", name) and not name.startswith("_foreach_")


def mentioned(tree):
    """In attributes, in imports from torch, and in strings such as `getattr` takes."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(attr=name):
                yield name
            case ast.Constant(str(text)) if re.fullmatch(r"[\w.]+", text):
                yield from text.split(".")
            case ast.Import() | ast.ImportFrom():
                for alias in node.names:
                    path = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    yield from path if path[0] == "torch" else ()


def defined(tree):
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                yield name
            case ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(attr=name, ctx=ast.Store()):
                yield name


def read_from_others(tree):
    return {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "super()")
    }


NAMES = sorted(filter(is_private, set(mentioned(TREES[PRIVATE]))))


def test_no_other_module_uses_a_private_name_of_torch():
    others = {file: tree for file, tree in TREES.items() if file != PRIVATE}
    ours = OF_OTHERS.union(*map(defined, others.values()), *(file.parts for file in others))
    # Some of our own attributes have the same names as torch's.
    theirs = {*NAMES, *dir(torch.Tensor), *dir(nn.Module()), *dir(torch.optim.Optimizer)}
    found = {
        (file.name, name)
        for file, tree in others.items()
        for name in (set(mentioned(tree)) - ours) | (read_from_others(tree) & theirs)
        if is_private(name)
    }
    assert found == set()


def descendants(parent):
    for child in parent.__subclasses__():
        yield from (child, *descendants(child))


@pytest.mark.parametrize("parent", [nn.Module, torch.optim.Optimizer])
def test_only_a_stateful_module_overrides_a_private_method(parent):
    for child in descendants(parent):
        if child.__module__.startswith("torch_vi"):
            overridden = set(filter(is_private, vars(child).keys() & vars(parent).keys()))
            is_stateful = "StatefulModule" in [base.__name__ for base in child.__mro__]
            assert overridden <= (OVERRIDES if is_stateful else set()), child


# Each of these uses gives tensors to compare.


def steps_of_a_large_tensor(vi):
    weight, calls = torch.ones(2**18, requires_grad=True), []
    opt = vi.ExtraAdam([weight], lr=0.1, output="average")
    opt.register_step_post_hook(lambda *_: calls.append(1))
    view = weight.detach()[:1]
    for _ in range(2):
        opt.step(lambda: setattr(weight, "grad", weight.detach() * 2))
    with opt.output():
        return view.clone(), torch.tensor(len(calls))


def steps_on_one_sample(vi):
    model = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))
    oracle = vi.MinibatchOracle(
        [torch.randn(4, 2)], lambda batch: model(batch)[0].sum().backward(), modules=model
    )
    vi.SameSampleSEG(model.parameters(), lr=0.1).step(oracle)
    return model.state_dict()


def steps_under_a_live_graph(vi):
    x = torch.ones(1, requires_grad=True)
    opt = vi.compat.ExtraSGD([x], lr=0.25)
    x.square().backward()
    opt.extrapolation()
    loss = x.square()
    opt.step()
    return x, torch.autograd.grad(loss, x)


def steps_under_limits(vi):
    x = torch.ones(2, requires_grad=True)
    limits = vi.Limits([x])
    limits(x.square().sum(), low=vi.at_least(x.sum(), 3.0)).backward()
    limits.step()
    return limits.state_dict()


def penalty(vi):
    critic = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 1))
    return vi.adversarial.r1_penalty(critic, torch.randn(3, 2), finite_difference=0.01)


def diagnosis(vi):
    return torch.tensor(vi.diagnose(vi.games.Affine([[1.0, 2.0], [-2.0, 1.0]])).lipschitz)


USES = (
    *(steps_of_a_large_tensor, steps_on_one_sample, steps_under_a_live_graph, steps_under_limits),
    *(penalty, diagnosis),
)


def outcome(use, vi):
    torch.manual_seed(0)
    with warnings.catch_warnings(action="error"):
        return use(vi)


@cache
def expected(use):
    importlib.import_module("torch_vi.compat")
    return outcome(use, torch_vi)


@cache
def compiled(path):
    return compile(Path(path).read_text(encoding="utf-8"), path, "exec")


@pytest.fixture
def import_without(monkeypatch):
    """torch needs most of these names itself, so we rename one on our side, to the same effect."""
    [*map(expected, USES)]
    get_code = SourceFileLoader.get_code

    def loaded():
        return [name for name in sys.modules if name.partition(".")[0] == "torch_vi"]

    def import_anew(missing):
        def code(loader, name):
            if name != private.__name__:
                return compiled(loader.path) if "torch_vi" in name else get_code(loader, name)
            source = re.sub(rf"\b{missing}\b", f"{missing}_old", PRIVATE.read_text("utf-8"))
            return compile(source, loader.path, "exec")

        monkeypatch.setattr(SourceFileLoader, "get_code", code)
        importlib.import_module("torch_vi.compat")
        return sys.modules["torch_vi"]

    originals = {name: sys.modules[name] for name in loaded()}
    for name in originals.keys() - {"torch_vi.optim._core.tracing"}:  # its operation exists once
        del sys.modules[name]
    yield import_anew
    for name in loaded():
        del sys.modules[name]
    sys.modules.update(originals)


@pytest.mark.parametrize("name", NAMES)
def test_without_a_name_each_use_is_right_or_names_it(name, import_without):
    vi = import_without(name)
    assert vi is not torch_vi
    for use in USES:
        try:
            found = outcome(use, vi)
        except RuntimeError as error:
            if not re.match(rf"torch_vi needs torch's private name \S*{name}_old", str(error)):
                raise
        else:
            torch.testing.assert_close(found, expected(use))


@pytest.fixture
def untried():
    private._passes.cache_clear()
    yield
    private._passes.cache_clear()


def adam_that_ignores_maximize(*arguments, kernel=torch._fused_adamw_, **options):
    kernel(*arguments, **options | {"maximize": False})


@pytest.mark.parametrize(
    ("owner", "name", "changed", "check"),
    [
        (torch._C, "_storage_Use_Count", lambda _: 2, private.can_trade),
        (torch.UntypedStorage, "_swap_data_ptr_", lambda *_: None, private.can_trade),
        (torch, "_fused_adamw_", adam_that_ignores_maximize, private.fused_adamw),
        (torch.Tensor, "_use_count", lambda _: 1, lambda: not private.may_be_in_a_graph(None)),
    ],
    ids=["references", "trade", "adam", "owners"],
)
def test_a_name_that_means_something_else_is_not_used(
    owner, name, changed, check, untried, monkeypatch
):
    [*map(expected, USES)]
    private._passes.cache_clear()
    monkeypatch.setattr(owner, name, changed, raising=False)
    assert not check()
    for use in USES:
        torch.testing.assert_close(outcome(use, torch_vi), expected(use))


def test_versions_that_count_no_writes_are_refused(untried, monkeypatch):
    monkeypatch.setattr(private, "_version_of", lambda _: 0)
    with pytest.raises(RuntimeError, match=r"private name Tensor\._version"):
        steps_of_a_large_tensor(torch_vi)


def test_this_torch_passes_the_trials_under_any_mode_of_the_caller(untried):
    with torch.inference_mode(), torch.device("meta"):
        assert private.fused_adamw() is torch._fused_adamw_
        assert private.can_trade() == hasattr(torch.UntypedStorage, "_swap_data_ptr_")
    assert not private.may_be_in_a_graph(torch.ones(1, requires_grad=True))
