import pytest
import torch
from skimage import data, metrics

from proxtorch.metrics import bad_pixels, disparity_error, estimate_noise, jaccard, psnr, snr, ssim

CLEAN = torch.from_numpy(data.camera() / 255)[None, None]


def test_against_scikit_image():
    noisy = CLEAN + 0.05 * torch.randn_like(CLEAN)
    pair = CLEAN[0, 0].numpy(), noisy[0, 0].numpy()
    assert psnr(noisy, CLEAN).item() == pytest.approx(metrics.peak_signal_noise_ratio(*pair))
    assert 10 ** (-snr(noisy, CLEAN).item() / 20) == pytest.approx(
        metrics.normalized_root_mse(*pair)
    )
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    expected = metrics.structural_similarity(*pair, **options)
    assert ssim(noisy, CLEAN).item() == pytest.approx(expected, abs=1e-4)


def test_ssim_of_a_batch_in_colour_and_its_gradient():
    x, reference = torch.rand(2, 2, 3, 12, 14, dtype=torch.float64)
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    expected = [
        metrics.structural_similarity(a.numpy(), b.numpy(), channel_axis=0, **options)
        for a, b in zip(x, reference, strict=True)
    ]
    assert ssim(x, reference).tolist() == pytest.approx(expected, abs=1e-12)
    assert torch.autograd.gradcheck(ssim, (x.requires_grad_(), reference), fast_mode=True)
    with pytest.raises(ValueError, match="window of 11"):
        ssim(x[..., :10], reference[..., :10])


def test_jaccard():
    found, truth = torch.tensor([[0.9, 0.6, 0.1], [0, 0, 0]]), torch.tensor([[1, 0, 1], [0, 0, 0]])
    assert jaccard(found, truth).tolist() == pytest.approx([1 / 3, 1])


def test_noise_estimate_with_and_without_holes():
    noisy, known = CLEAN + 0.1 * torch.randn_like(CLEAN), torch.rand_like(CLEAN) > 0.4
    assert estimate_noise(noisy).item() == pytest.approx(0.1, rel=0.06)
    assert estimate_noise(noisy * known, known).item() == pytest.approx(0.1, rel=0.06)


def test_unequal_shapes_are_not_broadcast():
    with pytest.raises(ValueError, match="one shape"):
        psnr(CLEAN, CLEAN[0])


def test_disparity_errors_skip_unknown_pixels():
    found, truth = torch.tensor([[1.0, 5, 9, 0]]), torch.tensor([[1.5, 2, torch.nan, 2]])
    assert bad_pixels(found, truth).item() == pytest.approx(100 / 3)
    assert disparity_error(found, truth).item() == pytest.approx(5.5 / 3)
