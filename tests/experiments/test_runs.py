import numpy as np
import pytest

from experiments import runs

TASKS = [{"size": size} for size in (1, 2, 3)]


@pytest.fixture
def study(tmp_path):
    """Runs a study, and returns its results and the sizes that it had to work on."""

    def run(*options, tasks=TASKS, stop_at=None):
        worked = []

        def work(task, seed):
            if task["size"] == stop_at:
                raise KeyboardInterrupt
            worked.append(task["size"])
            return {"draws": np.random.default_rng(seed).random(task["size"])}

        args = runs.parser("").parse_args(["--output", str(tmp_path), *options])
        return runs.run("study", tasks, work, args), worked

    return run


def test_an_interrupted_run_resumes_to_the_same_results(study, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        study(stop_at=3)
    with (tmp_path / ".cache" / "study.jsonl").open("a") as journal:
        journal.write('["a line cut sho')
    resumed, worked = study()
    assert worked == [3]
    assert study() == (resumed, [])
    assert study("--fresh") == (resumed, [1, 2, 3])


def test_a_result_depends_on_its_task_and_the_seed_alone(study):
    results, _ = study()
    assert len({result["draws"][0] for result in results}) == 3
    assert study("--fresh", tasks=TASKS[2:]) == (results[2:], [3])
    assert study()[1] == []
    assert study("--seed", "1")[0] != results


def test_a_quick_run_is_kept_apart_from_a_full_one(study):
    study("--quick")
    assert study()[1] == [1, 2, 3]
    assert runs.output_folder(runs.parser("").parse_args(["--quick"])) == runs.ROOT / ".cache" / "quick"


def test_a_formula_stays_in_its_cell():
    assert runs.markdown_table(["model"], [["(1 | g)"]]) == "| model |\n| --- |\n| (1 \\| g) |\n"
