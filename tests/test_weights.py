"""Fixed and learned weights, and the state dicts that users have stored."""

import pytest
import torch

from proxtorch import MumfordShah

# Format 1. Every later release must load these.
STORED = [
    {
        "lam": torch.tensor(0.25, dtype=torch.float64),
        "beta": torch.tensor(3.0, dtype=torch.float64),
    },
    {"log_lam": torch.tensor(0.25).log(), "log_beta": torch.tensor(3.0).log()},
]


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize("learn", [(), "lam", ("lam", "beta")])
def test_a_state_dict_loads_whatever_is_learned(stored, learn):
    layer = MumfordShah(1, torch.tensor(1.0), learn=learn)
    layer.load_state_dict(stored)
    assert (layer.lam.item(), layer.beta.item()) == pytest.approx((0.25, 3))


def test_what_is_saved():
    assert MumfordShah(1, 1).state_dict().keys() == STORED[0].keys()
    assert MumfordShah(1, 1, learn=("lam", "beta")).state_dict().keys() == STORED[1].keys()
    with pytest.raises(RuntimeError, match=r"Missing key.*beta"):
        MumfordShah(1, 1).load_state_dict({"lam": torch.tensor(1.0)})


def test_loading_leaves_the_callers_tensor_alone():
    given = torch.tensor(1.0)
    MumfordShah(given, 1).load_state_dict(STORED[0])
    assert given == 1


def test_a_learned_weight_stays_positive():
    layer = MumfordShah(0.1, 1, learn=("lam",))
    layer.lam.backward()
    torch.optim.SGD(layer.parameters(), lr=100).step()
    assert 0 < layer.lam < 0.1


@pytest.mark.parametrize("learn", [(), ("lam",)])
def test_assignment(learn):
    layer = MumfordShah(0.1, 1, learn=learn)
    layer.lam = 0.5
    assert layer.lam.item() == pytest.approx(0.5)
    assert len(list(layer.parameters())) == len(learn)
    with pytest.raises(ValueError, match="lam must be non-negative"):
        layer.lam = -1
