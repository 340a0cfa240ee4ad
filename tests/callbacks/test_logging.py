import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import assert_same_weights, run


def scalars(folder="out"):
    events = EventAccumulator(folder).Reload()
    return {tag: [e.value for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


@pytest.mark.slow
def test_errors_against_the_closed_form_fall():
    run(**{"trainer.max_steps": 100, "trainer.val_check_interval": 10, "data.batch_size": 128})
    logged = scalars()
    assert {"loss", "y0/train", "y0/validation", "error/y0_validation"} <= set(logged)
    for tag in ("error/y_t", "error/z_t"):
        assert logged[tag][-1] < min(0.25, logged[tag][0])
    assert imread("out/convergence.png").std() > 0.05


def test_a_short_run_shows_its_whole_curve_and_its_final_interval():
    result = run(**{"trainer.max_steps": 21})
    logged = scalars()
    assert len(logged["y0/train"]) == len(logged["loss"]) == 21
    assert len(logged["y0/validation"]) >= 7
    for tag, value in zip(("low", "high"), result["ci95"], strict=True):
        assert logged[f"y0/final_{tag}"] == pytest.approx([value, value])
    events = EventAccumulator("out").Reload()
    assert b"95% interval" in events.Tensors("result/text_summary")[0].tensor_proto.string_val[0]
    assert events.Tags()["images"] == ["convergence"]


def test_validating_often_at_first_leaves_the_weights_alone():
    run(folder="dense")
    run(folder="sparse", **{"trainer.val_check_interval": 4})
    assert len(scalars("dense")["y0/validation"]) > len(scalars("sparse")["y0/validation"])
    assert_same_weights("dense", "sparse")


def test_both_bounds_are_logged_and_no_error_without_a_reference():
    often = {"trainer.val_check_interval": 2, "trainer.log_every_n_steps": 1}
    run("amerasian_d1", **often, **{"problem.payoff.strike": 95})
    logged = scalars()
    for source in ("train", "validation"):
        pairs = zip(logged[f"y0/{source}_lower"], logged[f"y0/{source}_upper"], strict=True)
        assert all(lower < upper for lower, upper in pairs)
    assert not [tag for tag in logged if tag.startswith("error")]


def test_training_stops_at_the_loss_margin():
    stopped = run(loss_margin=0.05, **{"trainer.max_steps": 300, "trainer.log_every_n_steps": 1})
    *before, last = scalars()["loss"]
    assert len(before) + 1 == stopped["steps"] < 300
    assert last < 0.05 <= min(before)
