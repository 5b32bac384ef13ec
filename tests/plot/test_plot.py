import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxddm as jd
from jaxddm import plot

GRAPH = nx.path_graph([r"$\nonsense$", "_hidden", 3])
MODEL = jd.CoupledDDM(GRAPH, 0.3)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.add_subplot()
    # A name read as mathematics would fail here.
    figure.draw_without_rendering()


def test_the_curve_and_the_theory_are_where_the_numbers_are(ax):
    curve = jd.tradeoff(MODEL, [2.0, 1.0], 2_000)
    assert plot.tradeoff(curve, MODEL, ax=ax) is ax
    np.testing.assert_array_equal(
        ax.lines[0].get_xydata(), np.c_[curve.decision_time[::-1, 0], curve.error_rate[::-1, 0]]
    )
    assert ax.lines[1].get_ydata()[1] == jd.theory.corrected_prediction(MODEL, 2.0).error_rate[0]
    assert len(ax.get_legend().texts) == 4


def test_the_network_is_coloured_by_label(ax):
    result = jd.simulate(MODEL, 1.0, 2_000)
    plot.network(nx.path_graph(list(GRAPH)[::-1]), result, "decision_time", ax=ax)
    np.testing.assert_array_equal(ax.collections[-1].get_array(), result.decision_time[::-1])
    plot.centrality(result, GRAPH, ax=ax.figure.add_subplot(2, 2, 1))
    np.testing.assert_array_equal(ax.figure.axes[-1].lines[0].get_xdata(), jd.theory.certainty(GRAPH))


def test_a_nodes_two_densities_have_area_one(ax):
    plot.times(jd.sample(MODEL, 1.0, 4_000), nodes=[3], ax=ax)
    areas = [(patch.get_data().values * np.diff(patch.get_data().edges)).sum() for patch in ax.patches]
    assert areas[0] - areas[1] == pytest.approx(0.995, abs=1e-3)
    assert areas[1] < 0


@pytest.mark.slow
def test_decisions_are_marked_on_the_threshold(ax):
    found = jd.paths(MODEL, jd.LinearCollapse(2.0, 0.2), trials=1)
    plot.paths(found, ax=ax)
    marks = np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == "o"])
    np.testing.assert_allclose(
        marks, np.c_[found.decision_time[0], found.choice[0] * (2 - 0.2 * found.decision_time[0])], rtol=1e-5
    )


def test_a_field_is_drawn_over_its_grid(ax):
    solution = jd.pde.solve(MODEL.reduced(), 1.0)
    plot.field(solution, "decision_time", node=3, ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_array(), solution.decision_time_field[2].T)
    with pytest.raises(ValueError, match="no node 4"):
        plot.field(solution, node=4, ax=ax)
