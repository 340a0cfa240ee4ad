from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import run


def scalars(folder="out"):
    events = EventAccumulator(folder).Reload()
    return {tag: [e.value for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def test_errors_against_the_closed_form_fall():
    run(**{"trainer.max_steps": 100, "trainer.val_check_interval": 10, "data.batch_size": 128})
    logged = scalars()
    assert {"loss", "y0/train", "y0/validation", "error/y0_validation"} <= set(logged)
    for tag in ("error/y_t", "error/z_t"):
        assert logged[tag][-1] < min(0.25, logged[tag][0])
    assert imread("out/convergence.png").std() > 0.05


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
