"""`refine` with `lam="auto"`, the kinds of scores, and its warnings."""

import numpy as np
import pytest
import scipy
from scipy.special import expit, softmax

from torch_slp import Graph, refine
from torch_slp._jobs.refine.evidence import Evidence

GRID = Graph.grid(48, 64)
TRUTH = np.kron([[0, 1], [2, 0]], np.ones((24, 32), int))
NOISE = np.random.default_rng(0).normal(size=(48, 64, 3))
LOGITS = 1.5 * np.eye(3)[TRUTH] + NOISE
MAP = expit(4 * (TRUTH == 1) - 2 + 2 * NOISE[..., 0])


def accuracy(result, truth=TRUTH):
    return (result.labels.numpy() == truth).mean()


def some_labels(count, truth=TRUTH):
    rank = np.random.default_rng(1).permutation(truth.size).reshape(truth.shape)
    return np.where(rank < count, truth, -1)


@pytest.mark.filterwarnings("ignore:the chosen lam")
@pytest.mark.parametrize("count", [0, 3, 100])
@pytest.mark.parametrize("scores", [LOGITS, LOGITS.argmax(2)], ids=["logits", "labels"])
def test_it_removes_speckle_with_any_number_of_labels(scores, count):
    y = some_labels(count)
    result = refine(scores, GRID, y=y, lam="auto")
    assert accuracy(result) > 0.97 and (result.labels.numpy() == y)[y >= 0].all()
    assert result.objective == refine(scores, GRID, y=y, lam=result.lam).objective


@pytest.mark.filterwarnings("ignore:the chosen lam")
@pytest.mark.parametrize(("classes", "margin", "least"), [(5, 1.5, 0.99), (6, 0.9, 0.95)])
@pytest.mark.parametrize("seed", range(4))
def test_without_labels_it_smooths_weak_scores_and_keeps_every_region(seed, classes, margin, least):
    rng = np.random.default_rng(seed)
    truth = np.kron(rng.integers(classes, size=(4, 4)), np.ones((30, 30), int))
    logits = margin * np.eye(classes)[truth] + rng.normal(size=(120, 120, classes))
    assert accuracy(refine(logits, Graph.grid(120, 120), lam="auto"), truth) > least


def test_labels_find_the_lam_that_removes_confident_patches():
    patches = scipy.ndimage.gaussian_filter(NOISE, (2.5, 2.5, 0))
    logits = 1.5 * np.eye(3)[TRUTH] + patches / patches.std()
    assert accuracy(refine(logits, GRID)) < 0.9
    assert accuracy(refine(logits, GRID, y=some_labels(100), lam="auto")) > 0.95


def test_it_follows_the_scale_of_the_logits_and_the_weights():
    y, weight = some_labels(30), GRID.edge_weight.double()
    plain = refine(LOGITS, GRID, y=y, lam="auto")
    scaled = refine(1e4 * LOGITS, GRID, 1e-6 * weight, y=y, lam="auto")
    assert scaled.lam == pytest.approx(1e10 * plain.lam) and accuracy(scaled) == accuracy(plain)


def test_it_leaves_scores_alone_if_the_edges_say_nothing():
    truth = np.random.default_rng(2).integers(0, 3, TRUTH.shape)
    logits = 3 * np.eye(3)[truth] + NOISE
    before = (logits.argmax(2) == truth).mean()
    for count in (0, 200):
        result = refine(logits, GRID, y=some_labels(count, truth), lam="auto")
        assert accuracy(result, truth) > before - 0.02


def test_it_keeps_small_objects_in_a_clean_map():
    truth = np.zeros_like(TRUTH)
    truth[10:12], truth[30:34, 20:24] = 1, 2
    assert accuracy(refine(8 * np.eye(3)[truth] + NOISE, GRID, lam="auto"), truth) == 1


@pytest.mark.filterwarnings("ignore:the chosen lam")
def test_it_removes_speckle_around_a_small_object():
    truth = 1 * (np.hypot(*np.mgrid[-24:24, -32:32]) < 5)
    assert accuracy(refine(1.5 * np.eye(2)[truth] + NOISE[..., :2], GRID, lam="auto"), truth) > 0.99


@pytest.mark.filterwarnings("ignore:the chosen lam", "ignore:the classes have collapsed")
@pytest.mark.parametrize("seed", range(4))
def test_it_finds_rare_classes_that_the_errors_outnumber(seed):
    rng, truth = np.random.default_rng(seed), np.zeros_like(TRUTH)
    truth[5:17, 5:17], truth[25:37, 40:52] = 1, 2
    logits = 1.3 * np.eye(3)[truth] + rng.normal(size=LOGITS.shape)
    assert accuracy(refine(logits, GRID, lam="auto"), truth) > 0.98


def test_many_changes_get_a_warning_until_labels_confirm_them():
    with pytest.warns(UserWarning, match=r"changes 2\d% of the labels.*30 or more labels"):
        refine(LOGITS.argmax(2), GRID, lam="auto")
    assert accuracy(refine(LOGITS.argmax(2), GRID, y=some_labels(30), lam="auto")) > 0.97


@pytest.mark.parametrize("share", [0.07, 0.1, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_a_scattered_class_of_a_sure_model_is_never_erased_in_silence(seed, share, recwarn):
    rng = np.random.default_rng(seed)
    points = rng.random((2000, 2))
    truth = np.where(rng.random(2000) < share, 2, points[:, 0] > 0.5)
    logits = 4 * np.eye(3)[truth] + rng.normal(size=(2000, 3))
    right = accuracy(refine(logits, Graph.knn(points, 10), lam="auto"), truth)
    assert right > 0.96 or any("cannot tell" in str(caught.message) for caught in recwarn)


@pytest.mark.parametrize("scale", [0.3, 1, 3])
def test_the_errors_of_a_calibrated_model_are_not_doubted(scale):
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(20_000, 4))
    cost = logits.max(axis=1, keepdims=True) - logits
    pairs = Graph.chain(len(cost)).edge_index.numpy()
    evidence = Evidence(pairs, np.ones(pairs.shape[1]), cost, np.sort(cost)[:, 1])
    drawn = (scale * logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    assert evidence.overruled(drawn)[1] == pytest.approx(1, abs=0.06)
    blind = np.where(rng.random(len(cost)) < 0.1, drawn[::-1], logits.argmax(axis=1))
    assert evidence.overruled(blind)[1] > 3


@pytest.mark.parametrize("classes", [2, 3])
def test_the_path_is_nearly_as_good_on_its_shrinking_graph(classes, monkeypatch):
    patches = scipy.ndimage.gaussian_filter(NOISE, (2.5, 2.5, 0))[..., :classes]
    logits, truth = patches / patches.std(), TRUTH % classes
    logits += 1.5 * np.eye(classes)[truth]
    logits[0, 0, 1] = -np.inf
    whole = accuracy(refine(logits, GRID, y=some_labels(100, truth), lam="auto"), truth)
    monkeypatch.setattr("torch_slp._jobs.refine.path._SMALL", 10)
    shrunk = accuracy(refine(logits, GRID, y=some_labels(100, truth), lam="auto"), truth)
    assert shrunk > max(whole - 0.05, 0.9)


def test_training_labels_are_detected_and_ignored():
    y = some_labels(200)
    logits = LOGITS + 4 * np.eye(3)[TRUTH] * (y >= 0)[..., None]
    with pytest.warns(UserWarning, match="trained on the labels"):
        result = refine(logits, GRID, y=y, lam="auto")
    assert result.lam == refine(logits, GRID, lam="auto").lam


@pytest.mark.filterwarnings("ignore:the chosen lam")
def test_a_mask_at_the_least_float_acts_as_minus_infinity():
    is_masked = LOGITS.max(axis=2, keepdims=True) - LOGITS > 2.5
    infinite, finite = (
        refine(np.where(is_masked, mask, LOGITS), GRID, lam="auto")
        for mask in (-np.inf, np.finfo(float).min)
    )
    assert finite.lam == infinite.lam and accuracy(finite) == accuracy(infinite) > 0.97


def test_small_logits_are_not_taken_for_a_sigmoid():
    assert accuracy(refine(1e-3 * LOGITS, GRID, lam=1e-3)) == accuracy(refine(LOGITS, GRID))


def test_degenerate_problems():
    assert refine([[0.0, 2.0]], Graph.chain(1), lam="auto").lam == 0
    assert refine([4, 4, -1], Graph.chain(3), lam="auto").labels.tolist() == [4, 4, 4]
    holes = refine([[0, 3.0], [np.nan] * 2, [0, 3.0]], Graph.chain(3), lam="auto")
    assert holes.labels.tolist() == [1, 1, 1]
    assert accuracy(refine(LOGITS, GRID, tol=1)) > 0.95


@pytest.mark.filterwarnings("ignore:the chosen lam")
def test_a_collapse_gets_a_warning():
    rng, truth = np.random.default_rng(0), np.arange(600) % 3
    source, target = rng.integers(0, 600, (2, 9000))
    target = np.where(rng.random(9000) < 0.6, target // 3 * 3 + truth[source], target)
    logits, edges = 2 * np.eye(3)[truth] + rng.normal(size=(600, 3)), np.stack([source, target])
    with pytest.warns(UserWarning, match='collapsed.*lam="auto"'):
        assert accuracy(refine(logits, edges), truth) < 0.5
    assert accuracy(refine(logits, edges, lam="auto"), truth) > 0.97


@pytest.mark.filterwarnings("ignore:.*cannot follow their neighbours")
def test_inexact_probabilities_are_still_probabilities():
    expected, nudged = refine(MAP, GRID).labels, MAP.copy()
    nudged[0, 63] = 1.0000001
    assert (refine(nudged, GRID).labels == expected).all()
    many = softmax(np.dstack([2 * LOGITS, np.zeros((48, 64, 20))]), -1)
    assert accuracy(refine(many.round(2), GRID)) > accuracy(refine(many, GRID)) - 0.03
    rows = softmax(LOGITS, -1)
    expected = refine(rows, GRID).labels
    rows[0, 0] *= 0.9
    for scores in (rows, 100 * rows):
        with pytest.warns(UserWarning, match="read as probabilities.*kind="):
            assert (refine(scores, GRID).labels == expected).all()
        assert (refine(scores, GRID, kind="probabilities").labels == expected).all()


@pytest.mark.filterwarnings("ignore:the classes have collapsed")
@pytest.mark.parametrize("scores", [expit(LOGITS), 100 * MAP, (255 * MAP).astype(np.uint8)])
def test_a_doubtful_kind_gets_a_warning(scores):
    with pytest.warns(UserWarning, match='kind="probabilities"'):
        refine(scores, GRID, tol=1)


def test_a_stated_kind():
    as_bytes = (255 * MAP).clip(1, 254).astype(np.uint8)
    assert accuracy(refine(as_bytes, GRID, kind="probabilities"), TRUTH == 1) > 0.99
    assert refine([0.2, 0.3], Graph.chain(2), kind="logits").labels.tolist() == [1, 1]
    assert refine([7.0, 2, 7], Graph.chain(3), kind="labels").labels.tolist() == [7, 7, 7]
    with pytest.raises(ValueError, match="from 0 to 1"):
        refine(100 * MAP, GRID, kind="probabilities")
    with pytest.raises(ValueError, match="one class for each node"):
        refine(LOGITS, GRID, kind="labels")
    with pytest.raises(TypeError, match="expected scores"):
        refine(LOGITS + 1j, GRID)


def test_zeros_that_leave_specks_get_a_warning_with_a_remedy():
    votes = np.random.default_rng(0).multinomial(5, softmax(LOGITS, -1)) / 5
    with pytest.warns(UserWarning, match=r"0 forbids a class.*clip\(0.01, 0.99\)"):
        stuck = refine(votes, GRID, lam=3)
    freed = refine(votes.clip(0.01, 0.99), GRID, lam=3, kind="probabilities")
    assert accuracy(stuck) < 0.97 and accuracy(freed) > 0.99
