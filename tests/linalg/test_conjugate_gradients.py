import numpy as np

from mhglm.linalg import conjugate_gradients as cg


def solved(matrix, right, shifts=None):
    state = cg.init(np.zeros_like(right), right, cg.Goal(np.full(right.shape[1], 1e-22)), shifts)
    while state.running:
        state = cg.step(state, matrix @ state.direction)
    return state


def test_solutions_and_shifted_forms_match_dense_algebra():
    rng, shifts = np.random.default_rng(0), np.array([1e-3, 1.0, 50.0])
    root = rng.normal(size=(12, 30))
    matrix, right = root @ root.T, rng.normal(size=(12, 3)) * [1, 0, 1e-3]
    state = solved(matrix, right, shifts)
    np.testing.assert_allclose(cg.solution_of(state), np.linalg.solve(matrix, right), atol=1e-11)
    forms = [np.sum(right * np.linalg.solve(matrix + t * np.eye(12), right), axis=0) for t in shifts]
    np.testing.assert_allclose(state.shifted.forms, forms, rtol=1e-9)


def test_a_solve_that_fails_gives_no_numbers(monkeypatch):
    assert np.isnan(cg.solution_of(solved(np.diag([1.0, -2.0]), np.ones((2, 1))))).all()
    monkeypatch.setattr(cg, "MOST_STEPS", 2)
    assert np.isnan(cg.solution_of(solved(np.diag(np.arange(1.0, 9)), np.ones((8, 1))))).all()
