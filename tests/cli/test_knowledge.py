"""The flags for penalties, time, weights, ties and centring, against Python and dense sums."""

import datetime
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import full

import torch_genten as genten
from torch_genten.penalties import L1, Simplex, Smooth, Unimodal
from torch_genten.tensors.streamed import StreamedTensor

TABLE = "cp t --modes shop,item,day --value n --seed 0 --output m.safetensors"
MODES = ["shop", "item", "day"]
DAYS = [str(datetime.date(2024, 4, 1) + datetime.timedelta(day)) for day in range(28)]
ABSENT = [9, 10]


def sales(share=1.0):
    """Returns shops × items × days with a weekly pattern, and its table, which lacks two days."""
    weeks = torch.tensor([1.0, 1, 1, 1, 2, 4, 3]).repeat(4)
    planted = [1 + torch.rand(5, 1), 1 + torch.rand(4, 1), weeks[:, None]]
    x = full(torch.ones(1), planted).double() * (torch.rand(5, 4, 28) < share)
    x[:, :, ABSENT] = 0
    rows = [f"s{i},i{j},{DAYS[k]},{float(x[i, j, k])!r}" for i, j, k in x.nonzero().tolist()]
    return x, "\n".join(["shop,item,day,n", *rows])


def test_penalties_are_those_of_python(command):
    flags = "--l1 shop=0.1 --unimodal shop --simplex item --smooth day=0.5,period=7,cyclic"
    status, out, _ = command(f"{TABLE} --rank 1 --calendar {flags}", sales()[1])
    assert status == 0
    assert "penalties on shop: L1 0.1, Unimodal" in out
    x, labels = genten.from_table("t", MODES, value="n", calendar=True)
    penalties = {0: [L1(0.1), Unimodal()], 1: [Simplex()], 2: [Smooth(0.5, 7, True)]}
    model = genten.load("m.safetensors")
    assert model.penalties == penalties
    expected = genten.cp_als(x, 1, penalties=penalties, labels=labels, seed=0)
    torch.testing.assert_close(full(*model), full(*expected))


@pytest.mark.parametrize("flags", ["", "--complete", "--loss poisson", "--center shop --rank 2"])
def test_gaps_are_filled_and_the_calendar_goes_on(command, flags):
    x, table = sales()
    line = f"{TABLE} --rank 1 --calendar --smooth day,period=7 --forecast 7 --report r.html"
    status, out, _ = command(f"{line} --json {flags}", table)
    assert status == 0
    assert json.loads(out)["penalties"][0]["settings"]["strength"] is not None
    model = genten.load("m.safetensors")
    assert model.labels["day"][-1] == "2024-05-05"
    found = full(*model)
    if model.transform:
        found += torch.tensor(model.transform["means"])[:, None, None]
    torch.testing.assert_close(found, x[:, :, :7].repeat(1, 1, 5), rtol=0.05, atol=0)


@pytest.mark.parametrize("scale", [None, "shop", "item"])
@pytest.mark.parametrize("center", ["shop", "day"])
def test_centring_counts_the_zeros_but_no_absent_day(command, center, scale):
    x, table = sales(0.6)
    flags = f"--calendar --log1p --center {center}" + f" --scale {scale}" * bool(scale)
    found = json.loads(command(f"{TABLE} --rank 2 --json --report r.html {flags}", table)[1])
    known = [day for day in range(28) if day not in ABSENT]
    x = x[:, :, known].log1p()

    def others(name):
        return [mode for mode in range(3) if MODES[mode] != name]

    means = x.mean(others(center), keepdim=True)
    x = x - means
    x = x / x.square().sum(others(scale), keepdim=True).sqrt() if scale else x
    model = genten.load("m.safetensors")
    recorded = torch.tensor(model.transform["means"], dtype=torch.float64)
    torch.testing.assert_close(recorded[known] if center == "day" else recorded, means.flatten())
    assert found["loss"] == pytest.approx(float((x - full(*model)[:, :, known]).square().sum()))
    assert found["fit"] >= 0.9 * genten.cp_als(x, 2, seed=0).fit


@pytest.mark.parametrize("flags", ["", "--complete --l2 0"])
def test_centring_a_dense_tensor(command, flags):
    pattern = torch.outer(torch.randn(4), torch.tensor([-2.0, 0, 1, 1, 0])).double()
    x = pattern + 100 * torch.arange(4.0)[:, None]
    if flags:
        x[0, 1] = torch.nan
    np.save("x.npy", x)
    assert command(f"cp x.npy --rank 1 --center 0 --output m.safetensors {flags}")[0] == 0
    model = genten.load("m.safetensors")
    assert model.transform["means"] == pytest.approx([0, 100, 200, 300], abs=1e-9)
    torch.testing.assert_close(full(*model), pattern, atol=1e-3, rtol=0)


def test_the_unfoldings_of_entries_plus_a_model():
    x, factors = sales(0.3)[0], [torch.randn(n, 2).double() for n in (5, 4, 28)]
    weights = torch.tensor([2.0, -1]).double()
    tensor = StreamedTensor(x.shape, genten.prepare(x.to_sparse())._tensor, weights, factors)
    for mode, gram in enumerate(tensor.unfolding_grams(torch.float64)):
        unfolding = (x + full(weights, factors)).movedim(mode, 0).flatten(1)
        torch.testing.assert_close(
            gram(torch.eye(len(unfolding)).double()), unfolding @ unfolding.T
        )


def test_centring_never_forms_the_cells(command):
    cells = torch.randint(1, 10**5, (500, 3)).tolist()
    Path("x.tns").write_text("".join(f"{i} {j} {k} 1\n" for i, j, k in cells))
    found = json.loads(command("cp x.tns --rank 2 --center 0 --max-iter 3 --json --seed 0")[1])
    assert 498 - 1e-3 <= found["loss"] <= 500


def test_new_data_for_a_centred_model(command):
    _, table = sales(0.7)
    command(f"{TABLE} --rank 2 --center shop --complete --l2 1e-6", table)
    model = genten.load("m.safetensors")
    x, _ = genten.from_table("t", MODES, value="n", labels=model.labels)
    assert x.to_dense().sum((1, 2)).abs().max() < 1e-9
    torch.testing.assert_close(genten.fold_in(model, x, 2), model.factors[2], atol=0.01, rtol=0)
    command(f"{TABLE} --rank 1 --center shop")
    with pytest.raises(ValueError, match="centred, zeros included"):
        genten.fold_in(genten.load("m.safetensors"), x, 2)
    assert "were centred" in command("update m.safetensors t --mode day")[2]


def test_weights_from_a_column_or_a_file(command):
    table = "a,b,n,w\ny,q,99,0\nx,p,1,2\nx,p,NA,2\nx,q,2,1\ny,p,1,5\ny,p,2,5\n"
    rest = "--rank 1 --output m.safetensors --tol 1e-12 --seed 0 --report r.html"
    line = f"cp t --modes a,b --value n --entry-weights w --skip-missing {rest}"
    assert command(line, table)[0] == 0
    expected = torch.tensor([[1.0, 2], [3, 6]]).double()
    torch.testing.assert_close(full(*genten.load("m.safetensors")), expected, atol=1e-3, rtol=0)
    Path("x.tns").write_text("2 2 99\n1 1 1\n1 2 2\n2 1 3\n")
    Path("w.tns").write_text("1 1 1\n2 2 0\n2 1 1\n1 2 1\n")
    assert command(f"cp x.tns --entry-weights w.tns {rest}")[0] == 0
    torch.testing.assert_close(full(*genten.load("m.safetensors")), expected, atol=1e-3, rtol=0)
    for old, new, message in [
        ("2,5", "2,4", "differs among the rows of ('y', 'p')"),
        ("2,1", "2,", "has no weight for ('x', 'q')"),
        ("2,1", "2,-1", "is -1 at ('x', 'q')"),
    ]:
        assert message in command(line, table.replace(old, new))[2]


def test_unstored_weight(command):
    command(f"{TABLE} --rank 2 --unstored-weight 0.2", sales(0.5)[1])
    x, _ = genten.from_table("t", MODES, value="n")
    expected = genten.cp_als(x, 2, unstored_weight=0.2, seed=0)
    torch.testing.assert_close(full(*genten.load("m.safetensors")), full(*expected))


def test_tied_modes_get_every_label(command):
    table = "from,to,n\nb,b,1\nb,c,2\nc,b,2\nc,c,4\nb,a,0\n"
    line = "cp t --modes from,to --value n --rank 1 --tied from,to --output m.safetensors"
    assert "one factor for from and to" in command(line, table)[1]
    model = genten.load("m.safetensors")
    assert model.labels == {"from": ["b", "c", "a"], "to": ["b", "c", "a"]}
    assert model.factors[1].flatten().tolist() == pytest.approx([0.2**0.5, 0.8**0.5, 0], abs=1e-4)
    Path("x.tns").write_text("1 3 1\n2 1 1\n")
    assert json.loads(command("cp x.tns --rank 1 --tied 0,1 --json")[1])["shape"] == [3, 3]


def test_a_flag_names_the_same_mode_beside_stack(command):
    for name in "uv":
        Path(name).write_text("a,b\nx,p\ny,q\n")
    command("cp u v --stack file --modes a,b --scale a --rank 1 --output m.safetensors")
    assert genten.load("m.safetensors").transform["scale"] == "a"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--l1 shops=1", "--l1 is 'shops', but the modes are 'shop', 'item', 'day'"),
        ("--forecast 3 --smooth day,cyclic", "--forecast needs the mode"),
        ("--tied shop", "at least two different modes"),
        ("--tied shop,item --loss poisson", "--tied is for least squares"),
        ("--unimodal day --loss poisson", "Unimodal on 'day' needs least squares"),
        ("--unstored-weight 0.5 --complete", "they take no weight"),
        ("--center shop --unstored-weight 0.5", "takes no weights"),
        ("--center shop --holdout 0.1", "--center takes no --holdout"),
        ("--entry-weights w", "has no column 'w'"),
    ],
)
def test_what_is_refused(command, flags, message):
    status, _, error = command(f"{TABLE} --rank 1 {flags}", sales(0.5)[1])
    assert status == 1
    assert message in error


@pytest.mark.parametrize("flags", ["--l1 shop", "--l1 shop=-1", "--smooth day,weekly"])
def test_bad_grammar(command, flags):
    with pytest.raises(SystemExit, match="2"):
        command(f"{TABLE} --rank 1 {flags}")
