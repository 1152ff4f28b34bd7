import itertools

import pytest
import reference
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import ALGORITHMS, TOLERANCE, random_coo, random_factors, sparse

import torch_genten as genten

ops = torch.ops.genten
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@st.composite
def cases(draw, dtypes=tuple(TOLERANCE)):
    torch.manual_seed(draw(st.integers(0, 2**16)))
    shape = draw(st.lists(st.sampled_from([1, 2, 3, 7, 40, 900]), min_size=2, max_size=6))
    dtype = draw(st.sampled_from(dtypes))
    indices, values = random_coo(
        shape, draw(st.integers(0, 3000)), dtype, draw(st.sampled_from([1, 5]))
    )
    factors = random_factors(shape, draw(st.integers(1, 70)), dtype)

    def strided(tensor):
        spread = torch.stack([tensor, tensor], -1)[..., 0]
        return draw(st.sampled_from([tensor, spread, tensor.t().contiguous().t()]))

    indices = indices.to(draw(st.sampled_from([torch.int32, torch.int64])))
    return strided(indices), strided(values), list(map(strided, factors))


def assert_within_rounding(found, function, indices, *tensors, **options):
    """Of the terms that were summed, which may cancel."""
    expected = function(indices, *tensors, **options)
    sizes = [[f.abs() for f in t] if isinstance(t, list) else t.abs() for t in tensors]
    bound = (
        TOLERANCE[found.dtype] * function(indices, *sizes, **options)
        + torch.finfo(found.dtype).tiny
    )
    assert ((found - expected).abs() <= bound).all()


@quick
@given(cases(), st.sampled_from([1, 2, 5, 64]))
def test_every_algorithm_equals_the_reference_in_any_order(case, threads):
    torch.set_num_threads(threads)
    indices, values, factors = case
    modes, nonzeros = torch.randperm(len(factors)).tolist(), torch.randperm(len(values))
    for (i, v, f), mode in (
        (case, 0),
        (
            (indices[modes][:, nonzeros], values[nonzeros], [factors[m] for m in modes]),
            modes.index(0),
        ),
    ):
        x = i, v, [len(factor) for factor in f]
        results = [ops.mttkrp(i, v, f, mode, None, perm) for perm in (None, i[mode].argsort())]
        results += [genten.prepare(x, algorithm=name).mttkrp(f, mode) for name in ALGORITHMS]
        for result in results:
            assert_within_rounding(result, reference.mttkrp, *case, mode=0)
        assert_within_rounding(ops.cp_values(i, f), reference.cp_values, i, f)


@quick
@given(cases([torch.float64]), st.integers(1, 9), st.booleans())
def test_als_never_loses_fit(case, rank, nonnegative):
    x = *case[:2], [len(factor) for factor in case[2]]
    history = genten.cp_als(x, rank, max_iter=6, tol=0, nonnegative=nonnegative).history
    # Near 1, a fit is known to the square root of the precision, and singular systems lose more.
    assert all(
        b.fit > a.fit - (1e-4 if a.fit > 0.999 else 1e-8) for a, b in itertools.pairwise(history)
    )


@pytest.mark.parametrize("gz", ["", ".gz"])
@quick
@given(
    cases([torch.float64]), st.lists(st.floats(allow_nan=False), min_size=6, max_size=6), st.text()
)
def test_save_then_load_is_the_identity(tmp_path_factory, gz, case, numbers, label):
    folder, (indices, values, factors) = tmp_path_factory.getbasetemp(), case
    x = sparse(indices.long(), values, [len(factor) for factor in factors]).coalesce()
    dense, model = (
        torch.tensor(numbers, dtype=torch.float64).view(1, 2, 3),
        (factors[0][0], [f[:9] for f in factors]),
    )
    for item, suffix in ((x, ".sptensor"), (dense, ".tensor"), (model, ".ktensor")):
        for path in (folder / f"x{suffix}{gz}", folder / "x.safetensors"):
            genten.save(item, path)
            back = genten.load(path)
            torch.testing.assert_close(tuple(back) if item is model else back, item, rtol=0, atol=0)
    labels = {label: [label], label + "b": ["", label], label + "c": ["1", "2", "3"]}
    genten.save(dense, path, labels=labels)
    assert genten.load(path, return_labels=True)[1] == labels
