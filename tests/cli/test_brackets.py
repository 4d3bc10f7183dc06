"""A matrix as Python, NumPy and torch print it."""

import json
import pprint

import numpy as np
import pytest
import torch

FORMS = {
    "numpy": str,
    "numpy-repr": repr,
    "numpy-dtype": lambda a: repr(a.astype(np.float32)),
    "numpy-exponents": lambda a: np.array2string(a, formatter={"float": "{:+e}".format}),
    "torch": lambda a: str(torch.tensor(a)),
    "parameter": lambda a: str(torch.nn.Parameter(torch.tensor(a))),
    "with-history": lambda a: str(torch.tensor(a, requires_grad=True) + 0),
    "list": lambda a: str(a.tolist()),
    "pretty": lambda a: pprint.pformat(a.tolist()),
    "json": lambda a: json.dumps(a.tolist(), indent=2),
    "tuples": lambda a: str(tuple(map(tuple, a.tolist()))),
    "list-of-scalars": lambda a: str([list(row) for row in a]),
    "list-of-arrays": lambda a: str(list(a.astype(np.float32))),
    "list-of-tensors": lambda a: str(list(torch.tensor(a))),
    "row-by-row": lambda a: "\n".join(map(str, a)),
    "source": lambda a: f"# ours\nA = np.array(\n    {a.tolist()},  # losses\n)\n",
    "fenced": lambda a: f"```python\n{a!r}\n```\n",
    "titled": lambda a: f"Payoffs (in $), 2026\n\nOut[3]: {a!r}\n",
}


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (3, 1), (2, 2), (3, 40), (60, 2)], ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_a_printed_matrix_is_read(read, form, shape):
    matrix = np.random.default_rng(0).integers(-900, 900, shape) / 4
    assert read(FORMS[form](matrix)).matrix.tolist() == matrix.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (str(np.ones((50, 50))), "line 1: the dots stand for payoffs that were not printed"),
        (repr(np.ones((50, 50))), "the dots"),
        (str(torch.ones(600, 2)), "line 4: the dots"),
        ("[[1, 2],\n [3]]", "line 2: row 2 has 1 payoffs, but the first has 2"),
        ("[[1, 2],\n [3, 4],\n", "line 2: .* the file ends"),
        ("[[nan 2]\n [3 4]]", "line 1: row 1 holds 'nan'"),
        ("[[1,, 2]]", "holds ''"),
        ("[[1,5 2,5]]", "holds '5 2'"),
        ("[[null, 2]]", "holds 'null'"),
        (str(np.ones((2, 2, 2))), "expected a row of single payoffs"),
        ("[[(3, 3), (0, 5)], [(5, 0), (1, 1)]]", "expected a row of single payoffs"),
        ("[[1, 2]]\n[[3, 4]]", "more than a matrix"),
        ("[1, 2],\n[[3, 4]]", "more than a matrix"),
        ("np.array([[1, 2]]).T", "more than a matrix"),
        ("A = -np.array([[1, 2]])", "more than a matrix"),
        ("np.transpose([[1, 2]])", "expected a row"),
        ("1e-3 * [[1, 2]]", "more than a matrix"),
        (str(torch.eye(2).to_sparse()), "more than a matrix"),
    ],
    ids=range(18),
)
def test_what_is_not_one_whole_matrix_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "hints"),
    [
        ("See [[the wiki]]\n1,2\n3,4\n", {}),
        ("[Game 1]\n1,2\n3,4\n", {}),
        ('"((0, 1), a)",1,2\n"((1, 0), b)",3,4\n', {}),
        ("[[0]];1;2\n[[1]];3;4\n", {"names": "rows"}),
    ],
)
def test_brackets_in_a_title_or_a_name_leave_a_table_a_table(read, text, hints):
    assert read(text, **hints).matrix.tolist() == [[1, 2], [3, 4]]
