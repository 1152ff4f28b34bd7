"""The fused CP convolution equals one plain convolution with the weight that it stands for."""

import pytest
import torch
from reference import cp_convolution_case, full_convolution

fused = torch.ops._genten.cp_conv2d.default


def check(arguments):
    found = fused(*arguments)
    assert found.is_contiguous(memory_format=torch.channels_last)
    torch.testing.assert_close(
        found.double().cpu(), full_convolution(*arguments), rtol=1e-4, atol=1e-4
    )
    return found


@pytest.mark.parametrize("seed", range(6))
def test_each_set_of_kernels(device, seed):
    check(cp_convolution_case(seed, side=7, channels=40, device=device))


@pytest.mark.parametrize("side", [6, 50])
def test_each_instruction_set_gives_the_same_bits_on_any_number_of_threads(capability, side):
    for seed in range(20):
        arguments = cp_convolution_case(seed, side, channels=300 if side < 10 else 100)
        torch.set_num_threads(1)
        expected = check(arguments)
        for threads in (2, 3, 8):
            torch.set_num_threads(threads)
            assert torch.equal(fused(*arguments), expected), (seed, threads)


def test_a_case_worked_out_on_paper():
    image = torch.arange(1.0, 5.0).view(1, 1, 2, 2)
    reduce, expand = torch.full((1, 1, 1, 1), 2.0), torch.tensor([1.0, -1.0]).view(2, 1, 1, 1)
    # The kernel adds each pixel to the one on its right.
    taps = torch.tensor([0.0, 1.0, 1.0]).view(1, 1, 1, 3)
    found = fused(image, reduce, taps, expand, torch.tensor([0.0, 1.0]), [1, 1], [0, 1], [1, 1])
    assert found.tolist() == [[[[6, 4], [14, 8]], [[-5, -3], [-13, -7]]]]


def test_a_nan_reaches_only_the_pixels_that_read_it():
    image, weight = torch.ones(2, 5, 9, 9), torch.ones(5, 5, 1, 1)
    image[0, 2, 8, 8] = torch.nan
    found = fused(image, weight, torch.ones(5, 1, 3, 3), weight, None, [1, 1], [1, 1], [1, 1])
    assert found.isnan().sum() == found[0, :, 7:, 7:].isnan().sum() == 5 * 4


def test_other_dtypes_and_empty_batches_are_left_to_torch():
    image, *rest = arguments = cp_convolution_case(0, side=6, channels=9)
    check([item.double() if isinstance(item, torch.Tensor) else item for item in arguments])
    assert fused(image[:0], *rest).shape == (0, *fused(image, *rest).shape[1:])


@pytest.mark.parametrize(
    ("place", "wrong"),
    [
        (0, torch.ones(1, 3, 5, 5)),
        (0, torch.ones(1, 4, 2, 5)),
        (0, torch.ones(1, 4, 5, 5).double()),
        (2, torch.ones(5, 1, 3, 3)),
        (3, torch.ones(2, 7, 1, 1)),
        (4, torch.ones(3)),
        (5, [0, 1]),
        (6, [-1, 0]),
    ],
)
def test_arguments_that_do_not_fit_raise_torch_s_errors(place, wrong):
    shapes = (1, 4, 5, 5), (6, 4, 1, 1), (6, 1, 3, 3), (2, 6, 1, 1), (2,)
    arguments = [*map(torch.ones, shapes), [1, 1], [0, 0], [1, 1]]
    arguments[place] = wrong
    with pytest.raises(RuntimeError, match=r"(?i)expected|size|stride|padding|type"):
        fused(*arguments)


def test_derivatives_in_both_modes_and_under_transforms():
    image, reduce, *rest = cp_convolution_case(1, side=6, channels=9)

    def results(convolve):
        def total(image, reduce):
            return convolve(image, reduce, *rest).double().square().sum()

        inputs = image.clone().requires_grad_(), reduce.clone().requires_grad_()
        with torch.autograd.forward_ad.dual_level():
            dual = total(torch.autograd.forward_ad.make_dual(image, image), reduce)
            tangent = torch.autograd.forward_ad.unpack_dual(dual).tangent
        by_sample = torch.func.vmap(torch.func.grad(total, 1), (0, None))(image[:, None], reduce)
        return torch.autograd.grad(total(*inputs), inputs), tangent, by_sample

    torch.testing.assert_close(results(fused), results(full_convolution), rtol=1e-3, atol=1e-3)


def test_the_registration_passes_torch_s_checks():
    assert set(torch.library.opcheck(fused, cp_convolution_case(2, 6, 9)).values()) == {"SUCCESS"}
