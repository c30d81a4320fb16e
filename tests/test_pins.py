"""Every public answer of fresh fits. After a change that is meant to move them, run `python tests/test_pins.py`."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from benchmarks.answers import CASES, QUICK, answers, study
from learn_jax import DataWarning, InputError, LongTermDoseResponse

PINS = Path(__file__).parent / "fixtures" / "pins.json"
TESTS = ("hidden_confounding_p_value", "flat_curve_p_value", "heterogeneity_p_value")


def fresh(name):
    own = study(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        model = LongTermDoseResponse(**own.settings).fit(*own.tables, **own.columns)
        summary = model.summary()
        return answers(model, own, (InputError,)) | {"p-values": [summary.get(key) or 0.0 for key in TESTS]}


@pytest.mark.parametrize("name", CASES)
def test_a_fresh_fit_gives_the_pinned_answers(name):
    pinned, found = json.loads(PINS.read_text("utf-8"))[name], fresh(name)
    # Another processor rounds differently, which a network's training and a tree's splits blow up.
    share = 0.002 if CASES[name][1].items() >= QUICK.items() else 0.1
    assert found.keys() == pinned.keys()
    for call, values in pinned.items():
        scale = 1 if call in ("p-values", "best_dose") else np.ptp(pinned["ate"])
        np.testing.assert_allclose(found[call], values, rtol=share, atol=share * scale, err_msg=call)


if __name__ == "__main__":
    blocks = []
    for name in CASES:
        rounded = {call: [float(f"{value:.5g}") for value in own] for call, own in fresh(name).items()}
        lines = ",\n".join(f"    {json.dumps(call)}: {json.dumps(own)}" for call, own in rounded.items())
        blocks.append(f"  {json.dumps(name)}: {{\n{lines}\n  }}")
    PINS.write_text("{\n" + ",\n".join(blocks) + "\n}\n", "utf-8")
