"""Images as instruments make them, through `Graph.from_image` and `classify`."""

import numpy as np
import pytest

from torch_slp import Graph, classify, solve

ROW, COLUMN = np.indices((100, 100))
DISC = np.hypot(ROW - 50, COLUMN - 50) < 30
STROKES = np.full((100, 100), -1)
STROKES[50, 40:60], STROKES[5, 3:15] = 1, 0


def noisy(clean, deviation):
    return np.random.default_rng(0).normal(clean, deviation)


def segmented(image, strokes=STROKES, **options):
    return classify(strokes, Graph.from_image(image, **options)).labels.numpy()


def changed(image, where, value):
    image = image.copy()
    image[where] = value
    return image


PLAIN = noisy(1000 + 200 * DISC, 40)
STRIP = COLUMN >= 92
IMAGES = {
    "plain": PLAIN,
    "clean": 1.0 * DISC,
    "a hot pixel": changed(PLAIN.astype(np.uint16), (90, 90), 65535),
    "a strip of -9999": changed((PLAIN - 1000) / 200, STRIP, -9999),
    "a strip of NaN": changed(PLAIN, STRIP, np.nan),
    "a masked strip": np.ma.masked_where(STRIP, PLAIN),
    "scattered NaN": changed(PLAIN, np.random.default_rng(1).random(DISC.shape) < 0.1, np.nan),
}


@pytest.mark.parametrize("name", IMAGES)
def test_a_disc(name):
    counted = ~STRIP & ~np.isnan(np.asarray(IMAGES[name]))
    assert (segmented(IMAGES[name]) == DISC)[counted].mean() > 0.98


def test_padding():
    labels = segmented(np.pad(PLAIN, 30), np.pad(STROKES, 30, constant_values=-1))
    assert (labels[30:-30, 30:-30] == DISC).mean() > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_few_photons(seed):
    counts = np.random.default_rng(seed).poisson(np.where(DISC, 0.6, 0.05))
    assert (segmented(counts) == DISC).mean() > 0.95


@pytest.mark.parametrize("noise_in_air", [0, 10])
def test_an_organ_in_a_body_in_air(noise_in_air):
    organ, body = np.hypot(ROW - 45, COLUMN - 55) < 15, np.hypot(ROW - 50, COLUMN - 50) < 42
    scan = noisy(np.where(body, 80 * organ, -1000), np.where(body, 10, noise_in_air))
    strokes = np.full(DISC.shape, -1)
    strokes[45, 50:60], strokes[75, 35:60], strokes[2, 2:10] = 1, 0, 0
    found = segmented(scan, strokes) == 1
    assert (found & organ).sum() / (found | organ).sum() > 0.9


@pytest.mark.parametrize("background", ["the frame", "all of it"])
@pytest.mark.parametrize("one_class", [False, True])
def test_single_clicks(background, one_class):
    cells, strokes = np.zeros(DISC.shape, int), np.zeros(DISC.shape, int)
    centres = [(20, 20), (25, 70), (50, 45), (78, 22), (75, 75)]
    for k, (row, column) in enumerate(centres, 1):
        cells[np.hypot(ROW - row, COLUMN - column) < 10] = 1 if one_class else k
    strokes[(slice(1, -1),) * 2 if background == "the frame" else cells > 0] = -1
    for centre in centres:
        strokes[centre] = cells[centre]
    labels = segmented(noisy(1.0 * (cells > 0), 0.2), strokes)
    assert (labels == cells)[cells > 0].mean() > 0.95 and (labels == cells).mean() > 0.98


@pytest.mark.parametrize(
    ("strokes", "advice"),
    [(STROKES + 1, "y - 1"), (np.array(["a", "b", "Unknown"])[STROKES], "'Unknown'")],
)
def test_nothing_is_unlabelled(strokes, advice):
    with pytest.warns(UserWarning, match=f"every node has a label.*{advice}"):
        classify(strokes, Graph.grid(100, 100))


@pytest.mark.parametrize("seed", range(8))
def test_spirals_get_no_dearer_cut_than_solve_finds(seed):
    rng, truth = np.random.default_rng(seed), np.repeat([0, 1, 2], 500)
    turn = np.sqrt(rng.uniform(0.02, 1, 1500)) * 2.5 * np.pi
    angle = turn + 2 * np.pi * truth / 3
    graph = Graph.knn(rng.normal(np.c_[turn * np.cos(angle), turn * np.sin(angle)], 0.25), 10)
    y = np.full(1500, -1)
    given = rng.choice(500, (3, 2), replace=False) + 500 * np.arange(3)[:, None]
    y[given] = truth[given]
    result, exact = classify(y, graph), solve(y, graph)

    def cut(labels):
        return float(graph.edge_weight[labels[graph.edge_index].diff(dim=0)[0] != 0].sum())

    if "exact TV optimum" in result.description:
        assert cut(result.labels) <= 1.001 * cut(exact.labels)
    assert (result.labels.numpy() == truth).mean() > (exact.labels.numpy() == truth).mean() - 0.02


def test_thick_slices_give_the_shapes_of_thin_ones():
    depth, row, column = np.indices((48, 40, 40)) - np.reshape([23.5, 19.5, 19.5], (3, 1, 1, 1))
    ball = 1.0 * (depth**2 + row**2 + column**2 < 12**2)
    thin = solve(ball, Graph.grid(48, 40, 40), lam=1.5).x.numpy()
    slices = ball.reshape(12, 4, 40, 40).mean(axis=1)
    thick = solve(slices, Graph.grid(12, 40, 40, spacing=(4, 1, 1)), lam=1.5).x.numpy()
    assert thick.max() == pytest.approx(thin.max(), abs=0.02)
    assert solve(slices, Graph.grid(12, 40, 40), lam=1.5).x.max() < thin.max() - 0.1


def test_spacing_divides_the_weights():
    assert Graph.grid(2, 2, spacing=(4, 0.5)).edge_weight.tolist() == [2, 0.25, 0.25, 2]
    plain, spaced = (Graph.from_image(PLAIN, spacing=s).edge_weight for s in (None, (4, 0.5)))
    assert (spaced / plain == Graph.grid(100, 100, spacing=(4, 0.5)).edge_weight).all()
    for spacing in ((1, 2, 3), (1, 0), (1, np.nan)):
        with pytest.raises(ValueError, match="spacing > 0 for each of the 2 axes"):
            Graph.grid(3, 3, spacing=spacing)
