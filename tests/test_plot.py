import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import scalegmrf as sg
from scalegmrf import plot
from scalegmrf.datasets import laplacian_precision, sample_gmrf


@pytest.fixture
def ax():
    return Figure().subplots()


def mixture_with(precision):
    model = sg.GMRFMixture(
        zero_mean=True, weights_init=[1], precisions_init=[precision], max_iter=0
    )
    return model.fit(np.ones((1, len(precision))))


def test_the_graph_shows_partial_correlations_and_names_stay_text(ax):
    names = [r"$\notacommand$", "cost in $", "<b>", "é"]
    frame = pd.DataFrame(
        sample_gmrf(laplacian_precision((1, 4)), 500, random_state=0), columns=names
    )
    model = sg.GMRF(sg.KnownSupport(sg.grid_support(4, 3))).fit(frame)
    shown = plot.graph(model, ax=ax).images[0].get_array()
    assert np.array_equal(shown.filled(0), model.graph().toarray())
    assert shown.count() == 6
    assert [label.get_text() for label in ax.get_yticklabels()] == names
    ax.figure.savefig(io.BytesIO())  # would raise if a name were read as mathematics


def named_chains(names, length):
    """Separate chains of that length, whose links grow stronger from first to last."""
    n = len(names)
    links = np.linspace(0.2, 0.4, n - 1) * (np.arange(1, n) % length > 0)
    Q = np.eye(n) - np.diag(links, 1) - np.diag(links, -1)
    return sg.GMRFMixture.from_parameters([1], np.zeros((1, n)), [Q], feature_names=names)


@pytest.mark.parametrize(("inches", "are_all_named"), [(7, True), (2.5, False)])
def test_a_networks_names_stay_text_and_never_overlap(inches, are_all_named):
    names = [r"$\notacommand$", "cost in $", *(f"site {j}" for j in range(38))]
    ax = Figure(figsize=(inches, inches), layout="constrained").subplots()
    plot.graph(named_chains(names, 5), kind="network", ax=ax).figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert ({text.get_text() for text in ax.texts} == {*names}) == are_all_named
    assert tuple(ax.figure.get_size_inches()) == (inches, inches)


def test_a_network_joins_the_names_of_the_strongest_edges(ax):
    model = named_chains([*"abcdefgh"], 4)
    plot.graph(model, kind="network", max_edges=4, ax=ax)
    name_at = {tuple(np.round(text.get_position(), 6)): text.get_text() for text in ax.texts}
    arcs = ax.collections[0].get_segments()
    joined = {tuple(name_at[tuple(end.round(6))] for end in arc[[0, -1]]) for arc in arcs}
    assert joined == {edge[:2] for edge in model.edges(0)[:4]}
    assert ax.get_title() == "8 variables, 6 edges\nShown: 6 variables, 4 edges"


@pytest.mark.parametrize("length", [1, 2])
def test_a_network_may_have_no_edge_or_one(ax, length):
    plot.graph(named_chains(["a", "b"], length), kind="network", ax=ax)
    assert len(ax.texts) == 2 * (length - 1)


def test_the_stencil_of_a_laplacian_is_a_cross_in_the_pixels_channel(ax):
    prior = sg.PatchPrior(mixture_with(np.kron(laplacian_precision((3, 3)), np.eye(3))), (3, 3, 3))
    expected = np.zeros((3, 9))
    expected[[0, 1, 1, 2], [4, 3, 5, 4]] = 0.25
    assert np.array_equal(
        plot.stencil(prior, channel=1, ax=ax).images[0].get_array().filled(0), expected
    )


def test_a_laplacians_first_eigenpatch_is_a_half_sine(ax):
    model = mixture_with(laplacian_precision((3, 5)))
    sheet = plot.eigenpatches(model, shape=(3, 5), count=3, ax=ax).images[0].get_array()
    bump = np.outer(np.sin(np.pi * np.arange(1, 4) / 4), np.sin(np.pi * np.arange(1, 6) / 6))
    assert sheet.shape == (7, 11, 3)
    np.testing.assert_allclose(sheet[:3, :5, 0], 0.5 + bump / 2)


def test_a_prior_without_means_shows_eigenpatches_without_means(ax):
    prior = sg.PatchPrior(mixture_with(laplacian_precision((4, 4))), (4, 4, 1))
    assert plot.eigenpatches(prior, count=1, ax=ax).images[0].get_array().mean() == pytest.approx(
        0.5
    )


def test_the_likelihood_curve_is_the_history(ax):
    model = sg.GMRFMixture(2, random_state=0).fit(np.random.default_rng(0).normal(size=(99, 2)))
    assert list(plot.likelihood(model, ax=ax).lines[0].get_ydata()) == model.lower_bounds_


def test_bad_requests_are_named(ax):
    model = mixture_with(np.eye(6))
    with pytest.raises(ValueError, match="6 variables"):
        plot.stencil(model, shape=(2, 2), ax=ax)
    with pytest.raises(ValueError, match="outside"):
        plot.stencil(model, shape=(2, 3), pixel=(2, 0), ax=ax)
    with pytest.raises(ValueError, match="component"):
        plot.graph(model, 1, ax=ax)
    with pytest.raises(ValueError, match="no EM iterations"):
        plot.likelihood(model, ax=ax)
