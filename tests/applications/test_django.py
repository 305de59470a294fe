import json
from pathlib import Path

import pytest
from django.template import Context, Engine
from support import GUARD, Gate, finish, start_python

from futuretask import FutureTask, State

PROGRAM = Path(__file__).parent / "programs" / "django_app.py"


@pytest.mark.parametrize(
    ("module", "options"),
    [
        ("concurrent.futures", {}),
        ("futuretask.compat", {}),
        ("futuretask", {"copy_context": False}),
    ],
)
def test_a_view_can_wait_for_a_task_that_runs_async_code(module, options):
    result = finish(start_python(PROGRAM, module, json.dumps(options)))
    assert (result.returncode, result.stderr) == (0, "")
    assert json.loads(result.stdout) == ["rows"] * 4


def render(source, **names):
    return Engine().from_string(source).render(Context(names, use_l10n=False, use_tz=False))


def test_a_template_shows_the_state_of_each_future(any_pool):
    page = "{% for job in jobs %}{{ job.running }}/{{ job.done }}/{{ job.cancelled }} {% endfor %}"
    gate = Gate(deaf=True)
    with any_pool(1) as pool:
        jobs = [gate.running_on(pool), pool.submit(int), pool.submit(int)]
        jobs[2].cancel()
        shown = render(page, jobs=jobs)
        gate.open()
    assert shown.split() == ["True/False/False", "False/False/False", "False/True/True"]
    assert render("{% if job.done %}{{ job.result }}{% endif %}", job=jobs[0]) == "opened"


@pytest.mark.parametrize(
    ("source", "shown"),
    [
        ("{{ task.done }}", "False"),
        ("{{ task.state.name }}", "NEW"),
        ("{{ jobs.first.is_done }}", "False"),
        ("{% if task %}there{% endif %}", "there"),
        ("{% with job=task %}{{ job.running }}{% endwith %}", "False"),
        ("{{ task|safe }}", "NEW"),
    ],
)
@pytest.mark.parametrize("cls", [FutureTask, type("Subclass", (FutureTask,), {})])
def test_a_template_does_not_run_a_task(cls, source, shown):
    task = cls(str, "value")
    text = render(source, task=task, jobs={"first": task})
    assert task.state is State.NEW and shown in text
    task()
    assert task.result(GUARD) == "value"
