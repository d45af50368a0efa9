"""A scientist's afternoon in a blank notebook, with a real interrupt, and a colleague's kernel."""

import contextlib

import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager

MODEL = """
import pickle, time, numpy as np, matplotlib.pyplot as plt, nsmc_lib as nsmc
from scipy import stats
pause = 2e-3
model = nsmc.Model(lambda x: time.sleep(pause) or -4 * x @ x, [stats.norm()] * 2)
def walk(rng, x):
    return x + 0.3 * rng.standard_normal(x.shape)
def sample(**options):
    return nsmc.ans_smc(model, 400, seed=1, kernel=nsmc.Metropolis(walk), **options)
"""


@contextlib.contextmanager
def kernel(folder):
    """Gives a function that runs a cell, and returns its outputs."""
    manager = KernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))  # this Python's
    manager.start_kernel(cwd=str(folder))
    (client := manager.client()).start_channels()
    client.wait_for_ready(120)

    def run(cell, interrupt_at=None):
        outputs, waiting = [], [interrupt_at] * bool(interrupt_at)

        def note(message):
            outputs.append(message["content"])
            if waiting and waiting[0] in str(message["content"].get("data")):
                waiting.clear()
                manager.interrupt_kernel()

        client.execute_interactive(cell, output_hook=note, timeout=300, stop_on_error=False)
        return outputs

    try:
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def n_pictures(outputs):
    return sum("image/png" in each.get("data", {}) for each in outputs)


def printed(outputs):
    return "".join(each.get("text") or "".join(each.get("traceback", "")) for each in outputs)


@pytest.mark.slow
def test_a_run_is_interrupted_resumed_plotted_and_opened_elsewhere(tmp_path):
    with kernel(tmp_path) as run:
        run(MODEL)
        said = printed(run("sample(checkpoint='run', workers=2)", interrupt_at="log Z so far"))
        assert said.startswith("Interrupted. The work so far is kept in run.") and len(said) < 100
        assert "was not kept" in printed(run("sample()", interrupt_at="likelihood calls"))
        same = "np.array_equal(result.samples, sample().samples)"
        assert (
            printed(run(f"pause = 0; result = sample(checkpoint='run'); print({same})")) == "True\n"
        )
        cells = "result.plot_corner()", "plt.plot([1, 2]);", "result.plot_diagnostics()"
        cells += ("figure = result.plot_corner()",)
        assert [n_pictures(run(cell)) for cell in cells] == [1, 1, 1, 1]
        run("result.save('run.npz'); open('run.pickle', 'wb').write(pickle.dumps(result))")
        expected = printed(run("print(result)"))
    with kernel(tmp_path) as run:
        run("import pickle, nsmc_lib as nsmc; result = nsmc.Result.load('run.npz')")
        assert printed(run("print(result)")) == expected and expected.startswith("log Z = ")
        assert printed(run("print(pickle.load(open('run.pickle', 'rb')))")) == expected
        assert n_pictures(run("result.plot_diagnostics()")) == 1
